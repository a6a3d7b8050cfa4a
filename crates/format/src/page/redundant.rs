//! A record of a REDUNDANT table, such as those of the dictionary (`REC_OLD_*`).
//!
//! ```text
//!   <- read downwards                                                        origin
//!                       -6           -5                              -2      v
//! ... | end 1 | end 0 | info, owned | heap no., field count, short | next | field 0 | field 1 | ...
//!                        4     4        13         10         1      16 bits
//! ```
//!
//! | Part | Meaning |
//! |---|---|
//! | next | The origin of the next record in key order, from the start of the page |
//! | heap number, owned, info | See [`RecordFormat`](super::RecordFormat) |
//! | short | Set if each end takes one byte, `nooooooo`, rather than two, `neoooooo oooooooo` |
//! | end | Where the field ends, from the origin; `n` marks NULL and `e` an off-page value |
//!
//! A NULL of fixed length keeps its room, as zeros. The record describes itself, so it can be parsed
//! without the definition of its index.

use crate::{Malformed, read};

/// The fixed part of the header (`REC_N_OLD_EXTRA_BYTES`).
pub const HEADER_SIZE: usize = 6;
const FIELD_COUNT_DISTANCE: usize = 4;
/// The field count has 10 bits.
pub const MOST_FIELDS: usize = 0x3FF;
/// The most data that one-byte ends can describe.
pub const LONGEST_SHORT: usize = 0x7F;

/// In a two-byte end: the field is NULL.
pub const NULL: u16 = 0x8000;
/// In a two-byte end: the field ends with a reference to the rest of its value.
pub const OFF_PAGE: u16 = 0x4000;
/// The bits of a two-byte end that hold the offset.
pub const OFFSET: u16 = 0x3FFF;

/// The shape of a record's list of field ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FieldEnds {
    /// How many fields the record has.
    pub count: usize,
    /// Whether each end takes one byte.
    pub is_short: bool,
}

impl FieldEnds {
    /// From the record at `origin`.
    pub fn read(bytes: &[u8], origin: usize) -> Result<Self, Malformed> {
        let packed = usize::from(read::<u16>(bytes, origin.wrapping_sub(FIELD_COUNT_DISTANCE))?);
        Ok(Self { count: packed >> 1 & MOST_FIELDS, is_short: packed & 1 == 1 })
    }

    /// The size of the whole header, the ends included.
    pub fn header_size(self) -> usize {
        HEADER_SIZE + if self.is_short { self.count } else { 2 * self.count }
    }

    /// The end of the field at `position` with its flags, always in the two-byte form.
    pub fn get(self, bytes: &[u8], origin: usize, position: usize) -> Result<u16, Malformed> {
        if !self.is_short {
            return read(bytes, origin.wrapping_sub(HEADER_SIZE + 2 * (position + 1)));
        }
        let byte = u16::from(read::<u8>(bytes, origin.wrapping_sub(HEADER_SIZE + position + 1))?);
        Ok(byte << 8 & NULL | byte & LONGEST_SHORT as u16)
    }

    /// The fixed header of a record that is on no page yet, from the origin downwards.
    pub fn reversed_header(self, info_bits: u8) -> [u8; HEADER_SIZE] {
        let packed = self.count << 1 | usize::from(self.is_short);
        [0, 0, packed as u8, (packed >> 8) as u8, 0, info_bits]
    }

    /// Adds an end, given in the two-byte form, to a header that is being written from the origin downwards.
    pub fn append(self, end: u16, header: &mut Vec<u8>) {
        if self.is_short {
            header.push((end | (end & NULL) >> 8) as u8);
        } else {
            header.extend_from_slice(&end.to_le_bytes());
        }
    }
}
