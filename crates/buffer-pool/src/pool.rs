//! The cache's operations.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use parking_lot::{Mutex, MutexGuard};
use rayon::prelude::*;
use recover_format::{Malformed, PageId};
use recover_tablespace::{Error, Result, Tablespaces};

use crate::Page;
use crate::page::Spares;
use crate::shard::Shard;

const PAGES_PER_SHARD: usize = 256;
const MOST_SHARDS: usize = 256;

pub struct BufferPool<'a> {
    spaces: &'a Tablespaces,
    shards: Vec<Mutex<Shard>>,
    shard_capacity: usize,
    spares: Arc<Spares>,
}

impl<'a> BufferPool<'a> {
    pub fn new(spaces: &'a Tablespaces, bytes: usize) -> Self {
        let size = spaces.page_size().bytes();
        let capacity = (bytes / size).max(16);
        let shards = (capacity / PAGES_PER_SHARD).clamp(1, MOST_SHARDS);
        Self {
            spaces,
            shards: (0..shards).map(|_| Mutex::default()).collect(),
            shard_capacity: capacity / shards,
            spares: Spares::new(size),
        }
    }

    pub fn spaces(&self) -> &'a Tablespaces {
        self.spaces
    }

    /// The part of its budget that the cache has had no use for so far.
    pub fn idle_bytes(&self) -> usize {
        let budget = self.shards.len() * self.shard_capacity * self.spaces.page_size().bytes();
        budget.saturating_sub(self.spares.bytes.load(Ordering::Relaxed))
    }

    fn shard(&self, id: PageId) -> MutexGuard<'_, Shard> {
        self.shards[id.shard(self.shards.len())].lock()
    }

    /// A page with unspecified contents.
    pub fn scratch(&self) -> Page {
        self.spares.page()
    }

    /// The error for a page whose contents make no sense.
    #[cold]
    pub fn damaged(&self, id: PageId, problem: impl ToString) -> Error {
        self.spaces.space(id.space).map_or_else(|error| error, |space| space.damaged(id.number, problem))
    }

    pub fn get(&self, id: PageId) -> Result<Arc<Page>> {
        if let Some(page) = self.shard(id).get(id) {
            return Ok(page);
        }
        let page = Arc::new(self.read(id)?);
        self.insert(id, Arc::clone(&page), false)?;
        Ok(page)
    }

    /// Like [`Self::get`] for a page that is needed once: it does not enter the cache.
    pub fn get_once(&self, id: PageId) -> Result<Arc<Page>> {
        let cached = self.shard(id).get(id);
        cached.map_or_else(|| self.read(id).map(Arc::new), Ok)
    }

    /// Like [`Self::get`] for a page that may be needed once or often: it enters the cache only when that has
    /// shown. Memory that was never touched is slow to get, so an idle cache is no free one.
    pub fn get_sparingly(&self, id: PageId) -> Result<Arc<Page>> {
        let is_popular = {
            let mut shard = self.shard(id);
            if let Some(page) = shard.get(id) {
                return Ok(page);
            }
            shard.count_miss(id, self.shard_capacity)
        };
        if is_popular { self.get(id) } else { self.read(id).map(Arc::new) }
    }

    /// Whether a page has never been written, which [`Self::get`] takes for damage.
    pub fn is_blank(&self, id: PageId) -> Result<bool> {
        if self.shard(id).frames.contains_key(&id) {
            return Ok(false);
        }
        let mut page = self.scratch();
        self.spaces.space(id.space)?.read_stored(id.number, &mut [&mut page])?;
        Ok(recover_format::checksum::is_zero(&page))
    }

    /// Looks at a page. A failure of `look` is reported as damage to it.
    pub fn inspect<T>(&self, id: PageId, look: impl FnOnce(&[u8]) -> Result<T, Malformed>) -> Result<T> {
        look(&self.get(id)?).map_err(|problem| self.damaged(id, problem))
    }

    fn read(&self, id: PageId) -> Result<Page> {
        let mut page = self.scratch();
        self.spaces.space(id.space)?.read(id.number, &mut page)?;
        Ok(page)
    }

    /// Takes a page out of the cache to change it. It must be [put](Self::put) back.
    pub fn take(&self, id: PageId) -> Result<Page> {
        let frame = self.shard(id).frames.remove(&id);
        frame.map_or_else(|| self.read(id), |frame| Ok(Arc::unwrap_or_clone(frame.page)))
    }

    /// Takes pages given in ascending order, reading neighbours together. Each comes with whether it has
    /// changes that are not staged yet; those must be put back, and the others may be.
    pub fn take_many(&self, ids: &[PageId]) -> Result<Vec<(Page, bool)>> {
        let mut entries = Vec::with_capacity(ids.len());
        for id in ids {
            let frame = self.shard(*id).frames.remove(id);
            entries.push(match frame {
                Some(frame) => (*id, Arc::unwrap_or_clone(frame.page), Some(frame.is_dirty)),
                None => (*id, self.scratch(), None),
            });
        }
        let is_joined = |left: &(PageId, Page, Option<bool>), right: &(PageId, Page, Option<bool>)| {
            left.2.is_none() && right.2.is_none() && left.0.precedes(right.0)
        };
        for run in entries.chunk_by_mut(is_joined).filter(|run| run[0].2.is_none()) {
            let (first, space) = (run[0].0.number, self.spaces.space(run[0].0.space)?);
            space.read_stored(first, &mut run.iter_mut().map(|entry| &mut *entry.1).collect::<Vec<_>>())?;
            run.iter_mut().try_for_each(|(id, page, _)| space.decode(id.number, page))?;
        }
        Ok(entries.into_iter().map(|(_, page, is_dirty)| (page, is_dirty == Some(true))).collect())
    }

    /// Makes `page` the new version of page `id`.
    pub fn put(&self, id: PageId, page: Page) -> Result<()> {
        if id.number.0 == 0 {
            self.spaces.space(id.space)?.learn_first_page(&page)?;
        }
        self.insert(id, Arc::new(page), true)
    }

    /// Like [`Self::put`] for pages that will hardly be needed again: they are staged at once.
    pub fn put_through(&self, pages: Vec<(PageId, Page)>) -> Result<()> {
        let mut passing = Vec::with_capacity(pages.len());
        for (id, page) in pages {
            if id.number.0 == 0 {
                self.put(id, page)?;
            } else {
                self.shard(id).frames.remove(&id);
                passing.push((id, Arc::new(page)));
            }
        }
        self.stage(passing)
    }

    fn insert(&self, id: PageId, page: Arc<Page>, is_dirty: bool) -> Result<()> {
        let mut shard = self.shard(id);
        shard.insert(id, page, is_dirty);
        // Under the lock, so that nobody looks for an evicted page before it is staged.
        self.stage(shard.evict(self.shard_capacity))
    }

    /// Forgets the changes to a page that has been freed. Whatever its file holds stays there.
    pub fn discard(&self, id: PageId) -> Result<()> {
        let mut shard = self.shard(id);
        shard.frames.remove(&id);
        self.spaces.space(id.space)?.unstage(id.number);
        Ok(())
    }

    /// Stages every changed page.
    pub fn flush(&self) -> Result<()> {
        self.shards.par_iter().try_for_each(|shard| {
            let mut shard = shard.lock();
            let dirty = shard.frames.iter_mut().filter_map(|(id, frame)| {
                std::mem::take(&mut frame.is_dirty).then(|| (*id, Arc::clone(&frame.page)))
            });
            self.stage(dirty.collect())
        })?;
        self.spaces.copy_freed_pages()
    }

    fn stage(&self, mut pages: Vec<(PageId, Arc<Page>)>) -> Result<()> {
        pages.sort_unstable_by_key(|(id, _)| *id);
        for group in pages.chunk_by(|left, right| left.0.space == right.0.space) {
            let space = group[0].0.space;
            if !self.spaces.is_dropped(space) {
                let pages: Vec<_> = group.iter().map(|(id, page)| (id.number, &page[..])).collect();
                self.spaces.space(space)?.stage(&pages)?;
            }
        }
        Ok(())
    }
}
