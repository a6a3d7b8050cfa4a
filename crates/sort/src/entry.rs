//! The 24 bytes that stand for an item while it is sorted. They hold the start of its key, so that most
//! comparisons cause no cache miss. Whatever else the item has lies in an *arena*, a plain run of stored items.

use recover_format::prefetch;

use crate::item::Item;

/// How many bytes of a key an entry holds.
pub(crate) const HEAD: usize = 16;
/// The `short_length` of a key that does not fit the head.
pub(crate) const LONG: u8 = u8::MAX;
/// The `short_length` of an entry whose key an earlier one has.
pub(crate) const DUPLICATE: u8 = LONG - 1;
/// The `offset` of an item that the entry holds whole.
pub(crate) const NOT_STORED: u32 = u32::MAX;

const CACHE_LINE: usize = 64;
const PREFETCHED_LINES: usize = 3;

#[derive(Clone, Copy)]
pub(crate) struct Entry {
    /// Padded with zeros.
    pub head: [u8; HEAD],
    /// Where the item starts in its arena.
    pub offset: u32,
    pub arena: u16,
    /// The length of a key that fits the head.
    pub short_length: u8,
    pub is_preferred: bool,
}

impl Entry {
    /// The item as its arena has it. Its key is empty there if it fits the head.
    pub(crate) fn stored<'a>(&self, arenas: &'a [Vec<u8>]) -> Item<'a> {
        let bytes = arenas.get(usize::from(self.arena)).and_then(|arena| arena.get(self.offset as usize..));
        bytes.and_then(Item::read).unwrap_or(Item::key(&[]))
    }

    pub(crate) fn key<'a>(&'a self, arenas: &'a [Vec<u8>]) -> &'a [u8] {
        self.head.get(..self.short_length.into()).unwrap_or_else(|| self.stored(arenas).key)
    }

    pub(crate) fn prefetch(&self, arenas: &[Vec<u8>]) {
        if self.offset != NOT_STORED
            && let Some(arena) = arenas.get(usize::from(self.arena))
        {
            for line in 0..PREFETCHED_LINES {
                prefetch(arena, self.offset as usize + CACHE_LINE * line);
            }
        }
    }
}

/// The first bytes of `key`, padded with zeros.
pub(crate) fn head_of(key: &[u8]) -> [u8; HEAD] {
    key.first_chunk().copied().unwrap_or_else(|| {
        let joined = key.iter().fold(0, |joined, byte| joined << 8 | u128::from(*byte));
        joined.unbounded_shl(8 * (HEAD - key.len()) as u32).to_be_bytes()
    })
}
