//! Copying the ring of a running server of 10.5 to 10.7 into an archive.
//!
//! Each block has its number, its length and a checksum, so whatever can be read is true. The archiver takes whole
//! mini-transactions only, because a server that restarts after a crash writes over an unfinished one.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use recover_crypto::Keys;
use recover_format::Lsn;
use recover_storage::{Storage, read_small_file};

use super::block_writer::BlockWriter;
use super::watchdog::Watchdog;
use crate::error::Error;
use crate::log::Log;
use crate::mini_transaction::MiniTransaction;
use crate::scan::find_end;
use crate::source::blocks::block::{BLOCK_SIZE, PAYLOAD_OFFSET, start_of};

/// Most polls find little or nothing, so a read starts small and grows while it finds log.
const SMALLEST_READ: u64 = 8 << 10;
const LARGEST_READ: u64 = 1 << 20;
/// A server clears up to a page beyond the end of its log (`innodb_log_write_ahead_size`).
const WRITE_AHEAD: u64 = 64 << 10;

pub(super) struct BlockArchiver {
    ring: Log,
    storage: Storage,
    keys: Arc<Keys>,
    pub writer: BlockWriter,
    read_size: u64,
    watchdog: Watchdog,
    /// The file that a recovery leaves in the data directory, and what it held at the start.
    record: (PathBuf, Option<Vec<u8>>),
}

fn read_record(path: &Path) -> Option<Vec<u8>> {
    read_small_file(path, 64 << 20).ok()
}

impl BlockArchiver {
    pub(super) fn new(
        storage: &Storage,
        path: &Path,
        folder: &Path,
        file_size: u64,
        keys: &Arc<Keys>,
        record: &Path,
    ) -> Result<Self, Error> {
        let ring = Log::open_live(storage, path)?.with_key(keys)?;
        let archive = Log::open_block_archives(storage, folder, keys)?.pop();
        let writer = match &archive {
            Some(archive) => {
                BlockWriter::new(storage, folder, file_size, archive, keys, archive.find_last_end()?)?
                    .continuing(archive)?
            }
            None => BlockWriter::new(storage, folder, file_size, &ring, keys, ring.newest_checkpoint()?.lsn)?,
        };
        let mut archiver = Self {
            ring,
            storage: storage.clone(),
            keys: Arc::clone(keys),
            writer,
            read_size: SMALLEST_READ,
            watchdog: Watchdog::new(),
            record: (record.to_owned(), read_record(record)),
        };
        archiver.check_format()?;
        match &archive {
            Some(archive) => archiver.check_continues(archive)?,
            // Even a server that writes nothing more leaves an archive that a base can be continued into.
            None => archiver.writer.flush()?,
        }
        Ok(archiver)
    }

    fn check_format(&self) -> Result<(), Error> {
        let path = self.ring.path().to_owned();
        if !self.ring.has_blocks() {
            return Err(Error::FormatSwitched(path));
        }
        if self.ring.is_encrypted() != self.writer.encryption.is_some() {
            return Err(Error::EncryptionSwitched(path));
        }
        Ok(())
    }

    /// Makes sure that the ring goes on from where `previous` ends.
    fn check_continues(&self, previous: &Log) -> Result<(), Error> {
        let end = self.writer.end;
        if self.ring.first_lsn() > end {
            return Err(self.overtaken(self.ring.first_lsn()));
        }
        let ours = previous.chain_before(end)?;
        let theirs = self.ring.chain_before(end)?;
        if ours.iter().rev().zip(theirs.iter().rev()).any(|(ours, theirs)| ours != theirs) {
            return Err(self.diverged());
        }
        if theirs.is_empty() && self.ring.first_lsn() < end && !self.ring.has_boundary_at(end)? {
            return Err(self.unless_overtaken(self.diverged()));
        }
        Ok(())
    }

    pub(super) fn copy(&mut self, visit: &mut dyn FnMut(&MiniTransaction<'_>)) -> Result<bool, Error> {
        // What is learnt before a reading holds for all of it.
        let is_replaced = self.ring.is_replaced();
        self.ring.refresh_header()?;
        let checkpoint = self.ring.newest_checkpoint()?.lsn;
        let start = self.writer.end;
        let window = self.ring.fetch_starting_in(start..start + self.read_size)?;
        if let Some(last) = window.mini_transactions().last() {
            self.check_tail()?;
            for mini_transaction in window.mini_transactions() {
                self.writer.push(mini_transaction.records())?;
                visit(&mini_transaction);
            }
            self.writer.flush()?;
            let has_more = last.end - start >= self.read_size;
            self.read_size = (2 * (last.end - start)).clamp(SMALLEST_READ, LARGEST_READ);
            return Ok(has_more || is_replaced);
        }
        self.read_size = SMALLEST_READ;
        let beyond = if start < checkpoint {
            Some(checkpoint)
        } else {
            self.watchdog.find_log_beyond(&self.ring, start)?
        };
        if let Some(server) = beyond {
            // The block may have been read while it was written.
            if self.ring.has_boundary_at(start)? {
                return Ok(true);
            }
            let path = self.ring.path().to_owned();
            return Err(self.unless_overtaken(Error::Stalled {
                path,
                archived: start,
                unreadable: start,
                server,
            }));
        }
        if is_replaced {
            self.switch()?;
        }
        Ok(is_replaced)
    }

    /// After a power loss, a server can write other log in the place of some that was seen but never synced.
    fn check_tail(&self) -> Result<(), Error> {
        let start = self.writer.tail_start();
        let window = self.ring.window(start, self.writer.end - start)?;
        if window.bytes().iter().zip(self.writer.tail()).any(|(theirs, ours)| theirs != ours) {
            return Err(self.diverged());
        }
        Ok(())
    }

    /// Goes on in the file that has taken the ring's name. A server begins that with a block of its own, and
    /// leaves the rest of the last one out. The archive fills it with empty mini-transactions.
    fn switch(&mut self) -> Result<(), Error> {
        let successor = Log::open_live(&self.storage, self.ring.path())?.with_key(&self.keys)?;
        let old = std::mem::replace(&mut self.ring, successor);
        // A rollback of ours changes pages without log, and shows only as one more LSN. The new block hides that.
        let (path, known) = &self.record;
        if read_record(path) != *known || self.ring.header().creator.contains("recover") {
            return Err(Error::Recovered(self.ring.path().to_owned()));
        }
        self.check_format()?;
        let next_block = start_of(self.writer.end) + BLOCK_SIZE + PAYLOAD_OFFSET;
        if self.ring.first_lsn() != next_block || !self.ring.header().creator.starts_with("MariaDB") {
            return self.check_continues(&old);
        }
        while self.writer.end < next_block {
            self.writer.push(&[])?;
        }
        self.writer.flush()
    }

    /// Being overwritten explains any trouble.
    fn unless_overtaken(&self, trouble: Error) -> Error {
        let end =
            self.ring.newest_checkpoint().and_then(|checkpoint| find_end(&self.ring, checkpoint.marker));
        match end.map(|end| Lsn((end + WRITE_AHEAD).0.saturating_sub(self.ring.capacity()))) {
            Ok(oldest) if oldest > self.writer.end => self.overtaken(oldest),
            _ => trouble,
        }
    }

    fn overtaken(&self, oldest: Lsn) -> Error {
        Error::Overtaken { path: self.ring.path().to_owned(), archived: self.writer.end, oldest }
    }

    fn diverged(&self) -> Error {
        Error::Diverged { path: self.ring.path().to_owned(), archived: self.writer.end }
    }
}
