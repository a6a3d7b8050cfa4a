//! One tablespace as things stand: its pages on disk, under those that have been staged.

mod read;
mod replace;
mod stage;

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, OnceLock};

use hashbrown::HashMap;
use parking_lot::Mutex;
use recover_crypto::{KeyName, Keys};
use recover_format::page::SpaceHeader;
use recover_format::{Lsn, PageNumber, PageSize, SpaceFlags, SpaceId};
use recover_storage::FileError;
use recover_tablespace::{Error, HEADERS_SIZE, Result, SourceFile, Tablespace};

use crate::locations::Locations;
use crate::replacement::Replacement;
use crate::staging::{Slot, Staging};

/// What all tablespaces of a directory have in common.
pub(crate) struct Shared {
    pub locations: Locations,
    pub page_size: PageSize,
    pub staging: Staging,
    pub keys: Arc<Keys>,
    /// No page on disk may be newer.
    pub log_end: Lsn,
    /// With fewer changed bytes than this, no file gets a replacement.
    pub smallest_replaced: u64,
}

impl Shared {
    pub(crate) fn source_file(&self, path: &Path) -> Result<SourceFile, FileError> {
        SourceFile::new(&self.staging.storage, path)
    }
}

/// A [`Tablespace`] that can be changed. A read gives the staged version of a page, if there is one.
pub struct Space {
    on_disk: Tablespace,
    staged: Mutex<HashMap<PageNumber, Slot>>,
    written_keys: Mutex<BTreeSet<KeyName>>,
    replacement: OnceLock<Replacement>,
    /// Page 0 has changed the codec since some page was staged.
    has_stale_pages: AtomicBool,
    /// In pages, as the page 0 of the last increment says.
    size_in_increment: AtomicU32,
    shared: Arc<Shared>,
}

impl Space {
    pub(crate) fn new(id: SpaceId, home: &Path, files: Vec<SourceFile>, shared: &Arc<Shared>) -> Self {
        Self {
            on_disk: Tablespace::new(id, home, files, shared.page_size, &shared.keys),
            staged: Mutex::default(),
            written_keys: Mutex::default(),
            replacement: OnceLock::new(),
            has_stale_pages: AtomicBool::new(false),
            size_in_increment: AtomicU32::new(0),
            shared: Arc::clone(shared),
        }
    }

    /// Its files and its codec. Reading through this misses the staged pages.
    pub(crate) fn on_disk(&self) -> &Tablespace {
        &self.on_disk
    }

    /// The id by which the log and the dictionary know it.
    pub fn id(&self) -> SpaceId {
        self.on_disk.id()
    }

    /// Its name in messages: that of its first file on disk, or else of the file that it is to get.
    pub fn path(&self) -> &Path {
        self.on_disk.path()
    }

    /// The files on disk that it is read from.
    pub fn source_paths(&self) -> impl Iterator<Item = &Path> {
        self.on_disk.files().all().iter().map(SourceFile::path)
    }

    /// The flags on page 0. Fails until redo has rebuilt that, if it is not on disk.
    pub fn flags(&self) -> Result<SpaceFlags> {
        self.on_disk.flags()
    }

    /// In pages, as page 0 last said.
    pub fn size(&self) -> u32 {
        self.on_disk.size()
    }

    /// How many whole pages the files hold.
    pub fn pages_on_disk(&self) -> Result<u32> {
        self.on_disk.pages_on_disk()
    }

    /// In pages, as the file's own page 0 says. All pages from there on are younger than the checkpoint.
    pub fn size_before_redo(&self) -> Result<u32> {
        let in_file = match self.on_disk.files().all().first() {
            Some(file) => SpaceHeader(&file.read_to_vec(0, HEADERS_SIZE)?).size(),
            None => 0,
        };
        Ok(in_file.max(self.size_in_increment.load(Ordering::Relaxed)))
    }

    /// Takes flags, size and encryption from a new version of page 0.
    pub fn learn_first_page(&self, page: &[u8]) -> Result<()> {
        let has_new_codec = self.on_disk.learn_first_page(page)?;
        if has_new_codec && self.has_staged_pages() {
            self.has_stale_pages.store(true, Ordering::Relaxed);
        }
        Ok(())
    }

    /// The same for the page 0 of an incremental backup, which counts as the file's own.
    pub(crate) fn learn_first_page_of_increment(&self, page: &[u8]) -> Result<()> {
        self.learn_first_page(page)?;
        self.size_in_increment.store(self.size(), Ordering::Relaxed);
        Ok(())
    }

    /// The error for a page whose contents make no sense.
    pub fn damaged(&self, number: PageNumber, problem: impl ToString) -> Error {
        self.on_disk.damaged(number, problem)
    }

    /// The error for a page in use that its file lacks.
    pub fn truncated(&self, number: PageNumber) -> Error {
        self.on_disk.truncated(number)
    }
}
