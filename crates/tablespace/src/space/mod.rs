//! One tablespace: its pages on disk, under those that have been staged.

mod stage;
mod walk;

use std::io::IoSliceMut;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, OnceLock};

use hashbrown::HashMap;
use parking_lot::{Mutex, RwLock};
use recover_format::checksum::is_zero;
use recover_format::page::{PageHeader, SpaceHeader};
use recover_format::{Lsn, Malformed, PageNumber, PageSize, SpaceFlags, SpaceId, ensure};

use crate::codec::{Codec, Fault, Origin};
use crate::error::BLANK_FIRST_PAGE;
use crate::replacement::Replacement;
use crate::source::SourceFile;
use crate::staging::{Slot, Staging};
use crate::{Error, Problem, Result};

pub use walk::StoredPage;

/// What all tablespaces of a directory have in common.
pub(crate) struct Shared {
    pub page_size: PageSize,
    pub staging: Staging,
    pub keys: Arc<recover_crypto::Keys>,
    /// No page on disk may be newer.
    pub log_end: Lsn,
}

pub struct Space {
    id: SpaceId,
    /// The name for messages.
    path: PathBuf,
    /// Several for the system tablespace; none for one that exists only in the log.
    pub(crate) sources: Vec<SourceFile>,
    /// Unknown until redo has rebuilt page 0, if that is not on disk.
    codec: RwLock<Option<Arc<Codec>>>,
    size: AtomicU32,
    size_in_increment: AtomicU32,
    has_delta: AtomicBool,
    /// Page 0 has changed the codec since some page was staged.
    has_stale_pages: AtomicBool,
    pub(crate) staged: Mutex<HashMap<PageNumber, Slot>>,
    pub(crate) replacement: OnceLock<Replacement>,
    pub(crate) shared: Arc<Shared>,
}

impl Space {
    pub(crate) fn new(id: SpaceId, path: &Path, sources: Vec<SourceFile>, shared: &Arc<Shared>) -> Self {
        Self {
            id,
            path: sources.first().map_or(path, |source| &source.path).to_owned(),
            sources,
            codec: RwLock::new(None),
            size: AtomicU32::new(0),
            size_in_increment: AtomicU32::new(0),
            has_delta: AtomicBool::new(false),
            has_stale_pages: AtomicBool::new(false),
            staged: Mutex::default(),
            replacement: OnceLock::new(),
            shared: Arc::clone(shared),
        }
    }

