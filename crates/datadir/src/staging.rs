//! The files that hold changed pages, in their stored form, until they are published.
//!
//! The staging file is an array of slots of one page size each, after room for the header that makes a
//! [journal](crate::publish) of it.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, RwLock};
use recover_format::PageSize;
use recover_storage::{FileError, Ownership, Scope, Storage, WritableFile, WriteBehind};
use recover_tablespace::Origin;

/// The staging file of a run in place. Replacements have this name, a dot and a number.
pub(crate) const JOURNAL_NAME: &str = "recover.journal";
/// Where slot 0 begins.
pub(crate) const FIRST_SLOT: u64 = 65536;
/// How much is written to a file before it is synced in the background.
const WRITE_BEHIND_STRIDE: u64 = 8 << 20;
/// Each keeps a descriptor open.
const MOST_REPLACEMENTS: usize = 64;

/// Where changed pages wait.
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
    /// Any of them may be staged again.
    None,
    /// Those that are staged from now on.
    New,
    /// Those staged so far too.
    All,
}

/// What a file of staged pages is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    /// Its pages are read again, to be copied to their files.
    Slots,
    /// It takes the place of a data file.
    Replacement,
}

/// What has been written to a file since the device was last told.
#[derive(Default)]
struct Backlog {
    ranges: Vec<Range<u64>>,
    /// The sum of their lengths.
    bytes: u64,
}

/// A file that pages are staged in.
pub(crate) struct Destination {
    pub file: Arc<WritableFile>,
    role: Role,
    backlog: Mutex<Backlog>,
}

impl Destination {
    pub(crate) fn new(file: WritableFile, role: Role) -> Self {
        Self { file: Arc::new(file), role, backlog: Mutex::default() }
    }
}

/// The staging file and the replacements of one run. Dropping it removes them, unless they are [kept](Self::keep).
pub(crate) struct Staging {
    pub storage: Storage,
    /// In bytes: the full page size.
    pub slot_size: u64,
    pub place: StagingPlace,
    file: OnceLock<Destination>,
    creating: Mutex<()>,
    /// How many are reserved.
    slots: AtomicU32,
    replacements: Mutex<Vec<PathBuf>>,
    final_pages: RwLock<FinalPages>,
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

    pub(crate) fn is_in_place(&self) -> bool {
        matches!(self.place, StagingPlace::Journal(_))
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
        Ok(self.file.get_or_init(|| Destination::new(file, Role::Slots)))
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
        for path in self.replacements.lock().drain(..) {
            self.storage.remove(&path)?;
        }
        Ok(())
    }

    /// Reserves `count` consecutive slots and returns the first.
    pub(crate) fn reserve(&self, count: u32) -> u32 {
        self.slots.fetch_add(count, Ordering::Relaxed)
    }

    pub(crate) fn offset(&self, slot: u32) -> u64 {
        FIRST_SLOT + u64::from(slot) * self.slot_size
    }

    /// The offset after the last slot.
    pub(crate) fn end(&self) -> u64 {
        self.offset(self.slots.load(Ordering::Relaxed))
    }

    pub(crate) fn write_slots(&self, first: u32, slots: &[u8]) -> Result<(), FileError> {
        let destination = self.destination()?;
        if self.is_in_place() {
            self.write_durable(destination, self.offset(first), slots)
        } else {
            destination.file.write(self.offset(first), slots)
        }
    }

    /// Writes to a file that must be synced in the end, and has that begun in the background.
    pub(crate) fn write_durable(&self, to: &Destination, offset: u64, bytes: &[u8]) -> Result<(), FileError> {
        to.file.write(offset, bytes)?;
        let final_pages = *self.final_pages.read();
        if final_pages == FinalPages::None {
            return Ok(());
        }
        let mut backlog = to.backlog.lock();
        backlog.ranges.push(offset..offset + bytes.len() as u64);
        backlog.bytes += bytes.len() as u64;
        if backlog.bytes < WRITE_BEHIND_STRIDE {
            return Ok(());
        }
        let ranges = std::mem::take(&mut *backlog).ranges;
        let scope = if final_pages == FinalPages::All {
            Scope::File { is_read_again: to.role == Role::Slots }
        } else {
            Scope::Ranges(ranges)
        };
        let mut thread = self.write_behind.lock();
        if thread.is_none() {
            *thread = WriteBehind::start();
        }
        if let Some(thread) = &*thread {
            thread.request(&to.file, scope);
        }
        Ok(())
    }

    pub(crate) fn expect_final(&self, pages: FinalPages) {
        *self.final_pages.write() = pages;
    }

    /// Fails if a sync in the background has.
    pub(crate) fn finish_write_behind(&self) -> Result<(), FileError> {
        self.expect_final(FinalPages::None);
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
        if *self.is_kept.get_mut() {
            return;
        }
        let _ = self.remove_replacements();
        if self.is_in_place()
            && let Some(journal) = self.file.get()
        {
            let _ = self.storage.remove(journal.file.path());
        }
    }
}
