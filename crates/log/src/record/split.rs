//! What all records share: a first byte that tells their kind and their length.
//!
//! ```text
//! first byte   bit 7: flag    bits 6..4: type    bits 3..0: n
//!
//! n = 1..15    | first | body of n bytes   |
//! n = 0        | first | varint v | body   |     v + 15 bytes follow the first, those of v among them
//! ```
//!
//! | Flag | Place | Kind | Body |
//! |---|---|---|---|
//! | clear | anywhere | a page record | varint tablespace id, varint page number, payload |
//! | set | after a page record | one more for the same page | payload |
//! | set | before any page record | a file record | varint tablespace id, varint 0, payload |

use recover_format::{Malformed, Reader};

/// After a page record: "the same page again". Before any: "a file record".
pub(crate) const SAME_PAGE: u8 = 0x80;
const LENGTH_BITS: u8 = 0x0F;
/// What is added to a length that is given as a varint.
const LENGTH_BIAS: usize = 15;

/// No record is longer than the largest page.
pub(crate) const LONGEST_RECORD: u64 = 64 << 10;
/// That of the checksum which ends a mini-transaction.
pub(crate) const CRC_SIZE: usize = 4;

/// Whether `byte`, where a record could start, ends the records of a mini-transaction instead.
pub(crate) fn is_end_byte(byte: u8) -> bool {
    byte <= 1
}

/// A record that has been measured, and not yet understood.
pub(crate) struct Record<'a> {
    pub first: u8,
    pub body: &'a [u8],
    /// The bytes after it.
    pub rest: &'a [u8],
}

/// Splits off the record that `bytes` start with.
#[inline(always)]
pub(crate) fn split_record(bytes: &[u8]) -> Result<Record<'_>, Malformed> {
    let mut reader = Reader::new(bytes);
    let first: u8 = reader.fixed()?;
    let mut length = usize::from(first & LENGTH_BITS);
    if length == 0 {
        let before = reader.rest().len();
        length = reader.varint()? as usize + LENGTH_BIAS;
        length -= before - reader.rest().len();
    }
    Ok(Record { first, body: reader.bytes(length)?, rest: reader.rest() })
}
