//! A record of a COMPACT, DYNAMIC or COMPRESSED table (`REC_NEW_*`).
//!
//! ```text
//!        <- read downwards                                                  origin
//!                                   -5           -4                -2       v
//! | lengths | NULL bitmap | count | info, owned | heap no., status | next | field 0 | field 1 | ...
//!                                    4     4        13       3       16 bits
//! ```
//!
//! | Part | Meaning |
//! |---|---|
//! | next | The distance to the origin of the next record in key order, modulo 65,536 |
//! | status | [`LEAF`], [`NODE_POINTER`] or [`WITH_FIELD_COUNT`]; 2 is the infimum and 3 the supremum |
//! | heap number, owned, info | See [`RecordFormat`](super::RecordFormat) |
//! | count | Only with [`WITH_FIELD_COUNT`]: see [`AddedFields`] |
//! | NULL bitmap | A bit for each nullable field, from bit 0 of the byte nearest to the origin |
//! | lengths | One for each field of variable length that is not NULL, the first nearest to the origin |
//!
//! A length is one byte, `llllllll`. If the column can exceed 255 bytes, it is `0lllllll`, or else
//! `1ellllll llllllll`, where `e` marks an off-page value. NULL takes no room among the fields. So a record
//! cannot be parsed without the definition of its index.

use crate::{Malformed, read};

/// The fixed part of the header (`REC_N_NEW_EXTRA_BYTES`).
pub const HEADER_SIZE: usize = 5;
const STATUS_DISTANCE: usize = 3;
const STATUS_MASK: u8 = 7;

/// The status of a leaf record with the fields that its index had before any instant `ALTER TABLE`.
pub const LEAF: u8 = 0;
/// The status of a record above the leaves: a key, and then the number of a child page.
pub const NODE_POINTER: u8 = 1;
/// The status of a leaf record with instantly added fields (`REC_STATUS_INSTANT`).
pub const WITH_FIELD_COUNT: u8 = 4;

/// In the first byte of a length or a count: a second byte follows.
pub const TWO_BYTES: usize = 0x80;
/// In the first of two bytes of a length: the field ends with a reference to the rest of its value.
pub const OFF_PAGE: usize = 0x40;

/// The status of the record at `origin`.
pub fn status(bytes: &[u8], origin: usize) -> Result<u8, Malformed> {
    Ok(read::<u8>(bytes, origin.wrapping_sub(STATUS_DISTANCE))? & STATUS_MASK)
}

/// The fixed header of a record that is on no page yet, from the origin downwards.
pub fn reversed_header(status: u8, info_bits: u8) -> [u8; HEADER_SIZE] {
    [0, 0, status, 0, info_bits]
}

/// How many instantly added fields a record has. One less is stored, as `0ccccccc` or as
/// `1ccccccc cccccccc` with the low bits first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AddedFields {
    /// At least 1.
    pub count: usize,
    /// The bytes that the count takes in the header.
    pub size: usize,
}

impl AddedFields {
    /// From the record at `origin`, whose status is [`WITH_FIELD_COUNT`].
    pub fn read(bytes: &[u8], origin: usize) -> Result<Self, Malformed> {
        let byte = |nth: usize| read::<u8>(bytes, origin.wrapping_sub(HEADER_SIZE + nth)).map(usize::from);
        let first = byte(1)?;
        if first < TWO_BYTES {
            return Ok(Self { count: first + 1, size: 1 });
        }
        Ok(Self { count: (first & !TWO_BYTES | byte(2)? << 7) + 1, size: 2 })
    }

    /// Adds `count` to a header that is being written from the origin downwards.
    pub fn append(count: usize, header: &mut Vec<u8>) {
        match count - 1 {
            stored @ 0..TWO_BYTES => header.push(stored as u8),
            stored => header.extend_from_slice(&[(stored | TWO_BYTES) as u8, (stored >> 7) as u8]),
        }
    }
}
