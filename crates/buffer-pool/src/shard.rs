//! One part of the cache, and its choice of what to evict.

use std::sync::Arc;

use hashbrown::HashMap;
use recover_format::PageId;

use crate::page::Page;

/// A page that has been read past the cache this often enters it the next time. Two threads may well share
/// a page once.
const MISSES_BEFORE_CACHING: u8 = 2;
/// Misses are remembered for so many times as many pages as fit.
const MISSES_PER_FRAME: usize = 16;
/// Making room looks at every frame, so it frees one in so many at once.
const EVICTED_ONE_IN: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum State {
    /// The page can be read again as it is.
    Clean,
    /// It must be staged before it is dropped.
    Dirty,
}

pub(crate) struct Frame {
    pub page: Arc<Page>,
    pub state: State,
    last_use: u64,
}

#[derive(Default)]
pub(crate) struct Shard {
    frames: HashMap<PageId, Frame>,
    /// Counts uses, to tell which page had the last.
    clock: u64,
    /// How often pages have been read past the cache.
    misses: HashMap<PageId, u8>,
}

impl Shard {
    pub(crate) fn get(&mut self, id: PageId) -> Option<Arc<Page>> {
        let frame = self.frames.get_mut(&id)?;
        self.clock += 1;
        frame.last_use = self.clock;
        Some(Arc::clone(&frame.page))
    }

    pub(crate) fn contains(&self, id: PageId) -> bool {
        self.frames.contains_key(&id)
    }

    pub(crate) fn remove(&mut self, id: PageId) -> Option<Frame> {
        self.frames.remove(&id)
    }

    /// Returns whether the page has been missed often enough to be cached.
    pub(crate) fn count_miss(&mut self, id: PageId, capacity: usize) -> bool {
        if self.misses.len() > MISSES_PER_FRAME * capacity {
            self.misses.clear();
        }
        let count = self.misses.entry(id).or_default();
        *count = count.saturating_add(1);
        *count > MISSES_BEFORE_CACHING
    }

    pub(crate) fn insert(&mut self, id: PageId, page: Arc<Page>, state: State) {
        self.clock += 1;
        self.frames.insert(id, Frame { page, state, last_use: self.clock });
    }

    /// If there are more than `capacity` pages, removes the eighth that was used longest ago, pinned
    /// pages aside. Returns the changed ones among them.
    pub(crate) fn evict(&mut self, capacity: usize) -> Vec<(PageId, Arc<Page>)> {
        if self.frames.len() <= capacity {
            return Vec::new();
        }
        let unpinned = self.frames.iter().filter(|(_, frame)| Arc::strong_count(&frame.page) == 1);
        let mut victims: Vec<_> = unpinned.map(|(id, frame)| (frame.last_use, *id)).collect();
        let count = self.frames.len() - capacity + capacity / EVICTED_ONE_IN;
        if count < victims.len() {
            victims.select_nth_unstable(count);
            victims.truncate(count);
        }
        let mut dirty = Vec::new();
        for (_, id) in victims {
            if let Some(Frame { page, state: State::Dirty, .. }) = self.remove(id) {
                dirty.push((id, page));
            }
        }
        dirty
    }

    /// Returns the changed pages, which stay in the cache as unchanged ones.
    pub(crate) fn clean_all(&mut self) -> Vec<(PageId, Arc<Page>)> {
        let mut dirty = Vec::new();
        for (id, frame) in &mut self.frames {
            if frame.state == State::Dirty {
                frame.state = State::Clean;
                dirty.push((*id, Arc::clone(&frame.page)));
            }
        }
        dirty
    }
}
