//! What a container says of the log in it.

use std::ffi::OsStr;
use std::ops::Range;

use recover_format::Lsn;

use crate::cipher::Parameters;

/// Where the mini-transactions start in a ring and in an archive file (`log_t::START_OFFSET`).
pub(crate) const PAYLOAD_START: u64 = 12288;
/// Where the log of a new server starts (`log_t::FIRST_LSN`).
pub(crate) const FIRST_LSN: Lsn = Lsn(PAYLOAD_START);
/// Far beyond any real log, and low enough that no sum of an LSN and a length overflows.
pub(super) const LSN_LIMIT: Lsn = Lsn(1 << 63);

pub(super) type HeaderBytes = [u8; PAYLOAD_START as usize];

/// Whether a server would create a log file of `length` bytes.
pub(super) fn is_server_size(length: u64) -> bool {
    const SMALLEST: u64 = 4 << 20;
    const STEP: u64 = 4096;
    length >= SMALLEST && length.is_multiple_of(STEP)
}

/// Where every `ib_logfile0` names its creator (`LOG_HEADER_CREATOR`), padded with zeros.
const CREATOR: Range<usize> = 16..48;

pub(super) fn read_creator(header: &[u8]) -> String {
    let text = header[CREATOR].split(|byte| *byte == 0).next().unwrap_or_default();
    String::from_utf8_lossy(text).into_owned()
}

pub(super) fn write_creator(header: &mut [u8], creator: &str) {
    // The last byte stays zero, to end the text.
    let length = creator.len().min(CREATOR.len() - 1);
    header[CREATOR][..length].copy_from_slice(&creator.as_bytes()[..length]);
}

/// The LSN in the name of an archive's file: `ib_`, 16 hexadecimal digits, and `ending`.
pub(super) fn lsn_in_name(name: &OsStr, ending: &str) -> Option<Lsn> {
    let digits = name.to_str()?.strip_prefix("ib_")?.strip_suffix(ending)?;
    let is_plain =
        digits.len() == 16 && digits.bytes().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'));
    let lsn = Lsn(u64::from_str_radix(digits, 16).ok()?);
    if is_plain && lsn < LSN_LIMIT { Some(lsn) } else { None }
}

/// A checkpoint as a ring's header records it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CheckpointBlock {
    /// Where replay starts (`checkpoint_lsn`).
    pub lsn: Lsn,
    /// Where the checkpoint's marker starts (`end_lsn`, although it is not the end of the log).
    pub marker: Lsn,
}

/// The facts about a log that precede its records.
#[derive(Clone, Debug)]
pub struct Header {
    /// The LSN of the first byte that was ever stored in it. A ring may have overwritten that since.
    pub first_lsn: Lsn,
    /// `MariaDB 10.11.19`, or `Backup 10.11.19` from mariadb-backup. An archive has none.
    pub creator: String,
    pub(crate) encryption: Option<Parameters>,
    /// The valid checkpoint blocks of a ring, the newer of two equal ones last. An archive has none.
    pub checkpoints: Vec<CheckpointBlock>,
    /// Whether it is the log of MariaDB 10.5 to 10.7, which is cut into blocks of 512 bytes.
    pub has_blocks: bool,
}

impl Header {
    /// The release of the server, such as `10.11`. Our own logs pass it on.
    pub fn release(&self) -> Option<String> {
        let version =
            self.creator.split(' ').find(|word| word.starts_with(|first: char| first.is_ascii_digit()))?;
        let mut numbers = version.split('.');
        Some(format!("{}.{}", numbers.next()?, numbers.next()?))
    }

    /// Whether mariadb-backup wrote this log, or the one that it replaced.
    pub fn is_backup(&self) -> bool {
        self.creator.starts_with("Backup ")
    }
}
