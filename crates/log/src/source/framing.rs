//! How a container's bytes divide into mini-transactions, and which LSN each byte has.
//!
//! A mini-transaction (`mtr_t`) as it is stored:
//!
//! ```text
//! | record | record | ... | end byte | nonce | CRC |
//!                              1      0 or 8   4
//! ```
//!
//! No record starts with 0 or 1, so either ends the records. In a ring the end byte must be the sequence bit
//! of its lap, which tells new log from what the lap before has left. Only an encrypted log has the nonce. The
//! CRC-32C covers the records as stored and the nonce, so finding boundaries takes no key.
//!
//! In a log of [blocks](super::blocks), the end byte is always 0, and nothing follows it.

use recover_format::checksum::{crc, crc_append};
use recover_format::{Lsn, read};

use super::blocks::block::{BLOCK_SIZE, ENCRYPTED_PAYLOAD, PAYLOAD_OFFSET, PLAIN_PAYLOAD};
use super::header::Header;
use crate::cipher::NONCE_SIZE;
use crate::record::{CRC_SIZE, is_end_byte, split_record};

/// The server writes up to 2 MiB of records at once when it shrinks the system tablespace.
const MAXIMUM_RECORDS: usize = 2 << 20;
/// No mini-transaction is longer.
pub(crate) const MAXIMUM_SIZE: u64 = MAXIMUM_RECORDS as u64 + 16;

/// How LSNs advance over the bytes that a source hands out. Every conversion between the two is made here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Spacing {
    /// Each byte is one LSN.
    Dense,
    /// The header and the trailer of each block have LSNs too, but are left out of the bytes.
    Blocks,
    /// The same, with a longer trailer.
    EncryptedBlocks,
}

impl Spacing {
    /// How many of the 512 LSNs of a block are bytes.
    pub(crate) fn payload(self) -> usize {
        (match self {
            Self::Dense => BLOCK_SIZE,
            Self::Blocks => PLAIN_PAYLOAD,
            Self::EncryptedBlocks => ENCRYPTED_PAYLOAD,
        }) as usize
    }

    /// The LSN of the byte that lies `bytes` after the one at `start`, or after the next if none is there.
    #[inline(always)]
    pub(crate) fn advance(self, start: Lsn, bytes: usize) -> Lsn {
        match self {
            Self::Dense => start + bytes as u64,
            Self::Blocks => advance_over_blocks::<PLAIN_PAYLOAD>(start, bytes),
            Self::EncryptedBlocks => advance_over_blocks::<ENCRYPTED_PAYLOAD>(start, bytes),
        }
    }

    /// How many bytes lie from `start` to `end`; 0 if `end` comes first.
    #[inline(always)]
    pub(crate) fn distance(self, start: Lsn, end: Lsn) -> usize {
        if self == Self::Dense {
            return (end - start) as usize;
        }
        let payload = self.payload() as u64;
        bytes_before(end, payload).saturating_sub(bytes_before(start, payload)) as usize
    }
}

/// How many bytes of payload all blocks have before `lsn`.
fn bytes_before(lsn: Lsn, payload: u64) -> u64 {
    lsn.0 / BLOCK_SIZE * payload + (lsn.0 % BLOCK_SIZE).saturating_sub(PAYLOAD_OFFSET).min(payload)
}

/// The size is a constant, so that this needs no division.
fn advance_over_blocks<const PAYLOAD: u64>(start: Lsn, bytes: usize) -> Lsn {
    let total = bytes_before(start, PAYLOAD).saturating_add(bytes as u64);
    Lsn((total / PAYLOAD).saturating_mul(BLOCK_SIZE)) + (PAYLOAD_OFFSET + total % PAYLOAD)
}

/// How to read the bytes of one fetch. Offsets count from the first of them.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Framing {
    pub spacing: Spacing,
    /// The sequence bit at the start. An archive takes either.
    end_byte: Option<u8>,
    /// The offset at which the sequence bit flips.
    wrap: usize,
    /// The size of the nonce.
    nonce: usize,
    /// That of the end byte, the nonce and the CRC.
    trailer: usize,
}

impl Framing {
    /// One that takes either end byte.
    pub(super) fn new(spacing: Spacing, header: &Header) -> Self {
        let nonce = if header.encryption.is_some() { NONCE_SIZE } else { 0 };
        Self { spacing, end_byte: None, wrap: usize::MAX, nonce, trailer: 1 + nonce + CRC_SIZE }
    }

    pub(super) fn of_blocks(spacing: Spacing) -> Self {
        Self { spacing, end_byte: Some(0), wrap: usize::MAX, nonce: 0, trailer: 1 }
    }

    /// Whether its blocks vouch for the bytes, so that a mini-transaction has no checksum and may be empty.
    pub(crate) fn has_blocks(self) -> bool {
        self.spacing != Spacing::Dense
    }

    pub(super) fn with_sequence_bit(self, bit: u8, wrap: usize) -> Self {
        Self { end_byte: Some(bit), wrap, ..self }
    }

    /// The framing that the same bytes had one lap earlier.
    pub(crate) fn of_previous_lap(self) -> Self {
        Self { end_byte: self.end_byte.map(|bit| bit ^ 1), ..self }
    }

    /// Finds the end byte of a mini-transaction that starts at `start`, without judging it.
    #[inline(always)]
    pub(crate) fn find_end_byte(bytes: &[u8], start: usize) -> Option<usize> {
        let mut rest = bytes.get(start..)?;
        rest = &rest[..rest.len().min(MAXIMUM_RECORDS + 1)];
        let total = rest.len();
        while !is_end_byte(*rest.first()?) {
            rest = split_record(rest).ok()?.rest;
        }
        if rest.len() < total { Some(start + total - rest.len()) } else { None }
    }

    /// Whether the end byte at `end` has the sequence bit of this lap.
    pub(crate) fn is_of_this_lap(self, bytes: &[u8], end: usize) -> bool {
        self.end_byte.is_none_or(|bit| bytes[end] == bit ^ u8::from(end >= self.wrap))
    }

    /// Whether the bytes from `start` to the end byte at `end` have the right checksum.
    #[inline(always)]
    pub(crate) fn is_intact(self, bytes: &[u8], start: usize, end: usize) -> bool {
        if self.has_blocks() {
            return true;
        }
        let Ok(stored) = read::<u32>(bytes, end + 1 + self.nonce) else { return false };
        let sum = crc(&bytes[start..end]);
        stored == if self.nonce == 0 { sum } else { crc_append(sum, &bytes[end + 1..][..self.nonce]) }
    }

    /// The size of the end byte, the nonce and the CRC.
    pub(crate) fn trailer(self) -> usize {
        self.trailer
    }
}
