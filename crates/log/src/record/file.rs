//! Records about files (`mfile_type_t`).
//!
//! | First byte | Name | Payload |
//! |---|---|---|
//! | `0x8n` | `FILE_CREATE` | path |
//! | `0x9n` | `FILE_DELETE` | path |
//! | `0xAn` | `FILE_RENAME` | old path, a zero byte, new path |
//! | `0xBn` | `FILE_MODIFY` | path |
//! | `0xFn` | `FILE_CHECKPOINT` | an LSN of 8 bytes. With a body of only zeros it is padding |

use recover_format::checksum::is_zero;
use recover_format::{Lsn, Malformed, Reader, SpaceId, ensure};

const FILE_CREATE: u8 = 0x8;
const FILE_DELETE: u8 = 0x9;
const FILE_RENAME: u8 = 0xA;
const FILE_MODIFY: u8 = 0xB;
const FILE_CHECKPOINT: u8 = 0xF;

const LONGEST_PATH: usize = 4096;

/// Whether the name is `undo` and three digits.
pub(crate) fn is_undo_file(path: &[u8]) -> bool {
    let name = path.rsplit(|byte| *byte == b'/').next().unwrap_or_default();
    name.strip_prefix(b"undo")
        .is_some_and(|digits| digits.len() == 3 && digits.iter().all(u8::is_ascii_digit))
}

/// Whether it is a file of a binary log that is kept in InnoDB.
pub(crate) fn is_binlog_file(path: &[u8]) -> bool {
    path.ends_with(b".ibb")
}

/// Whether the id stands for such a file (`LOG_BINLOG_ID_0` and `_1`). Its records follow other rules.
pub(crate) fn is_binlog_space(space: SpaceId) -> bool {
    space.0 >= 0xFFFF_FFF0
}

/// What happened to a tablespace's file. Paths are as the server spelt them: `./db/t.ibd`, or absolute.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileRecord<'a> {
    /// The file is about to be made.
    Create(&'a [u8]),
    /// The file is about to be removed.
    Delete(&'a [u8]),
    /// The file is about to get another name.
    Rename {
        /// Its path until now.
        from: &'a [u8],
        /// Its path from now on.
        to: &'a [u8],
    },
    /// Names a file that has changed since the checkpoint.
    Modify(&'a [u8]),
    /// Ends the marker of the checkpoint at this LSN: every file changed since has been named.
    Checkpoint(Lsn),
}

impl<'a> FileRecord<'a> {
    pub(crate) fn is_padding(first: u8, body: &[u8]) -> bool {
        first >> 4 == FILE_CHECKPOINT && is_zero(body)
    }

    /// A whole `FILE_CHECKPOINT` record.
    pub(crate) fn encode_checkpoint(lsn: Lsn) -> Vec<u8> {
        const IDS: [u8; 2] = [0, 0];
        let first = FILE_CHECKPOINT << 4 | (IDS.len() + size_of::<Lsn>()) as u8;
        [&[first][..], &IDS, &lsn.0.to_be_bytes()].concat()
    }

    pub(crate) fn parse(first: u8, payload: &'a [u8]) -> Result<Self, Malformed> {
        let path = |path: &'a [u8]| {
            let is_valid = (path.ends_with(b".ibd") || is_undo_file(path) || is_binlog_file(path))
                && !path.contains(&0)
                && path.len() <= LONGEST_PATH;
            ensure(is_valid, "a file record names no file of InnoDB").map(|()| path)
        };
        Ok(match first >> 4 {
            FILE_CREATE => Self::Create(path(payload)?),
            FILE_DELETE => Self::Delete(path(payload)?),
            FILE_RENAME => {
                let split =
                    payload.iter().position(|byte| *byte == 0).ok_or(Malformed("a rename has one name"))?;
                Self::Rename { from: path(&payload[..split])?, to: path(&payload[split + 1..])? }
            }
            FILE_MODIFY => Self::Modify(path(payload)?),
            FILE_CHECKPOINT if payload.len() == size_of::<Lsn>() => {
                Self::Checkpoint(Reader::new(payload).fixed()?)
            }
            _ => return Err(Malformed("a file record has an unknown type")),
        })
    }
}
