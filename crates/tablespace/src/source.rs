//! A data file as it is on disk, kept open only while descriptors are plentiful.

use std::io::IoSliceMut;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{LazyLock, OnceLock};

use recover_format::{PageNumber, PageSize};
use recover_storage::{Context, FileError, ReadableFile, Storage};
use rustix::process::{Resource, getrlimit};

/// Files past this many are opened anew for each read, which keeps any number of tables within `ulimit -n`.
static KEPT_OPEN: LazyLock<usize> =
    LazyLock::new(|| (getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 4).min(4096) as usize);
static OPEN_FILES: AtomicUsize = AtomicUsize::new(0);

/// A file that is only read. Past its end it reads as zeros, like pages that were never written.
#[derive(Debug)]
pub struct SourceFile {
    storage: Storage,
    path: PathBuf,
    length: u64,
    handle: OnceLock<ReadableFile>,
}

impl SourceFile {
    /// Notes the length of the file. It is opened by the first read.
    pub fn new(storage: &Storage, path: &Path) -> Result<Self, FileError> {
        let length = std::fs::metadata(path).context("examine", path)?.len();
        Ok(Self { storage: storage.clone(), path: path.to_owned(), length, handle: OnceLock::new() })
    }

    /// The name under which it is opened.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// In bytes, as [`Self::new`] found it.
    pub fn length(&self) -> u64 {
        self.length
    }

    /// Fills `buffers` in turn from `offset` on.
    pub fn read(&self, offset: u64, buffers: &mut [IoSliceMut<'_>]) -> Result<(), FileError> {
        if let Some(file) = self.handle.get() {
            file.read_vectored(offset, buffers)?;
            return Ok(());
        }
        let file = self.storage.open_readable(&self.path)?;
        file.read_vectored(offset, buffers)?;
        if OPEN_FILES.load(Ordering::Relaxed) < *KEPT_OPEN && self.handle.set(file).is_ok() {
            OPEN_FILES.fetch_add(1, Ordering::Relaxed);
        }
        Ok(())
    }

    /// Exactly `length` bytes from `offset` on.
    pub fn read_to_vec(&self, offset: u64, length: usize) -> Result<Vec<u8>, FileError> {
        let mut bytes = vec![0; length];
        self.read(offset, &mut [IoSliceMut::new(&mut bytes)])?;
        Ok(bytes)
    }

    /// One page as it is stored, unverified, if the pages of this file have that size.
    pub fn read_page(&self, number: PageNumber, size: PageSize) -> Result<Vec<u8>, FileError> {
        self.read_to_vec(u64::from(number.0) * size.bytes() as u64, size.bytes())
    }
}

impl Drop for SourceFile {
    fn drop(&mut self) {
        if self.handle.get().is_some() {
            OPEN_FILES.fetch_sub(1, Ordering::Relaxed);
        }
    }
}
