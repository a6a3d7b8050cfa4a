//! Opening a log of blocks in each of its containers.

use std::path::Path;

use recover_format::Lsn;
use recover_format::checksum::ends_with_crc;
use recover_storage::{ReadableFile, Storage};

use super::Blocks;
use super::block::{BLOCK_SIZE, PAYLOAD_OFFSET, start_of};
use super::files::Files;
use super::header::{FileHeader, RING_START};
use super::part::BlockPart;
use crate::error::Error;
use crate::source::header::{CheckpointBlock, Header};

/// A server's log has a whole number of pages.
const SMALLEST_PAGE: u64 = 4096;

/// The first LSN from `lsn` on that is no part of a block's header.
fn past_header(lsn: Lsn) -> Lsn {
    lsn.max(start_of(lsn) + PAYLOAD_OFFSET)
}

impl Blocks {
    /// An `ib_logfile0` of `length` bytes: a server's ring, or a backup's log.
    pub(crate) fn of_ring(file: ReadableFile, length: u64, stored: &FileHeader) -> Result<Self, Error> {
        let path = || file.path().to_owned();
        if !stored.is_intact() {
            return Err(Error::BadHeader { path: path(), problem: "its checksum is wrong" });
        }
        let checkpoints = stored.checkpoints();
        let anchor = *checkpoints.last().ok_or_else(|| Error::NoCheckpoint(path()))?;
        let creator = stored.creator();
        let is_of_server = creator.starts_with("MariaDB");
        if anchor.offset >= length
            || !length.is_multiple_of(if is_of_server { SMALLEST_PAGE } else { BLOCK_SIZE })
        {
            return Err(Error::CutShort { path: path(), length });
        }
        let capacity = length - RING_START;
        let mut last_block = [0; BLOCK_SIZE as usize];
        file.read(length - BLOCK_SIZE, &mut last_block)?;
        let mut first_lsn = stored.start_lsn().min(anchor.place.lsn);
        // Some releases put the start of each lap into the header, though the ring has more.
        if is_of_server && ends_with_crc(&last_block) {
            first_lsn = first_lsn.min(start_of(Lsn(anchor.place.lsn.0.saturating_sub(capacity))));
        }
        let header = Header {
            first_lsn: past_header(first_lsn),
            creator,
            encryption: anchor.encryption,
            checkpoints: checkpoints.iter().map(|checkpoint| checkpoint.place).collect(),
            has_blocks: true,
        };
        let files = Files::Ring { file, capacity, anchor };
        Ok(Self { files, header, capacity, checkpoint_number: anchor.number, cipher: None })
    }

    /// One of [`BlockPart::list_runs`].
    pub(crate) fn of_archive(storage: &Storage, parts: Vec<BlockPart>) -> Result<Option<Self>, Error> {
        let (Some(first), Some(last)) = (parts.first(), parts.last()) else { return Ok(None) };
        let first_lsn = past_header(first.first_lsn);
        let header = Header {
            first_lsn,
            creator: String::new(),
            encryption: first.read_encryption(storage)?,
            checkpoints: Vec::new(),
            has_blocks: true,
        };
        let capacity = last.end() - first_lsn;
        let files = Files::Archive { storage: storage.clone(), parts };
        Ok(Some(Self { files, header, capacity, checkpoint_number: 0, cipher: None }))
    }

    /// The empty file at `path`, standing for a clean log at `lsn`.
    pub(crate) fn emptied(path: &Path, lsn: Lsn, creator: String) -> Self {
        let checkpoints = vec![CheckpointBlock { lsn, marker: lsn }];
        let header = Header { first_lsn: lsn, creator, encryption: None, checkpoints, has_blocks: true };
        let files = Files::Emptied(path.to_owned());
        Self { files, header, capacity: BLOCK_SIZE, checkpoint_number: 0, cipher: None }
    }

    /// Takes in the checkpoints that a running server has written since.
    pub(crate) fn refresh_header(&mut self) -> Result<(), Error> {
        let Some(file) = self.file() else { return Ok(()) };
        let mut stored = FileHeader([0; _]);
        file.read(0, &mut stored.0)?;
        let checkpoints = stored.checkpoints();
        if let Some(newest) = checkpoints.last() {
            self.checkpoint_number = newest.number;
            self.header.checkpoints = checkpoints.iter().map(|checkpoint| checkpoint.place).collect();
        }
        Ok(())
    }
}
