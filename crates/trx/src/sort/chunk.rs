//! Keys and payloads in memory. The start of each key is kept in its entry, where sorting finds it
//! without a cache miss.

use std::cmp::Ordering;
use std::ops::Range;

use recover_btree::SortedKeys;
use recover_format::prefetch;

use super::order::{DUPLICATE, sort};

pub(super) const HEAD: usize = 16;
/// The `short_length` of a key that does not fit the head.
pub(super) const LONG: u8 = u8::MAX;
const NO_RECORD: u32 = u32::MAX;
const ENTRIES_PER_MOVE: usize = 1 << 17;
const MOST_PREFETCHED: usize = 1024;

#[derive(Clone, Copy)]
pub(crate) struct Item<'a> {
    pub key: &'a [u8],
    pub is_kept: bool,
    pub payload: &'a [u8],
}

impl<'a> Item<'a> {
    pub(crate) fn key(key: &'a [u8]) -> Self {
        Self { key, is_kept: false, payload: &[] }
    }

    pub(super) const HEADER: usize = 8;

    /// Appends the form that arenas and spill files share: two lengths, the key, the payload.
    #[inline]
    pub(super) fn write(self, out: &mut Vec<u8>) {
        let second = (self.payload.len() as u64) << 1 | u64::from(self.is_kept);
        out.extend_from_slice(&(second << 32 | self.key.len() as u64).to_le_bytes());
        out.extend_from_slice(self.key);
        out.extend_from_slice(self.payload);
    }

    /// How many bytes the item at the start of `bytes` takes, if its header is there.
    #[inline]
    pub(super) fn size(bytes: &[u8]) -> Option<usize> {
        let header = u64::from_le_bytes(*bytes.first_chunk()?);
        Some(Self::HEADER + header as u32 as usize + (header >> 33) as usize)
    }

    /// The item at the start of `bytes`, if all of it is there.
    #[inline]
    pub(super) fn read(bytes: &'a [u8]) -> Option<Self> {
        let header = u64::from_le_bytes(*bytes.first_chunk()?);
        let (key, payload) = bytes.get(Self::HEADER..Self::size(bytes)?)?.split_at(header as u32 as usize);
        Some(Self { key, is_kept: header >> 32 & 1 == 1, payload })
    }
}

#[derive(Clone, Copy)]
pub(super) struct Entry {
    /// Padded with zeros.
    pub head: [u8; HEAD],
    offset: u32,
    arena: u16,
    pub short_length: u8,
    pub is_kept: bool,
}

#[derive(Default)]
pub(crate) struct Chunk {
    entries: Vec<Entry>,
    arenas: Vec<Vec<u8>>,
}

impl Entry {
    /// Its key is empty there if it fits the head.
    #[inline]
    pub(super) fn stored<'a>(&self, arenas: &'a [Vec<u8>]) -> Item<'a> {
        let bytes = arenas.get(usize::from(self.arena)).and_then(|arena| arena.get(self.offset as usize..));
        bytes.and_then(Item::read).unwrap_or(Item::key(&[]))
    }

    #[inline]
    pub(super) fn prefetch(&self, arenas: &[Vec<u8>]) {
        if let Some(arena) = arenas.get(usize::from(self.arena)).filter(|_| self.offset != NO_RECORD) {
            (0..3).for_each(|line| prefetch(arena, self.offset as usize + 64 * line));
        }
    }
}

/// The first bytes of `key`, padded with zeros.
#[inline]
pub(super) fn head_of(key: &[u8]) -> [u8; HEAD] {
    key.first_chunk().copied().unwrap_or_else(|| {
        let joined = key.iter().fold(0, |joined, byte| joined << 8 | u128::from(*byte));
        joined.unbounded_shl(8 * (HEAD - key.len()) as u32).to_be_bytes()
    })
}

