//! A new file for a tablespace of which most pages change.
//!
//! A page in the journal is written twice. Here it is staged at its own position, the unchanged pages are
//! added, and a rename publishes them all. The result has the same bytes either way.

use std::io::IoSliceMut;
use std::sync::atomic::{AtomicBool, Ordering};

use hashbrown::HashSet;
use parking_lot::Mutex;
use rayon::prelude::*;
use recover_format::PageNumber;
use recover_format::checksum::is_zero;
use recover_storage::{FileError, WritableFile};
use recover_tablespace::SourceFile;

use crate::staging::{Destination, Role, Staging};

/// The most that one thread copies at a time.
const COPY_BYTES: usize = 256 << 10;

/// What becomes of blank pages when they are copied.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Zeros {
    /// The replacement may have other bytes there.
    Written,
    /// Nothing has been written there, so it reads as zeros already.
    Skipped,
}

pub(crate) struct Replacement {
    destination: Destination,
    /// Pages that have been freed, and so must get their old bytes.
    pub freed: Mutex<HashSet<PageNumber>>,
    /// Those that have got them.
    pub copied: Mutex<HashSet<PageNumber>>,
    is_given_up: AtomicBool,
}

impl Replacement {
    pub(crate) fn new(file: WritableFile) -> Self {
        Self {
            destination: Destination::new(file, Role::Replacement),
            freed: Mutex::default(),
            copied: Mutex::default(),
            is_given_up: AtomicBool::new(false),
        }
    }

    pub(crate) fn file(&self) -> &WritableFile {
        &self.destination.file
    }

    /// From now on it is only read, until its pages have moved to the staging file.
    pub(crate) fn give_up(&self) {
        self.is_given_up.store(true, Ordering::Relaxed);
    }

    pub(crate) fn is_given_up(&self) -> bool {
        self.is_given_up.load(Ordering::Relaxed)
    }

    /// Writes consecutive pages at their own positions.
    pub(crate) fn write(&self, staging: &Staging, first: PageNumber, pages: &[u8]) -> Result<(), FileError> {
        staging.write_durable(&self.destination, u64::from(first.0) * staging.slot_size, pages)
    }

    /// Copies pages from the file that is replaced. `numbers` ascend.
    pub(crate) fn copy_from(
        &self,
        staging: &Staging,
        source: &SourceFile,
        numbers: &[PageNumber],
        zeros: Zeros,
    ) -> Result<(), FileError> {
        let size = staging.slot_size as usize;
        let runs = numbers.chunk_by(|left, right| left.0 + 1 == right.0);
        let runs: Vec<_> = runs.flat_map(|run| run.chunks(COPY_BYTES / size)).collect();
        let copy = |buffer: &mut Vec<u8>, run: &[PageNumber]| {
            let pages = &mut buffer[..run.len() * size];
            source.read(u64::from(run[0].0) * size as u64, &mut [IoSliceMut::new(pages)])?;
            if zeros == Zeros::Written || !is_zero(pages) {
                self.write(staging, run[0], pages)?;
            }
            Ok(())
        };
        runs.into_par_iter().try_for_each_init(|| vec![0; COPY_BYTES], copy)
    }
}
