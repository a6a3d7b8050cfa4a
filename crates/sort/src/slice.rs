//! Reading sorted items.

use std::cmp::Ordering;
use std::ops::Range;

use crate::entry::Entry;
use crate::item::Item;

/// More would push the first ones out of the cache again.
const MOST_PREFETCHED: usize = 1024;

/// Items in ascending order, each with another key. A position must be below [`Self::len`].
#[derive(Clone, Copy)]
pub struct Slice<'a> {
    entries: &'a [Entry],
    arenas: &'a [Vec<u8>],
    /// How many bytes at the start of each key are left out.
    skipped: usize,
}

impl<'a> Slice<'a> {
    pub(crate) fn new(entries: &'a [Entry], arenas: &'a [Vec<u8>]) -> Self {
        Self { entries, arenas, skipped: 0 }
    }

    /// The number of items.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Only a [part](Self::part) or a [tag](Self::tagged) can be without items.
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// The items at these positions, counted anew from 0.
    pub fn part(&self, range: Range<usize>) -> Self {
        Self { entries: &self.entries[range], ..*self }
    }

    /// The items whose whole keys start with the byte `tag`, which is then left out of them. So several sets of
    /// keys can share one sorter and its budget.
    pub fn tagged(&self, tag: u8) -> Self {
        let start = self.entries.partition_point(|entry| entry.head[0] < tag);
        let end = self.entries.partition_point(|entry| entry.head[0] <= tag);
        Self { skipped: 1, ..self.part(start..end) }
    }

    /// One key. Unless it is longer than 16 bytes, this is cheaper than [`Self::item`].
    pub fn key(&self, position: usize) -> &'a [u8] {
        &self.entries[position].key(self.arenas)[self.skipped..]
    }

    /// Whether any of the items that were pushed with this key was preferred.
    pub fn is_preferred(&self, position: usize) -> bool {
        self.entries[position].is_preferred
    }

    /// That of the one item that is left of this key.
    pub fn payload(&self, position: usize) -> &'a [u8] {
        self.entries[position].stored(self.arenas).payload
    }

    /// Key, preference and payload together.
    pub fn item(&self, position: usize) -> Item<'a> {
        Item {
            key: self.key(position),
            is_preferred: self.is_preferred(position),
            payload: self.payload(position),
        }
    }

    /// The position of `key`, by binary search.
    pub fn find(&self, key: &[u8]) -> Option<usize> {
        let mut range = 0..self.len();
        while !range.is_empty() {
            let middle = range.start + range.len() / 2;
            match self.key(middle).cmp(key) {
                Ordering::Less => range.start = middle + 1,
                Ordering::Equal => return Some(middle),
                Ordering::Greater => range.end = middle,
            }
        }
        None
    }

    /// Asks the processor for items that are about to be read, because sorted items lie far apart in memory.
    pub fn prefetch(&self, range: Range<usize>) {
        for entry in self.entries[range].iter().take(MOST_PREFETCHED) {
            entry.prefetch(self.arenas);
        }
    }
}
