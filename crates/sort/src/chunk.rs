//! Items in memory.

use crate::entry::{DUPLICATE, Entry, HEAD, LONG, NOT_STORED, head_of};
use crate::item::Item;
use crate::order::{Threads, sort};
use crate::slice::Slice;

const ENTRIES_PER_MOVE: usize = 1 << 17;

/// An entry for each item, and an arena for each thread that has added items.
#[derive(Default)]
pub(crate) struct Chunk {
    entries: Vec<Entry>,
    arenas: Vec<Vec<u8>>,
}

/// Grows a large buffer at once to a size that the allocator maps by itself, and so gives back when it is
/// freed. Only what is written becomes resident.
fn make_room<T>(buffer: &mut Vec<T>, count: usize) {
    const LARGE: usize = 256 << 10;
    const MAPPED: usize = 33 << 20;
    if buffer.capacity() - buffer.len() < count && size_of_val(&buffer[..]) >= LARGE {
        buffer.reserve(MAPPED / size_of::<T>());
    }
}

impl Chunk {
    /// Adds to a chunk that has not been joined with others.
    #[inline(always)]
    pub(crate) fn push(&mut self, item: Item<'_>) {
        let mut entry = Entry {
            head: head_of(item.key),
            offset: NOT_STORED,
            arena: 0,
            short_length: LONG,
            is_preferred: item.is_preferred,
        };
        if item.key.len() <= HEAD {
            entry.short_length = item.key.len() as u8;
        }
        if item.key.len() > HEAD || !item.payload.is_empty() {
            self.arenas.resize_with(1, Vec::new);
            make_room(&mut self.arenas[0], item.stored_size());
            entry.offset = self.arenas[0].len() as u32;
            let key = if item.key.len() > HEAD { item.key } else { &[] };
            Item { key, ..item }.write(&mut self.arenas[0]);
        }
        make_room(&mut self.entries, 1);
        self.entries.push(entry);
    }

    pub(crate) fn join(parts: Vec<Self>) -> Self {
        let mut all = Self::default();
        for mut part in parts {
            if all.entries.is_empty() {
                all = part;
                continue;
            }
            let arena = all.arenas.len() as u16;
            all.entries.reserve_exact(part.entries.len());
            // Piece by piece, so that the entries are never in memory twice.
            while !part.entries.is_empty() {
                let piece = part.entries.drain(part.entries.len().saturating_sub(ENTRIES_PER_MOVE)..);
                all.entries.extend(piece.map(|entry| Entry { arena, ..entry }));
                part.entries.shrink_to_fit();
            }
            all.arenas.append(&mut part.arenas);
        }
        all
    }

    /// Sorts, and leaves one item of each key.
    pub(crate) fn sort(&mut self, threads: Threads) {
        if sort(&mut self.entries, &self.arenas, 0, threads) {
            self.entries.retain(|entry| entry.short_length != DUPLICATE);
        }
    }

    /// Keeps no capacity: the next items may need all the budget in entries, or all of it in the arena.
    pub(crate) fn clear(&mut self) {
        *self = Self::default();
    }

    pub(crate) fn memory(&self) -> usize {
        size_of_val(&self.entries[..]) + self.arenas.first().map_or(0, Vec::len)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// All the items, which must be in order.
    pub(crate) fn slice(&self) -> Slice<'_> {
        Slice::new(&self.entries, &self.arenas)
    }
}
