//! Where the blocks of a log lie.

use std::path::{Path, PathBuf};

use recover_format::Lsn;
use recover_storage::{ReadableFile, Storage};

use super::header::{RING_START, StoredCheckpoint};
use super::part::BlockPart;
use crate::error::Error;

#[derive(Debug)]
pub(super) enum Files {
    /// An `ib_logfile0`, whose `anchor` gives the offset of one LSN.
    Ring { file: ReadableFile, capacity: u64, anchor: StoredCheckpoint },
    /// An unbroken run of files, never empty. Each is opened only while it is read.
    Archive { storage: Storage, parts: Vec<BlockPart> },
    /// The empty `ib_logfile0` of a prepared backup.
    Emptied(PathBuf),
}

impl Files {
    pub(super) fn path_at(&self, lsn: Lsn) -> &Path {
        match self {
            Self::Ring { file, .. } => file.path(),
            Self::Archive { parts, .. } => &parts[index_at(parts, lsn)].path,
            Self::Emptied(path) => path,
        }
    }

    /// Reads the places of the blocks from the one that starts at `start` on, as far as one file has them in a row.
    /// Returns how many bytes that is, and 0 if there is no such place.
    pub(super) fn read(&self, start: Lsn, bytes: &mut [u8]) -> Result<usize, Error> {
        let mut read = |file: &ReadableFile, offset: u64, room: u64| {
            let count = room.min(bytes.len() as u64) as usize;
            file.read(offset, &mut bytes[..count])?;
            Ok(count)
        };
        match self {
            Self::Ring { file, capacity, anchor } => {
                let distance = i128::from(start.0) - i128::from(anchor.place.lsn.0);
                let unwrapped = i128::from(anchor.offset - RING_START) + distance;
                let position = unwrapped.rem_euclid(i128::from(*capacity)) as u64;
                read(file, RING_START + position, capacity - position)
            }
            Self::Archive { storage, parts } => {
                let part = &parts[index_at(parts, start)];
                if start >= part.end() || start < super::block::start_of(part.first_lsn) {
                    return Ok(0);
                }
                read(&storage.open_readable(&part.path)?, part.file_offset(start), part.end() - start)
            }
            Self::Emptied(_) => Ok(0),
        }
    }
}

/// The part that holds `lsn`, or else the nearest.
fn index_at(parts: &[BlockPart], lsn: Lsn) -> usize {
    parts.partition_point(|part| part.first_lsn <= lsn).saturating_sub(1)
}