/// Grows a large buffer at once to a size that the allocator maps by itself, and so gives back when it is
/// freed. Only what is written becomes resident.
#[inline]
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
    pub(super) fn push(&mut self, item: Item<'_>) {
        let mut entry = Entry {
            head: head_of(item.key),
            offset: NO_RECORD,
            arena: 0,
            short_length: LONG,
            is_kept: item.is_kept,
        };
        if item.key.len() <= HEAD {
            entry.short_length = item.key.len() as u8;
        }
        if item.key.len() > HEAD || !item.payload.is_empty() {
            self.arenas.resize_with(1, Vec::new);
            make_room(&mut self.arenas[0], Item::HEADER + item.key.len() + item.payload.len());
            entry.offset = self.arenas[0].len() as u32;
            Item { key: if item.key.len() > HEAD { item.key } else { &[] }, ..item }
                .write(&mut self.arenas[0]);
        }
        make_room(&mut self.entries, 1);
        self.entries.push(entry);
    }

    pub(super) fn join(parts: Vec<Self>) -> Self {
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
    pub(super) fn sort(&mut self, on_all_threads: bool) {
        if sort(&mut self.entries, &self.arenas, 0, on_all_threads) {
            self.entries.retain(|entry| entry.short_length != DUPLICATE);
        }
    }

    /// Keeps no capacity: the next items may need all the budget in entries, or all of it in the arena.
    pub(super) fn clear(&mut self) {
        *self = Self::default();
    }

    #[inline]
    pub(super) fn memory(&self) -> usize {
        size_of_val(&self.entries[..]) + self.arenas.first().map_or(0, Vec::len)
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    #[inline]
    pub(crate) fn key(&self, position: usize) -> &[u8] {
        let entry = &self.entries[position];
        entry.head.get(..entry.short_length.into()).unwrap_or_else(|| entry.stored(&self.arenas).key)
    }

    pub(crate) fn item(&self, position: usize) -> Item<'_> {
        let entry = &self.entries[position];
        Item { key: self.key(position), is_kept: entry.is_kept, payload: entry.stored(&self.arenas).payload }
    }

    pub(crate) fn whole(&self) -> Slice<'_> {
        Slice { chunk: self, range: 0..self.len(), skipped: 0 }
    }

    /// The items whose keys start with the byte `tag`, which is then left out of them.
    pub(crate) fn tagged(&self, tag: u8) -> Slice<'_> {
        let start = self.entries.partition_point(|entry| entry.head[0] < tag);
        Slice {
            chunk: self,
            range: start..self.entries.partition_point(|entry| entry.head[0] <= tag),
            skipped: 1,
        }
    }
}

/// Consecutive items of a sorted chunk.
#[derive(Clone)]
pub(crate) struct Slice<'a> {
    chunk: &'a Chunk,
    range: Range<usize>,
    skipped: usize,
}

impl<'a> Slice<'a> {
    pub(crate) fn part(&self, range: Range<usize>) -> Self {
        Self { range: self.range.start + range.start..self.range.start + range.end, ..*self }
    }

    /// Sorted items lie far apart in memory.
    pub(crate) fn prefetch(&self, range: Range<usize>) {
        let Chunk { entries, arenas } = self.chunk;
        entries[self.part(range).range].iter().take(MOST_PREFETCHED).for_each(|entry| entry.prefetch(arenas));
    }

    #[inline]
    pub(crate) fn is_kept(&self, position: usize) -> bool {
        self.chunk.entries[self.range.start + position].is_kept
    }

    pub(crate) fn payload(&self, position: usize) -> &'a [u8] {
        self.chunk.item(self.range.start + position).payload
    }

    pub(crate) fn find(&self, key: &[u8]) -> Option<usize> {
        let mut range = 0..self.count();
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
}

impl SortedKeys for Slice<'_> {
    fn count(&self) -> usize {
        self.range.len()
    }

    #[inline(always)]
    fn key(&self, position: usize) -> &[u8] {
        &self.chunk.key(self.range.start + position)[self.skipped..]
    }
}
