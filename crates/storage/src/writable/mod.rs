//! An open file that can be changed.

mod copy;

use std::fs::File;
use std::path::Path;

use crate::device::Operation;
use crate::error::{Context, FileError};
use crate::readable::ReadableFile;

/// A file that is read and written through a [`Device`](crate::Device). Threads may share it.
pub struct WritableFile {
    handle: ReadableFile,
}

impl WritableFile {
    /// `handle` must have been opened for writing too.
    pub(crate) fn new(handle: ReadableFile) -> Self {
        Self { handle }
    }

    fn file(&self) -> &File {
        &self.handle.file
    }

    fn perform(&self, action: &'static str, operation: Operation<'_>) -> Result<(), FileError> {
        self.handle.device.perform(self.path(), operation).context(action, self.path())
    }

    /// The name under which it was opened, for messages.
    pub fn path(&self) -> &Path {
        self.handle.path()
    }

    /// Its present size in bytes.
    pub fn length(&self) -> Result<u64, FileError> {
        self.handle.length()
    }

    /// Fills `bytes` from `offset` on. It is an error if the file ends first.
    pub fn read(&self, offset: u64, bytes: &mut [u8]) -> Result<(), FileError> {
        self.handle.read(offset, bytes)
    }

    /// Writes all of `bytes` at `offset`. They are durable only after [`Self::sync`].
    pub fn write(&self, offset: u64, bytes: &[u8]) -> Result<(), FileError> {
        self.perform("write", Operation::Write { file: self.file(), offset, bytes })
    }

    /// Makes a range read as zeros, as a hole where the file system has them.
    pub fn erase(&self, offset: u64, length: u64) -> Result<(), FileError> {
        self.perform("punch a hole in", Operation::Erase { file: self.file(), offset, length })
    }

    /// Cuts the file, or extends it with zeros.
    pub fn set_length(&self, length: u64) -> Result<(), FileError> {
        self.perform("resize", Operation::SetLength { file: self.file(), length })
    }

    /// Keeps a file that is written out of order from being scattered.
    pub fn reserve(&self, length: u64) -> Result<(), FileError> {
        self.perform("resize", Operation::Reserve { file: self.file(), length })
    }

    /// Frees the kernel's cache of what has been synced.
    pub(crate) fn release_cache(&self) -> Result<(), FileError> {
        self.start_sync(0, 0)
    }

    /// Lets the device start on a range now, so that [`Self::sync`] has less to wait for.
    pub fn start_sync(&self, offset: u64, length: u64) -> Result<(), FileError> {
        self.perform("write", Operation::StartSync { file: self.file(), offset, length })
    }

    /// Makes the contents and the length durable.
    pub fn sync(&self) -> Result<(), FileError> {
        self.perform("sync", Operation::Sync { file: self.file() })
    }
}
