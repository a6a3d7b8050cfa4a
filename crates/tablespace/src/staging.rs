//! The files that hold changed pages, in their stored form, until they are published.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, RwLock};
use recover_format::PageSize;
use recover_storage::{FileError, Ownership, Scope, Storage, WritableFile, WriteBehind};

use crate::codec::Origin;
use crate::publish::{JOURNAL_HEADER_SIZE, JOURNAL_NAME};

/// How much is written to a file before it is synced in the background.
const WRITE_BEHIND_STRIDE: u64 = 8 << 20;
/// Each keeps a descriptor open.
const MOST_REPLACEMENTS: usize = 64;

#[derive(Clone, Debug)]
pub enum StagingPlace {
    /// In this data directory, where the staging file becomes the journal.
    Journal(PathBuf),
    /// In the folder in which a result is being built.
    Output(PathBuf),
    /// In a nameless file in this folder, for pages that are never published.
    Temporary(PathBuf),
}

/// Where one page is staged.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Slot {
    /// In the staging file, or `None` for the page's own position in its file's replacement.
    pub index: Option<u32>,
    /// Of the stored page. Only a run that resumes from the journal needs to check it.
    pub crc: u32,
    pub origin: Origin,
}

/// Which staged pages will hardly change again, so that the device can start on them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FinalPages {
    None,
    /// Those that are staged from now on.
    New,
    All,
}

/// A file, and what has been written to it since the device was last told.
pub(crate) struct Destination {
    pub file: Arc<WritableFile>,
    /// With the sum of their lengths.
    written: Mutex<(Vec<Range<u64>>, u64)>,
}

impl From<WritableFile> for Destination {
    fn from(file: WritableFile) -> Self {
        Self { file: Arc::new(file), written: Mutex::default() }
    }
}

pub(crate) struct Staging {
    pub storage: Storage,
    pub slot_size: u64,
    pub place: StagingPlace,
    file: OnceLock<Destination>,
    creating: Mutex<()>,
    slots: AtomicU32,
    replacements: Mutex<Vec<PathBuf>>,
    pub final_pages: RwLock<FinalPages>,
    write_behind: Mutex<Option<WriteBehind>>,
    is_kept: AtomicBool,
}

impl Staging {
    pub(crate) fn new(storage: Storage, place: StagingPlace, page_size: PageSize) -> Self {
        Self {
            storage,
            slot_size: page_size.bytes() as u64,
            place,
            file: OnceLock::new(),
            creating: Mutex::new(()),
            slots: AtomicU32::new(0),
            replacements: Mutex::default(),
            final_pages: RwLock::new(FinalPages::None),
            write_behind: Mutex::default(),
            is_kept: AtomicBool::new(false),
        }
    }

    pub(crate) fn file(&self) -> Result<&WritableFile, FileError> {
        Ok(&self.destination()?.file)
    }

    /// Creates the file on first use, so that a run with nothing to stage leaves no trace.
    fn destination(&self) -> Result<&Destination, FileError> {
        if let Some(file) = self.file.get() {
            return Ok(file);
        }
        let _one_at_a_time = self.creating.lock();
        if let Some(file) = self.file.get() {
            return Ok(file);
        }
        let file = match &self.place {
            StagingPlace::Journal(folder) => self.storage.create(&folder.join(JOURNAL_NAME), None)?,
            StagingPlace::Output(folder) | StagingPlace::Temporary(folder) => {
                self.storage.create_nameless(folder)?
            }
        };
        Ok(self.file.get_or_init(|| file.into()))
    }

    /// An empty file in `folder`, unless there are too many already.
    pub(crate) fn create_replacement(
        &self,
        folder: &Path,
        ownership: Ownership,
    ) -> Result<Option<WritableFile>, FileError> {
        let mut paths = self.replacements.lock();
        if paths.len() == MOST_REPLACEMENTS {
            return Ok(None);
        }
        let path = folder.join(format!("{JOURNAL_NAME}.{}", paths.len() + 1));
        paths.push(path.clone());
        self.storage.create(&path, Some(ownership)).map(Some)
    }

    /// Removes those that have not taken their places.
    pub(crate) fn remove_replacements(&self) -> Result<(), FileError> {
        self.replacements.lock().drain(..).try_for_each(|path| self.storage.remove(&path))
    }

    /// Reserves `count` consecutive slots and returns the first.
    pub(crate) fn reserve(&self, count: u32) -> u32 {
        self.slots.fetch_add(count, Ordering::Relaxed)
    }

    pub(crate) fn offset(&self, slot: u32) -> u64 {
        JOURNAL_HEADER_SIZE + u64::from(slot) * self.slot_size
    }

    pub(crate) fn end(&self) -> u64 {
        self.offset(self.slots.load(Ordering::Relaxed))
    }

    pub(crate) fn write(&self, first_slot: u32, slots: &[u8]) -> Result<(), FileError> {
        let destination = self.destination()?;
        destination.file.write(self.offset(first_slot), slots)?;
        if matches!(self.place, StagingPlace::Journal(_)) {
            self.note_written(destination, self.offset(first_slot), slots.len(), true);
        }
        Ok(())
    }

    /// For a file that must be synced in the end.
    pub(crate) fn note_written(
        &self,
        destination: &Destination,
        offset: u64,
        bytes: usize,
        is_read_again: bool,
    ) {
        let final_pages = *self.final_pages.read();
        if final_pages == FinalPages::None {
            return;
        }
        let mut written = destination.written.lock();
        written.0.push(offset..offset + bytes as u64);
        written.1 += bytes as u64;
        if written.1 < WRITE_BEHIND_STRIDE {
            return;
        }
        let (ranges, _) = std::mem::take(&mut *written);
        let scope = if final_pages == FinalPages::All {
            Scope::File { is_read_again }
        } else {
            Scope::Ranges(ranges)
        };
        let mut thread = self.write_behind.lock();
        *thread = thread.take().or_else(WriteBehind::start);
        if let Some(thread) = &*thread {
            thread.request(&destination.file, scope);
        }
    }

    /// Fails if a sync in the background has.
    pub(crate) fn finish_write_behind(&self) -> Result<(), FileError> {
        *self.final_pages.write() = FinalPages::None;
        self.write_behind.lock().take().map_or(Ok(()), WriteBehind::finish)
    }

    /// From now on the journal must outlive this run.
    pub(crate) fn keep(&self) {
        self.is_kept.store(true, Ordering::Relaxed);
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        // Whatever stays behind, the next run removes.
        let _ = self.finish_write_behind();
        if !*self.is_kept.get_mut() {
            let _ = self.remove_replacements();
            if let (StagingPlace::Journal(_), Some(journal)) = (&self.place, self.file.get()) {
                let _ = self.storage.remove(journal.file.path());
            }
        }
    }
}
