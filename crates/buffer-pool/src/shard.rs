//! One part of the cache, and its choice of what to evict.

use std::sync::Arc;

use hashbrown::HashMap;
use recover_format::PageId;

use crate::Page;

pub(crate) struct Frame {
    pub page: Arc<Page>,
    pub is_dirty: bool,
    last_use: u64,
}

#[derive(Default)]
pub(crate) struct Shard {
    pub frames: HashMap<PageId, Frame>,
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

    /// Returns whether the page has been missed twice before. Two threads may well share a page once.
    pub(crate) fn count_miss(&mut self, id: PageId, capacity: usize) -> bool {
        if self.misses.len() > 16 * capacity {
            self.misses.clear();
        }
        let count = self.misses.entry(id).or_default();
        *count = count.saturating_add(1);
        *count > 2
    }

    pub(crate) fn insert(&mut self, id: PageId, page: Arc<Page>, is_dirty: bool) {
        self.clock += 1;
        self.frames.insert(id, Frame { page, is_dirty, last_use: self.clock });
    }

    /// If there are more than `capacity` pages, removes the eighth that was used longest ago, pinned
    /// pages aside. Returns the changed ones among them.
    pub(crate) fn evict(&mut self, capacity: usize) -> Vec<(PageId, Arc<Page>)> {
        if self.frames.len() <= capacity {
            return Vec::new();
        }
        let unpinned = self.frames.iter().filter(|(_, frame)| Arc::strong_count(&frame.page) == 1);
        let mut victims: Vec<_> = unpinned.map(|(id, frame)| (frame.last_use, *id)).collect();
        let count = self.frames.len() - capacity + capacity / 8;
        if count < victims.len() {
            victims.select_nth_unstable(count);
            victims.truncate(count);
        }
        let removed = victims.into_iter().filter_map(|(_, id)| self.frames.remove_entry(&id));
        removed.filter(|(_, frame)| frame.is_dirty).map(|(id, frame)| (id, frame.page)).collect()
    }
}
