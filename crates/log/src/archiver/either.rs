//! One archiver for either format of the log.

use std::path::Path;
use std::sync::Arc;

use recover_crypto::Keys;
use recover_format::Lsn;
use recover_storage::Storage;

use super::blocks::BlockArchiver;
use super::follow::RingArchiver;
use crate::error::Error;
use crate::log::Log;
use crate::mini_transaction::MiniTransaction;
use crate::source::archive::list_parts;
use crate::source::blocks::part::BlockPart;

/// Follows a server's ring, and appends to an archive what can no longer change.
pub struct Archiver(Format);

enum Format {
    Ring(Box<RingArchiver>),
    Blocks(Box<BlockArchiver>),
}

impl Archiver {
    /// Continues the archive in `folder`, or starts one at the checkpoint of the ring at `path`.
    /// [`crate::Repair`] comes first. `record` is the file that a recovery of the server's directory would leave.
    pub fn new(
        storage: &Storage,
        path: &Path,
        folder: &Path,
        file_size: u64,
        keys: &Arc<Keys>,
        record: &Path,
    ) -> Result<Self, Error> {
        let has_blocks = Log::read_header(storage, path)?.has_blocks;
        Ok(Self(if has_blocks && list_parts(storage, folder)?.is_empty() {
            Format::Blocks(Box::new(BlockArchiver::new(storage, path, folder, file_size, keys, record)?))
        } else if !has_blocks && BlockPart::list_runs(folder)?.is_empty() {
            Format::Ring(Box::new(RingArchiver::new(storage, path, folder, file_size, keys)?))
        } else {
            return Err(Error::FormatSwitched(path.to_owned()));
        }))
    }

    /// The end of what has been copied. The server's log has reached it.
    pub fn end(&self) -> Lsn {
        match &self.0 {
            Format::Ring(archiver) => archiver.end(),
            Format::Blocks(archiver) => archiver.writer.end,
        }
    }

    /// The end of what the ring showed at the last look. The server had written no further.
    pub fn seen(&self) -> Lsn {
        match &self.0 {
            Format::Ring(archiver) => archiver.seen(),
            Format::Blocks(_) => self.end(),
        }
    }

    /// From where on the log that was [`Self::seen`] has turned out false since the last call.
    pub fn take_retracted(&mut self) -> Option<Lsn> {
        match &mut self.0 {
            Format::Ring(archiver) => archiver.take_retracted(),
            Format::Blocks(_) => None,
        }
    }

    /// The end of what is durable.
    pub fn synced(&self) -> Lsn {
        match &self.0 {
            Format::Ring(archiver) => archiver.synced(),
            Format::Blocks(archiver) => archiver.writer.synced,
        }
    }

    /// Makes what has been copied durable.
    pub fn sync(&mut self) -> Result<(), Error> {
        match &mut self.0 {
            Format::Ring(archiver) => archiver.sync(),
            Format::Blocks(archiver) => archiver.writer.sync(),
        }
    }

    /// Copies what the server has written since the last call, or a part of it. Returns whether there is more.
    ///
    /// `visit` gets each mini-transaction that is archived, unless it is encrypted under a key that is not at hand.
    /// After [`Error::Diverged`], a [`crate::Repair`] may be possible.
    pub fn copy(&mut self, visit: &mut dyn FnMut(&MiniTransaction<'_>)) -> Result<bool, Error> {
        match &mut self.0 {
            Format::Ring(archiver) => archiver.copy(visit),
            Format::Blocks(archiver) => archiver.copy(visit),
        }
    }
}
