//! A part of a file mapped into memory, whose faults become errors.
//!
//! Mapping spares the copy, and the fresh memory, that reading a long log costs. The price is that a failure
//! shows only when a byte is touched, where no error can be returned. So it is noted, and asked for afterwards.

mod guard;

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use memmap2::{Advice, Mmap};
use rustix::io::Errno;

use self::guard::Guard;
use crate::device::Device;
use crate::error::{Context, FileError, past_the_end};

/// Bytes of a file that are read when they are touched. If that fails, they turn into zeros, so **nothing
/// that is learnt from them counts until [`Self::check`] has passed**.
///
/// The first mapping installs a handler for SIGBUS in the process. It passes on signals that are not its own.
pub struct Mapping {
    /// Before `map`, so that it is dropped first.
    guard: Guard,
    map: Mmap,
    offset: u64,
    /// The file is not kept open, since thousands may be mapped at once.
    path: PathBuf,
    identity: Identity,
}

#[derive(PartialEq)]
struct Identity {
    device: u64,
    inode: u64,
}

impl Identity {
    fn of(metadata: &Metadata) -> Self {
        Self { device: metadata.dev(), inode: metadata.ino() }
    }
}

impl Mapping {
    pub(crate) fn new(
        device: &dyn Device,
        path: &Path,
        file: &File,
        offset: u64,
        length: usize,
    ) -> Result<Self, FileError> {
        let identity = Identity::of(&file.metadata().context("examine", path)?);
        let map = device.map(path, file, offset, length).context_at("map", path, offset)?;
        #[allow(unsafe_code)]
        // SAFETY: an `Mmap` is a read-only mapping of its own, and this one outlives the guard.
        let guard = unsafe { Guard::new(&map) }.context_at("map", path, offset)?;
        Ok(Self { guard, map, offset, path: path.to_owned(), identity })
    }

    /// The file's bytes, or zeros in their place.
    pub fn bytes(&self) -> &[u8] {
        &self.map
    }

    /// Brings in the first `length` bytes with one call. Without it they come in on first use.
    pub fn populate(&self, length: usize) {
        // What fails here fails again when it is touched.
        let _ = self.map.advise_range(Advice::PopulateRead, 0, length.min(self.map.len()));
    }

    /// Fails unless all that has been seen of [`Self::bytes`] so far came from the file.
    pub fn check(&self) -> Result<(), FileError> {
        // The page in which a file now ends is filled up with zeros, without a fault.
        if let Ok(metadata) = self.path.metadata()
            && Identity::of(&metadata) == self.identity
            && metadata.len() < self.offset + self.map.len() as u64
        {
            return Err(past_the_end()).context_at("read", &self.path, metadata.len().max(self.offset));
        }
        match self.guard.fault() {
            Some(distance) => {
                Err(io::Error::from(Errno::IO)).context_at("read", &self.path, self.offset + distance as u64)
            }
            None => Ok(()),
        }
    }
}
