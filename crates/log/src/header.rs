//! The first 12 KiB of `ib_logfile0`.
//!
//! | Offset | Content |
//! |---|---|
//! | 0, 4, 8 | format id, zero, the LSN of the ring's first byte |
//! | 16 | creator, 32 bytes |
//! | 48 | encryption parameters |
//! | 508 | CRC |
//! | 4096, 8192 | checkpoint blocks: checkpoint LSN, marker LSN, zeros, CRC at 60 |

use std::path::Path;

use recover_format::checksum::{ends_with_crc, is_zero};
use recover_format::{Lsn, Stored};

use crate::encryption::Parameters;
use crate::{Error, PAYLOAD_START};

pub(crate) const FORMAT: u32 = 0x5068_7973;
const FORMAT_ENCRYPTED: u32 = 0xF09F_979D;
pub(crate) const CHECKPOINT_BLOCKS: [usize; 2] = [4096, 8192];
/// Far beyond any real log, and low enough that no sum of an LSN and a length overflows.
pub(crate) const LSN_LIMIT: Lsn = Lsn(1 << 63);

pub(crate) type HeaderBytes = [u8; PAYLOAD_START as usize];

#[derive(Clone, Debug)]
pub struct Header {
    pub first_lsn: Lsn,
    /// `MariaDB 10.11.19`, or `Backup 10.11.19` from mariadb-backup.
    pub creator: String,
    pub(crate) encryption: Option<Parameters>,
    /// The valid checkpoint blocks, as checkpoint LSN and marker LSN.
    pub checkpoints: Vec<(Lsn, Lsn)>,
}

impl Header {
    pub(crate) fn parse(bytes: &HeaderBytes, path: &Path) -> Result<Self, Error> {
        let damaged = |problem| Error::BadHeader { path: path.to_owned(), problem };
        let format = u32::load(&bytes[..4]);
        let creator = bytes[16..48].split(|byte| *byte == 0).next().unwrap_or_default();
        let creator = String::from_utf8_lossy(creator).into_owned();
        if is_zero(&bytes[..512]) {
            return Err(damaged("it is all zeros"));
        }
        if let Some(family) = other_family(format, &creator) {
            return Err(Error::OtherFormat { path: path.to_owned(), family });
        }
        if format != FORMAT && format != FORMAT_ENCRYPTED {
            return Err(damaged("its format id is unknown"));
        }
        if !ends_with_crc(&bytes[..512]) {
            return Err(damaged("its checksum is wrong"));
        }
        let first_lsn = Lsn::load(&bytes[8..16]);
        if !is_zero(&bytes[4..8]) || !(Lsn(PAYLOAD_START)..LSN_LIMIT).contains(&first_lsn) {
            return Err(damaged("its first LSN is impossible"));
        }
        let checkpoints = CHECKPOINT_BLOCKS.iter().filter_map(|offset| {
            let block = &bytes[*offset..offset + 64];
            let (checkpoint, marker) = (Lsn::load(&block[..8]), Lsn::load(&block[8..16]));
            let is_ordered = first_lsn <= checkpoint && checkpoint <= marker && marker < LSN_LIMIT;
            (is_ordered && is_zero(&block[16..60]) && ends_with_crc(block)).then_some((checkpoint, marker))
        });
        let encryption = (format == FORMAT_ENCRYPTED || !is_zero(&bytes[48..52])).then(|| Parameters {
            is_by_record: format == FORMAT,
            key_version: u32::load(&bytes[52..56]),
            salt: std::array::from_fn(|index| bytes[56 + index]),
            nonce: u32::load(&bytes[72..76]),
        });
        Ok(Self { first_lsn, creator, encryption, checkpoints: checkpoints.collect() })
    }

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

fn other_family(format: u32, creator: &str) -> Option<String> {
    let family = match format & 0x7FFF_FFFF {
        _ if creator.starts_with("MySQL") => "MySQL",
        0x5048_5953 => "MariaDB 10.5 to 10.7",
        0 | 1 | 103 | 104 => "MariaDB 10.4 or older",
        2..=6 => "MySQL",
        _ => return None,
    };
    Some(if creator.is_empty() { family.to_owned() } else { format!("{family} (created by {creator:?})") })
}
