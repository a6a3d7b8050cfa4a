//! One block of the log (`LOG_BLOCK_*`). Integers are big-endian.
//!
//! ```text
//!   0  number              4    (LSN / 512) mod 2^30, plus 1. Bit 31 means nothing to a reader
//!   4  bytes in use        2    with this header; 512 if the block is full
//!   6  first start         2    where the first mini-transaction that starts in it does, or 0
//!   8  checkpoint number   4    that of the checkpoint to come when the block was written
//!  12  payload                  up to 508, or to 504 in an encrypted log
//! 504  key version         4    only in an encrypted log, whose bytes 4..504 are ciphertext
//! 508  CRC of 0..508       4
//! ```

use std::ops::Range;

use recover_format::checksum::{end_with_crc, ends_with_crc};
use recover_format::{Lsn, Stored};

pub(crate) const BLOCK_SIZE: u64 = 512;
pub(crate) const PAYLOAD_OFFSET: u64 = 12;
pub(crate) const PLAIN_PAYLOAD: u64 = 496;
pub(crate) const ENCRYPTED_PAYLOAD: u64 = 492;

const NUMBER: Range<usize> = 0..4;
const IN_USE: Range<usize> = 4..6;
const FIRST_START: Range<usize> = 6..8;
const CHECKPOINT_NUMBER: Range<usize> = 8..12;
const NUMBER_BITS: u64 = (1 << 30) - 1;
/// `LOG_BLOCK_FLUSH_BIT_MASK`.
const FLUSH_BIT: u32 = 1 << 31;

pub(crate) type Block = [u8; BLOCK_SIZE as usize];

/// The LSN of the first byte of the block that holds `lsn`.
pub(crate) fn start_of(lsn: Lsn) -> Lsn {
    Lsn(lsn.0 - lsn.0 % BLOCK_SIZE)
}

/// The number of the block that holds `lsn`.
pub(super) fn number_of(lsn: Lsn) -> u32 {
    ((lsn.0 / BLOCK_SIZE) & NUMBER_BITS) as u32 + 1
}

/// Whether a stored block is whole, and is the one that holds `lsn` and not that of another lap.
pub(super) fn is_valid(block: &Block, lsn: Lsn) -> bool {
    u32::load(&block[NUMBER]) & !FLUSH_BIT == number_of(lsn) && ends_with_crc(block)
}

/// The header of a plain or decrypted block.
#[derive(Clone, Copy)]
pub(crate) struct BlockHeader {
    /// How many bytes of the payload are in use.
    pub length: usize,
    /// Where in the payload the first mini-transaction starts.
    pub first_start: Option<usize>,
    pub checkpoint_number: u32,
}

impl BlockHeader {
    /// `None` if no server would write it. The payload has `room` bytes.
    pub(super) fn read(block: &Block, room: usize) -> Option<Self> {
        let in_payload = |offset: u16| usize::from(offset).checked_sub(PAYLOAD_OFFSET as usize);
        let length = match u16::load(&block[IN_USE]) {
            in_use if u64::from(in_use) == BLOCK_SIZE => room,
            in_use => in_payload(in_use).filter(|length| *length < room)?,
        };
        let first_start = match u16::load(&block[FIRST_START]) {
            0 => None,
            offset => Some(in_payload(offset).filter(|start| *start < room)?),
        };
        Some(Self { length, first_start, checkpoint_number: u32::load(&block[CHECKPOINT_NUMBER]) })
    }
}

/// The block that holds `lsn`, in a log whose payloads have `room` bytes.
pub(crate) fn encode(lsn: Lsn, payload: &[u8], first_start: Option<usize>, room: usize) -> Block {
    let offset = |in_payload: usize| (PAYLOAD_OFFSET as usize + in_payload) as u16;
    let mut block = [0; _];
    number_of(lsn).store(&mut block[NUMBER]);
    let in_use = if payload.len() == room { BLOCK_SIZE as u16 } else { offset(payload.len()) };
    in_use.store(&mut block[IN_USE]);
    first_start.map_or(0, offset).store(&mut block[FIRST_START]);
    block[PAYLOAD_OFFSET as usize..][..payload.len()].copy_from_slice(payload);
    end_with_crc(&mut block);
    block
}
