//! A data file as it is on disk, opened only while descriptors are plentiful.

use std::fs::File;
use std::io::IoSliceMut;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{LazyLock, OnceLock};

use recover_storage::{Context, FileError};
use rustix::io::{Errno, preadv};
use rustix::process::{Resource, getrlimit};

/// Files past this many are opened anew for each read, which keeps any number of tables within `ulimit -n`.
static KEPT_OPEN: LazyLock<usize> =
    LazyLock::new(|| (getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 4).min(4096) as usize);
static OPEN_FILES: AtomicUsize = AtomicUsize::new(0);

#[derive(Debug)]
pub(crate) struct SourceFile {
    pub path: PathBuf,
    pub length: u64,
    handle: OnceLock<File>,
}

impl SourceFile {
    pub(crate) fn new(path: &Path) -> Result<Self, FileError> {
        let length = std::fs::metadata(path).context("examine", path)?.len();
        Ok(Self { path: path.to_owned(), length, handle: OnceLock::new() })
    }

    /// Fills `buffers` from `offset` on, with zeros past the end of the file.
    pub(crate) fn read(&self, offset: u64, buffers: &mut [IoSliceMut<'_>]) -> Result<(), FileError> {
        if let Some(file) = self.handle.get() {
            return read_or_zero(file, offset, buffers).context("read", &self.path);
        }
        let file = File::open(&self.path).context("open", &self.path)?;
        read_or_zero(&file, offset, buffers).context("read", &self.path)?;
        if OPEN_FILES.load(Ordering::Relaxed) < *KEPT_OPEN && self.handle.set(file).is_ok() {
            OPEN_FILES.fetch_add(1, Ordering::Relaxed);
        }
        Ok(())
    }

    pub(crate) fn read_to_vec(&self, offset: u64, length: usize) -> Result<Vec<u8>, FileError> {
        let mut bytes = vec![0; length];
        self.read(offset, &mut [IoSliceMut::new(&mut bytes)])?;
        Ok(bytes)
    }
}

impl Drop for SourceFile {
    fn drop(&mut self) {
        if self.handle.get().is_some() {
            OPEN_FILES.fetch_sub(1, Ordering::Relaxed);
        }
    }
}

fn read_or_zero(file: &File, mut offset: u64, mut buffers: &mut [IoSliceMut<'_>]) -> Result<(), Errno> {
    while !buffers.is_empty() {
        match preadv(file, buffers, offset) {
            Ok(0) => break,
            Ok(count) => {
                offset += count as u64;
                IoSliceMut::advance_slices(&mut buffers, count);
            }
            Err(Errno::INTR) => {}
            Err(error) => return Err(error),
        }
    }
    buffers.iter_mut().for_each(|buffer| buffer.fill(0));
    Ok(())
}
