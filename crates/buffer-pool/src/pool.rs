//! The cache's operations.

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use rayon::prelude::*;
use recover_datadir::Tablespaces;
use recover_format::checksum::is_zero;
use recover_format::{Malformed, PageId};
use recover_tablespace::{Error, Result};

use crate::page::{Page, Spares};
use crate::shard::{Shard, State};

const PAGES_PER_SHARD: usize = 256;
const MOST_SHARDS: usize = 256;
/// However small the budget is.
const FEWEST_PAGES: usize = 16;

/// A page that has left the cache, to be changed.
pub struct Taken {
    /// Its plain bytes.
    pub page: Page,
    /// Whether it has changes that are not staged yet. If so it must be put back; otherwise it may be.
    pub is_dirty: bool,
}

/// One of the pages that [`BufferPool::take_many`] is asked for.
struct Wanted {
    id: PageId,
    taken: Taken,
    /// It was not in the cache, so it is still to be read.
    is_missing: bool,
}

/// The cache of the pages of all tablespaces (`buf_pool`). It is divided into shards by page, each with a
/// lock of its own.
pub struct BufferPool<'a> {
    spaces: &'a Tablespaces,
    shards: Vec<Mutex<Shard>>,
    /// In pages.
    shard_capacity: usize,
    spares: Arc<Spares>,
}

impl<'a> BufferPool<'a> {
    /// An empty cache that holds up to `bytes` of pages, and more only while those are pinned.
    pub fn new(spaces: &'a Tablespaces, bytes: usize) -> Self {
        let size = spaces.page_size().bytes();
        let capacity = (bytes / size).max(FEWEST_PAGES);
        let shards = (capacity / PAGES_PER_SHARD).clamp(1, MOST_SHARDS);
        Self {
            spaces,
            shards: (0..shards).map(|_| Mutex::default()).collect(),
            shard_capacity: capacity / shards,
            spares: Spares::new(size),
        }
    }

    /// Where pages are read from and staged.
    pub fn spaces(&self) -> &'a Tablespaces {
        self.spaces
    }

    /// The part of its budget that the cache has had no use for so far.
    pub fn idle_bytes(&self) -> usize {
        let budget = self.shards.len() * self.shard_capacity * self.spaces.page_size().bytes();
        budget.saturating_sub(self.spares.allocated_bytes())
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
        match self.spaces.space(id.space) {
            Ok(space) => space.damaged(id.number, problem),
            Err(error) => error,
        }
    }

    /// The latest version of a page, verified and plain. It stays in the cache while the [`Arc`] lives.
    pub fn get(&self, id: PageId) -> Result<Arc<Page>> {
        if let Some(page) = self.shard(id).get(id) {
            return Ok(page);
        }
        let page = Arc::new(self.read(id)?);
        self.insert(id, Arc::clone(&page), State::Clean)?;
        Ok(page)
    }

    /// Like [`Self::get`] for a page that is needed once: it does not enter the cache.
    pub fn get_once(&self, id: PageId) -> Result<Arc<Page>> {
        if let Some(page) = self.shard(id).get(id) {
            return Ok(page);
        }
        Ok(Arc::new(self.read(id)?))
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
        if self.shard(id).contains(id) {
            return Ok(false);
        }
        let mut page = self.scratch();
        self.spaces.space(id.space)?.read_stored(id.number, &mut [&mut page])?;
        Ok(is_zero(&page))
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
        let frame = self.shard(id).remove(id);
        match frame {
            Some(frame) => Ok(Arc::unwrap_or_clone(frame.page)),
            None => self.read(id),
        }
    }

    /// Takes pages given in ascending order, reading neighbours together.
    pub fn take_many(&self, ids: &[PageId]) -> Result<Vec<Taken>> {
        let mut entries = Vec::with_capacity(ids.len());
        for &id in ids {
            let frame = self.shard(id).remove(id);
            let is_missing = frame.is_none();
            let taken = match frame {
                Some(frame) => {
                    Taken { page: Arc::unwrap_or_clone(frame.page), is_dirty: frame.state == State::Dirty }
                }
                None => Taken { page: self.scratch(), is_dirty: false },
            };
            entries.push(Wanted { id, taken, is_missing });
        }
        let is_joined =
            |left: &Wanted, right: &Wanted| left.is_missing && right.is_missing && left.id.precedes(right.id);
        for run in entries.chunk_by_mut(is_joined) {
            if run[0].is_missing {
                self.read_run(run)?;
            }
        }
        Ok(entries.into_iter().map(|entry| entry.taken).collect())
    }

    /// Fills consecutive pages of one tablespace.
    fn read_run(&self, run: &mut [Wanted]) -> Result<()> {
        let first = run[0].id;
        let space = self.spaces.space(first.space)?;
        let mut buffers: Vec<_> = run.iter_mut().map(|entry| &mut *entry.taken.page).collect();
        space.read_stored(first.number, &mut buffers)?;
        for entry in run {
            space.decode(entry.id.number, &mut entry.taken.page)?;
        }
        Ok(())
    }

    /// Makes `page` the new version of page `id`.
    pub fn put(&self, id: PageId, page: Page) -> Result<()> {
        if id.number.0 == 0 {
            self.spaces.space(id.space)?.learn_first_page(&page)?;
        }
        self.insert(id, Arc::new(page), State::Dirty)
    }

    /// Like [`Self::put`] for pages that will hardly be needed again: they are staged at once.
    pub fn put_through(&self, pages: Vec<(PageId, Page)>) -> Result<()> {
        let mut passing = Vec::with_capacity(pages.len());
        for (id, page) in pages {
            if id.number.0 == 0 {
                self.put(id, page)?;
            } else {
                self.shard(id).remove(id);
                passing.push((id, Arc::new(page)));
            }
        }
        self.stage(passing)
    }

    fn insert(&self, id: PageId, page: Arc<Page>, state: State) -> Result<()> {
        let mut shard = self.shard(id);
        shard.insert(id, page, state);
        // Under the lock, so that nobody looks for an evicted page before it is staged.
        self.stage(shard.evict(self.shard_capacity))
    }

    /// Forgets the changes to a page that has been freed. Whatever its file holds stays there.
    pub fn discard(&self, id: PageId) -> Result<()> {
        let mut shard = self.shard(id);
        shard.remove(id);
        self.spaces.space(id.space)?.unstage(id.number);
        Ok(())
    }

    /// Stages every changed page.
    pub fn flush(&self) -> Result<()> {
        self.shards.par_iter().try_for_each(|shard| {
            let mut shard = shard.lock();
            self.stage(shard.clean_all())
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
