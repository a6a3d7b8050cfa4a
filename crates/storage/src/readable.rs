//! An open file that is read.

use std::fs::{File, Metadata};
use std::io::{ErrorKind, IoSliceMut};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::device::Device;
use crate::error::{Context, FileError, past_the_end};
use crate::mapping::Mapping;

/// A file that is read through a [`Device`]. It has no position of its own, so threads may share it.
pub struct ReadableFile {
    pub(crate) file: File,
    pub(crate) path: PathBuf,
    pub(crate) device: Arc<dyn Device>,
}

impl std::fmt::Debug for ReadableFile {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_tuple("ReadableFile").field(&self.path).finish()
    }
}

impl ReadableFile {
    pub(crate) fn open(device: &Arc<dyn Device>, path: &Path) -> Result<Self, FileError> {
        let file = File::open(path).context("open", path)?;
        Ok(Self { file, path: path.to_owned(), device: Arc::clone(device) })
    }

    /// The name under which it was opened, for messages.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// That of the open file, whatever has its name by now.
    pub fn metadata(&self) -> Result<Metadata, FileError> {
        self.file.metadata().context("examine", &self.path)
    }

    /// Asks the kernel not to read ahead. It promises nothing.
    pub fn expect_random_reads(&self) {
        let _ = rustix::fs::fadvise(&self.file, 0, None, rustix::fs::Advice::Random);
    }

    /// Maps `length` bytes from `offset` on.
    pub fn map(&self, offset: u64, length: usize) -> Result<Mapping, FileError> {
        Mapping::new(&*self.device, &self.path, &self.file, offset, length)
    }

    /// Its present size in bytes.
    pub fn length(&self) -> Result<u64, FileError> {
        Ok(self.metadata()?.len())
    }

    /// Fills `bytes` from `offset` on. It is an error if the file ends first.
    pub fn read(&self, offset: u64, bytes: &mut [u8]) -> Result<(), FileError> {
        let count = self.read_vectored(offset, &mut [IoSliceMut::new(bytes)])?;
        if count < bytes.len() {
            return Err(past_the_end()).context_at("read", &self.path, offset + count as u64);
        }
        Ok(())
    }

    /// Fills `buffers` in turn from `offset` on, with zeros past the end of the file. Returns how many
    /// bytes came from the file. The slices in `buffers` are used up: only their memory is of use afterwards.
    pub fn read_vectored(&self, offset: u64, mut buffers: &mut [IoSliceMut<'_>]) -> Result<usize, FileError> {
        let mut done = 0;
        while !buffers.is_empty() {
            let position = offset + done as u64;
            match self.device.read(&self.path, &self.file, position, buffers) {
                Ok(0) => break,
                Ok(count) => {
                    done += count;
                    IoSliceMut::advance_slices(&mut buffers, count);
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error).context_at("read", &self.path, position),
            }
        }
        for buffer in buffers {
            buffer.fill(0);
        }
        Ok(done)
    }
}
