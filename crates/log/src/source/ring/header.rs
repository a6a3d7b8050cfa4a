//! The first 12 KiB of `ib_logfile0`. Integers are big-endian, and what is not shown is zero.
//!
//! ```text
//!     0  format id           4    LOG_HEADER_FORMAT
//!     4  zero                4
//!     8  first LSN           8    LOG_HEADER_START_LSN: that of offset 12288 on the first lap
//!    16  creator            32    LOG_HEADER_CREATOR, padded with zeros
//!    48  key id              4    1 if the log is encrypted
//!    52  key version         4
//!    56  salt               16    from which the log's key is derived
//!    72  nonce               4
//!   508  CRC of 0..508       4
//!  4096  checkpoint block   64    log_t::CHECKPOINT_1
//!  8192  checkpoint block   64    log_t::CHECKPOINT_2; the server writes the two in turn
//! ```
//!
//! A checkpoint block:
//!
//! ```text
//!     0  checkpoint LSN      8    where replay starts
//!     8  marker LSN          8    where the names of the changed files start, and FILE_CHECKPOINT after them
//!    16  zeros              44
//!    60  CRC of 0..60        4
//! ```

use std::ops::Range;
use std::path::Path;

use recover_format::checksum::{end_with_crc, ends_with_crc, is_zero};
use recover_format::{Lsn, Stored};

use crate::cipher::Parameters;
use crate::error::Error;
use crate::source::header::{
    CheckpointBlock, FIRST_LSN, Header, HeaderBytes, LSN_LIMIT, read_creator, write_creator,
};

const FORMAT_ID: Range<usize> = 0..4;
const RESERVED: Range<usize> = 4..8;
const START_LSN: Range<usize> = 8..16;
const KEY_ID: Range<usize> = 48..52;
const KEY_PARAMETERS: usize = 52;
/// How many bytes the header has, with its CRC.
pub(super) const SUMMED_SIZE: usize = 512;
const CHECKPOINT_BLOCKS: [usize; 2] = [4096, 8192];

const CHECKPOINT_LSN: Range<usize> = 0..8;
const MARKER_LSN: Range<usize> = 8..16;
const CHECKPOINT_PADDING: Range<usize> = 16..60;
const CHECKPOINT_SIZE: usize = 64;

/// `log_t::FORMAT_10_8`: plain, or encrypted record by record.
const FORMAT: u32 = 0x5068_7973;
/// `log_t::FORMAT_ENC_11`: encrypted by mini-transaction.
const FORMAT_ENCRYPTED: u32 = 0xF09F_979D;

pub(crate) fn parse(bytes: &HeaderBytes, path: &Path) -> Result<Header, Error> {
    let damaged = |problem| Error::BadHeader { path: path.to_owned(), problem };
    let format = u32::load(&bytes[FORMAT_ID]);
    let creator = read_creator(bytes);
    if is_zero(&bytes[..SUMMED_SIZE]) {
        return Err(damaged("it is all zeros"));
    }
    if let Some(family) = other_family(format, &creator) {
        return Err(Error::OtherFormat { path: path.to_owned(), family });
    }
    if format != FORMAT && format != FORMAT_ENCRYPTED {
        return Err(damaged("its format id is unknown"));
    }
    if !ends_with_crc(&bytes[..SUMMED_SIZE]) {
        return Err(damaged("its checksum is wrong"));
    }
    let first_lsn = Lsn::load(&bytes[START_LSN]);
    if !is_zero(&bytes[RESERVED]) || !(FIRST_LSN..LSN_LIMIT).contains(&first_lsn) {
        return Err(damaged("its first LSN is impossible"));
    }
    let blocks = CHECKPOINT_BLOCKS.iter().map(|offset| &bytes[*offset..][..CHECKPOINT_SIZE]);
    let checkpoints = blocks.filter_map(|block| parse_checkpoint(block, first_lsn)).collect();
    let mut encryption = None;
    if format == FORMAT_ENCRYPTED || !is_zero(&bytes[KEY_ID]) {
        encryption =
            Some(Parameters { is_by_record: format == FORMAT, ..Parameters::load(&bytes[KEY_PARAMETERS..]) });
    }
    Ok(Header { first_lsn, creator, encryption, checkpoints, has_blocks: false })
}

fn parse_checkpoint(block: &[u8], first_lsn: Lsn) -> Option<CheckpointBlock> {
    let lsn = Lsn::load(&block[CHECKPOINT_LSN]);
    let marker = Lsn::load(&block[MARKER_LSN]);
    let is_ordered = first_lsn <= lsn && lsn <= marker && marker < LSN_LIMIT;
    if !is_ordered || !is_zero(&block[CHECKPOINT_PADDING]) || !ends_with_crc(block) {
        return None;
    }
    Some(CheckpointBlock { lsn, marker })
}

/// The header of a plain log with one checkpoint.
pub(crate) fn encode(first_lsn: Lsn, creator: &str, checkpoint: CheckpointBlock) -> Vec<u8> {
    let mut bytes = vec![0; size_of::<HeaderBytes>()];
    FORMAT.store(&mut bytes[FORMAT_ID]);
    first_lsn.store(&mut bytes[START_LSN]);
    write_creator(&mut bytes, creator);
    end_with_crc(&mut bytes[..SUMMED_SIZE]);
    let block = &mut bytes[CHECKPOINT_BLOCKS[0]..][..CHECKPOINT_SIZE];
    checkpoint.lsn.store(&mut block[CHECKPOINT_LSN]);
    checkpoint.marker.store(&mut block[MARKER_LSN]);
    end_with_crc(block);
    bytes
}

fn other_family(format: u32, creator: &str) -> Option<String> {
    const ENCRYPTED_BIT: u32 = 1 << 31;
    let family = match format & !ENCRYPTED_BIT {
        _ if creator.starts_with("MySQL") => "MySQL",
        0 => "MariaDB 10.1 or older, or MySQL 5.6 or older",
        2..=6 => "MySQL",
        _ => return None,
    };
    Some(if creator.is_empty() { family.to_owned() } else { format!("{family} (created by {creator:?})") })
}
