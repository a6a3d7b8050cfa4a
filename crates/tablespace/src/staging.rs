//! The file that holds changed pages, in their stored form, until they are published.

use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};

use parking_lot::Mutex;
use recover_format::PageSize;
use recover_storage::{FileError, Storage, WritableFile};

use crate::publish::JOURNAL_HEADER_SIZE;

const WRITE_BACK_STRIDE: u64 = 8 << 20;

#[derive(Clone, Debug)]
pub enum StagingPlace {
    /// In the data directory, where it becomes the journal.
    Journal(PathBuf),
    /// In a nameless file in this folder.
    Temporary(PathBuf),
}

/// The place of one page in the staging file.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Slot {
    pub index: u32,
    /// Of the stored page. Only a run that resumes from the journal needs to check it.
    pub crc: u32,
}

pub(crate) struct Staging {
    pub storage: Storage,
    pub slot_size: u64,
    place: StagingPlace,
    file: OnceLock<WritableFile>,
    creating: Mutex<()>,
    slots: AtomicU32,
    /// How many strides are on their way to the device.
    written_back: AtomicU64,
    is_kept: AtomicBool,
}

impl Staging {
    pub(crate) fn new(storage: Storage, place: StagingPlace, page_size: PageSize) -> Self {
        let slot_size = page_size.bytes() as u64;
        Self {
            storage,
            slot_size,
            place,
            file: OnceLock::new(),
            creating: Mutex::new(()),
            slots: AtomicU32::new(0),
            written_back: AtomicU64::new(0),
            is_kept: AtomicBool::new(false),
        }
    }

    /// Creates the file on first use, so that a run with nothing to stage leaves no trace.
    pub(crate) fn file(&self) -> Result<&WritableFile, FileError> {
        if let Some(file) = self.file.get() {
            return Ok(file);
        }
        let _one_at_a_time = self.creating.lock();
        if let Some(file) = self.file.get() {
            return Ok(file);
        }
        let file = match &self.place {
            StagingPlace::Journal(path) => self.storage.create(path, None)?,
            StagingPlace::Temporary(folder) => self.storage.create_nameless(folder)?,
        };
        Ok(self.file.get_or_init(|| file))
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
        let file = self.file()?;
        file.write(self.offset(first_slot), slots)?;
        // The journal must be synced in the end, so the device may as well work while the processors do.
        let stride = self.offset(first_slot) / WRITE_BACK_STRIDE;
        if matches!(self.place, StagingPlace::Journal(_)) {
            // One stride behind, where other threads have filled their slots.
            let (from, to) = (
                self.written_back.fetch_max(stride.saturating_sub(1), Ordering::Relaxed),
                stride.saturating_sub(1),
            );
            if from < to {
                file.start_sync(from * WRITE_BACK_STRIDE, (to - from) * WRITE_BACK_STRIDE)?;
            }
        }
        Ok(())
    }

    /// From now on the journal must outlive this run.
    pub(crate) fn keep(&self) {
        self.is_kept.store(true, Ordering::Relaxed);
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        if let (StagingPlace::Journal(path), Some(_), false) =
            (&self.place, self.file.get(), *self.is_kept.get_mut())
        {
            // If this fails, the next run removes it.
            let _ = self.storage.remove(path);
        }
    }
}