    pub fn id(&self) -> SpaceId {
        self.id
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// In pages, as page 0 last said.
    pub fn size(&self) -> u32 {
        self.size.load(Ordering::Relaxed)
    }

    /// In pages, as the file's own page 0 says. All pages from there on are younger than the checkpoint.
    pub fn size_before_redo(&self) -> Result<u32> {
        let start = self.sources.first().map(|file| file.read_to_vec(0, 64)).transpose()?;
        Ok(start
            .map_or(0, |start| SpaceHeader(&start).size())
            .max(self.size_in_increment.load(Ordering::Relaxed)))
    }

    /// Notes that the present page 0 is from an incremental backup, and so counts as the file's own.
    pub(crate) fn expect_whole(&self) {
        self.size_in_increment.store(self.size(), Ordering::Relaxed);
    }

    pub fn flags(&self) -> Result<SpaceFlags> {
        Ok(self.codec()?.flags)
    }

    pub(crate) fn codec(&self) -> Result<Arc<Codec>> {
        match self.codec.read().clone() {
            Some(codec) => Ok(codec),
            None if self.is_only_from_increments() => Err(self.truncated(PageNumber(0))),
            None => Err(Problem::BadHeader { path: self.path.clone(), problem: BLANK_FIRST_PAGE }.into()),
        }
    }

    /// Notes that an increment has a delta for this tablespace.
    pub(crate) fn note_delta(&self) {
        self.has_delta.store(true, Ordering::Relaxed);
    }

    fn is_only_from_increments(&self) -> bool {
        self.sources.is_empty() && self.has_delta.load(Ordering::Relaxed)
    }

    #[cold]
    pub fn damaged(&self, number: PageNumber, problem: impl ToString) -> Error {
        let path = self.codec().ok().and_then(|codec| self.locate(number, codec.flags.physical_size()));
        let path = path.map_or(&self.path, |(source, _)| &source.path).clone();
        Problem::Damaged { path, page: self.id.page(number), problem: problem.to_string(), owner: None }
            .into()
    }

    #[cold]
    pub(crate) fn fault(&self, number: PageNumber, fault: Fault) -> Error {
        match fault {
            Fault::Malformed(problem) => self.damaged(number, problem),
            Fault::Key(problem) => Problem::Key { path: self.path.clone(), problem }.into(),
        }
    }

    /// Takes flags, size and encryption from a new version of page 0.
    pub fn learn_first_page(&self, page: &[u8]) -> Result<()> {
        let checked = Codec::settings(page).and_then(|settings| {
            ensure(settings.0.page_size() == self.shared.page_size, "its page size is not the directory's")?;
            ensure(SpaceHeader(page).space() == self.id, "it names another tablespace")?;
            Ok(settings)
        });
        let (flags, encryption) =
            checked.map_err(|problem| Problem::BadHeader { path: self.path.clone(), problem })?;
        self.size.store(SpaceHeader(page).size(), Ordering::Relaxed);
        let mut codec = self.codec.write();
        if !codec.as_ref().is_some_and(|codec| (codec.flags, codec.encryption) == (flags, encryption)) {
            *codec = Some(Arc::new(Codec::new(flags, encryption, &self.shared.keys)));
            self.has_stale_pages.fetch_or(!self.staged.lock().is_empty(), Ordering::Relaxed);
        }
        Ok(())
    }

    /// The file and offset of a page. Pages past the end belong to the last file.
    fn locate(&self, number: PageNumber, physical_size: usize) -> Option<(&SourceFile, u64)> {
        let mut offset = u64::from(number.0) * physical_size as u64;
        let (last, earlier) = self.sources.split_last()?;
        for source in earlier {
            let length = source.length - source.length % physical_size as u64;
            if offset < length {
                return Some((source, offset));
            }
            offset -= length;
        }
        Some((last, offset))
    }

    /// How many whole pages the files hold.
    pub fn pages_on_disk(&self) -> Result<u32> {
        let size = self.flags()?.physical_size() as u64;
        Ok(self.sources.iter().map(|source| source.length / size).sum::<u64>().try_into().unwrap_or(u32::MAX))
    }

    pub fn is_staged(&self, number: PageNumber) -> bool {
        self.staged.lock().contains_key(&number)
    }

    /// Reads consecutive pages as they are stored. Each buffer has the full page size.
    pub fn read_stored(&self, first: PageNumber, pages: &mut [&mut [u8]]) -> Result<()> {
        let size = self.flags()?.physical_size();
        let number = |index: usize| PageNumber(first.0.saturating_add(index as u32));
        let slots: Vec<_> = {
            let staged = self.staged.lock();
            (0..pages.len()).map(|index| staged.get(&number(index)).copied()).collect()
        };
        let mut index = 0;
        while index < pages.len() {
            let start = index;
            index += 1;
            if let Some(slot) = slots[start] {
                let staging = &self.shared.staging;
                let (file, offset) = match (slot.index, self.replacement.get()) {
                    (None, Some(new)) => {
                        (&*new.destination.file, u64::from(number(start).0) * staging.slot_size)
                    }
                    (index, _) => (staging.file()?, staging.offset(index.unwrap_or_default())),
                };
                file.read(offset, &mut pages[start][..size])?;
            } else if let Some((source, offset)) = self.locate(number(start), size) {
                let is_same_file =
                    |index| self.locate(number(index), size).is_some_and(|(_, at)| at > offset);
                while index < pages.len() && slots[index].is_none() && is_same_file(index) {
                    index += 1;
                }
                let mut buffers: Vec<_> =
                    pages[start..index].iter_mut().map(|page| IoSliceMut::new(&mut page[..size])).collect();
                source.read(offset, &mut buffers)?;
            } else {
                pages[start].fill(0);
            }
        }
        pages.iter_mut().for_each(|page| page[size..].fill(0));
        Ok(())
    }

    /// It matters only with encryption, so other pages are spared the lock.
    fn origin(&self, number: PageNumber, codec: &Codec) -> Origin {
        let slot = codec.encryption.and_then(|_| self.staged.lock().get(&number).copied());
        slot.map_or(Origin::Server, |slot| slot.origin)
    }

    /// Verifies a page from [`Self::read_stored`] and makes it plain.
    pub fn decode(&self, number: PageNumber, page: &mut [u8]) -> Result<()> {
        let codec = self.codec()?;
        let size = codec.flags.physical_size();
        let (id, page) = (self.id.page(number), &mut page[..size]);
        let decoded = if is_zero(page) {
            Err(Malformed("it is all zeros, but in use").into())
        } else {
            codec.decode(id, page, self.origin(number, &codec))
        };
        let lsn = PageHeader(&*page).lsn();
        match (decoded, self.locate(number, size)) {
            (Ok(()), _) if lsn <= self.shared.log_end || self.is_staged(number) => Ok(()),
            (Ok(()), _) => Err(Problem::NewerThanLog {
                path: self.path.clone(),
                page: id,
                lsn,
                end: self.shared.log_end,
            }
            .into()),
            (Err(_), Some((source, offset))) if offset + size as u64 > source.length => {
                Err(self.truncated(number))
            }
            (Err(_), _) if self.is_only_from_increments() && is_zero(page) => Err(self.truncated(number)),
            (Err(fault), _) => Err(self.fault(number, fault)),
        }
    }

    /// Whether a page from [`Self::read_stored`] has the right checksum. This may change its bytes.
    pub fn is_intact(&self, number: PageNumber, page: &mut [u8]) -> Result<bool> {
        let codec = self.codec()?;
        Ok(codec.is_intact(
            self.id.page(number),
            &mut page[..codec.flags.physical_size()],
            self.origin(number, &codec),
        ))
    }

    /// Reads one plain page, past any cache.
    pub fn read(&self, number: PageNumber, page: &mut [u8]) -> Result<()> {
        self.read_stored(number, &mut [page])?;
        self.decode(number, page)
    }

    /// The error for a page in use that its file lacks.
    pub fn truncated(&self, number: PageNumber) -> Error {
        if self.is_only_from_increments() {
            return Problem::NotInBackup { path: self.path.clone(), page: self.id.page(number) }.into();
        }
        let (path, length) =
            self.sources.last().map_or((&self.path, 0), |source| (&source.path, source.length));
        Problem::Truncated { path: path.clone(), page: self.id.page(number), length }.into()
    }
}
