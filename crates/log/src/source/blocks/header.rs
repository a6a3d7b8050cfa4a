//! The first 2 KiB of `ib_logfile0` from MariaDB 10.2 to 10.7: four blocks, each with a CRC of 0..508 at 508.
//!
//! ```text
//!    0  format id           4    LOG_HEADER_FORMAT; bit 31 is set if the log is encrypted
//!    4  subformat           4
//!    8  start LSN           8    where the file began, or a lap did. No offset follows from it
//!   16  creator            32
//!  512  checkpoint block         LOG_CHECKPOINT_1
//! 1536  checkpoint block         LOG_CHECKPOINT_2; the server writes the two in turn
//! ```
//!
//! A checkpoint block:
//!
//! ```text
//!   0  number              8    the higher one counts
//!   8  checkpoint LSN      8
//!  16  its file offset     8    which ties all LSNs to the ring
//!  32  key version         4
//!  36  nonce               4
//!  40  salt               16
//! 496  marker LSN          8    LOG_CHECKPOINT_END_LSN. A start-up writes 0: the marker is somewhere later
//! ```

use std::ops::Range;

use recover_format::checksum::{end_with_crc, ends_with_crc};
use recover_format::{Lsn, Stored};

use super::block::{BLOCK_SIZE, PAYLOAD_OFFSET};
use crate::cipher::Parameters;
use crate::source::header::{CheckpointBlock, LSN_LIMIT, read_creator, write_creator};

/// Where the ring starts (`LOG_FILE_HDR_SIZE`).
pub(crate) const RING_START: u64 = 2048;
/// `log_t::FORMAT_10_5`, which 10.6 and 10.7 have too.
pub(super) const FORMAT: u32 = 0x5048_5953;
const ENCRYPTED_BIT: u32 = 1 << 31;
const SUBFORMAT_VALUE: u32 = 2;

const FORMAT_ID: Range<usize> = 0..4;
const SUBFORMAT: Range<usize> = 4..8;
const START_LSN: Range<usize> = 8..16;
const CHECKPOINT_BLOCKS: [usize; 2] = [512, 1536];

const NUMBER: Range<usize> = 0..8;
const CHECKPOINT_LSN: Range<usize> = 8..16;
const OFFSET: Range<usize> = 16..24;
const KEY_VERSION: Range<usize> = 32..36;
const NONCE: Range<usize> = 36..40;
const SALT: usize = 40;
const MARKER_LSN: Range<usize> = 496..504;

const BLOCK: usize = BLOCK_SIZE as usize;

/// A valid checkpoint block.
#[derive(Clone, Copy, Debug)]
pub(super) struct StoredCheckpoint {
    pub number: u64,
    pub place: CheckpointBlock,
    /// That of its LSN.
    pub offset: u64,
    pub encryption: Option<Parameters>,
}

pub(crate) struct FileHeader(pub [u8; RING_START as usize]);

impl FileHeader {
    /// Without the bit for encryption.
    pub(super) fn format(&self) -> u32 {
        u32::load(&self.0[FORMAT_ID]) & !ENCRYPTED_BIT
    }

    /// Whether it claims to be of 10.5 to 10.7.
    pub(crate) fn is_of_blocks(&self) -> bool {
        self.format() == FORMAT
    }

    pub(super) fn is_intact(&self) -> bool {
        ends_with_crc(&self.0[..BLOCK])
    }

    pub(super) fn start_lsn(&self) -> Lsn {
        Lsn::load(&self.0[START_LSN])
    }

    pub(super) fn creator(&self) -> String {
        read_creator(&self.0)
    }

    /// The valid ones, oldest first.
    pub(super) fn checkpoints(&self) -> Vec<StoredCheckpoint> {
        let blocks = CHECKPOINT_BLOCKS.iter().map(|offset| &self.0[*offset..][..BLOCK]);
        let mut found: Vec<_> = blocks.filter_map(|block| self.parse_checkpoint(block)).collect();
        found.sort_by_key(|checkpoint| checkpoint.number);
        found
    }

    fn parse_checkpoint(&self, block: &[u8]) -> Option<StoredCheckpoint> {
        let lsn = Lsn::load(&block[CHECKPOINT_LSN]);
        let marker = Lsn::load(&block[MARKER_LSN]).max(lsn);
        let offset = u64::load(&block[OFFSET]);
        let is_placed = offset >= RING_START && offset % BLOCK_SIZE == lsn.0 % BLOCK_SIZE;
        if !ends_with_crc(block) || !is_placed || offset % BLOCK_SIZE < PAYLOAD_OFFSET || marker >= LSN_LIMIT
        {
            return None;
        }
        let parameters = Parameters {
            is_by_record: false,
            key_version: u32::load(&block[KEY_VERSION]),
            salt: std::array::from_fn(|index| block[SALT + index]),
            nonce: u32::load(&block[NONCE]),
        };
        let is_encrypted = u32::load(&self.0[FORMAT_ID]) & ENCRYPTED_BIT != 0;
        Some(StoredCheckpoint {
            number: u64::load(&block[NUMBER]),
            place: CheckpointBlock { lsn, marker },
            offset,
            encryption: if is_encrypted { Some(parameters) } else { None },
        })
    }

    /// That of a plain log whose one checkpoint lies in its first block.
    pub(crate) fn encode(lsn: Lsn, creator: &str) -> Self {
        let mut bytes = [0; _];
        FORMAT.store(&mut bytes[FORMAT_ID]);
        SUBFORMAT_VALUE.store(&mut bytes[SUBFORMAT]);
        lsn.store(&mut bytes[START_LSN]);
        write_creator(&mut bytes, creator);
        end_with_crc(&mut bytes[..BLOCK]);
        let block = &mut bytes[CHECKPOINT_BLOCKS[0]..][..BLOCK];
        lsn.store(&mut block[CHECKPOINT_LSN]);
        (RING_START + lsn.0 % BLOCK_SIZE).store(&mut block[OFFSET]);
        lsn.store(&mut block[MARKER_LSN]);
        end_with_crc(block);
        Self(bytes)
    }
}
