//! Sorting keys from many threads within a memory budget.
//!
//! Each thread fills a buffer of its own, and sorts and spills it when all together are full. The result comes out
//! in chunks, with each key once: if a key was added both to keep and to remove, keeping wins.

mod chunk;
mod order;
mod spill;

use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::{Mutex, MutexGuard};
use rayon::prelude::*;
use recover_btree::Result;
use recover_buffer_pool::BufferPool;

pub(crate) use chunk::{Chunk, Item, Slice};
use spill::Spill;
pub(crate) use spill::SpillPlace;

/// Offsets into a buffer have 32 bits.
const LARGEST_BUFFER: usize = 2 << 30;

/// Aligned so that two threads never write one cache line.
#[derive(Default)]
#[repr(align(128))]
struct Buffer {
    chunk: Chunk,
    reported: usize,
}

pub(crate) struct Sorter<'a> {
    buffers: Vec<Mutex<Buffer>>,
    memory: usize,
    /// By all buffers, but for what each has taken since it last reported.
    used: AtomicUsize,
    /// Lends most of what it does not use.
    lender: Option<&'a BufferPool<'a>>,
    spill: Spill<'a>,
}

impl<'a> Sorter<'a> {
    pub(crate) fn new(place: &'a SpillPlace, memory: usize) -> Self {
        let buffers = (0..rayon::current_num_threads()).map(|_| Mutex::default()).collect();
        Self { buffers, memory, used: AtomicUsize::new(0), lender: None, spill: Spill::new(place) }
    }

    pub(crate) fn borrowing_from(self, pool: &'a BufferPool<'a>) -> Self {
        Self { lender: Some(pool), ..self }
    }

    /// This thread's buffer. Nothing that uses the thread pool may run while it is held.
    pub(crate) fn writer(&self) -> Writer<'_, 'a> {
        let buffer = self.buffers[rayon::current_thread_index().unwrap_or(0) % self.buffers.len()].lock();
        Writer { buffer, step: (self.memory / self.buffers.len()).min(LARGEST_BUFFER) / 16, sorter: self }
    }

    /// Hands everything to `visit` in ascending order.
    pub(crate) fn drain(self, mut visit: impl FnMut(&Chunk) -> Result<()>) -> Result<()> {
        let buffers: Vec<_> = self.buffers.into_iter().map(|buffer| buffer.into_inner().chunk).collect();
        if self.spill.is_empty() {
            let mut all = Chunk::join(buffers);
            all.sort(true);
            return if all.is_empty() { Ok(()) } else { visit(&all) };
        }
        buffers.into_par_iter().try_for_each(|mut buffer| self.spill.add_run(&mut buffer))?;
        let mut chunk = Chunk::default();
        self.spill.merge(self.memory / 4, |item| {
            chunk.push(item);
            if chunk.memory() >= (self.memory * 3 / 4).min(LARGEST_BUFFER) {
                visit(&chunk)?;
                chunk.clear();
            }
            Ok(())
        })?;
        if chunk.is_empty() { Ok(()) } else { visit(&chunk) }
    }
}

pub(crate) struct Writer<'s, 'a> {
    buffer: MutexGuard<'s, Buffer>,
    /// How much a buffer grows between reports.
    step: usize,
    sorter: &'s Sorter<'a>,
}

impl Writer<'_, '_> {
    /// No key may be a prefix of another.
    #[inline(always)]
    pub(crate) fn push(&mut self, item: Item<'_>) -> Result<()> {
        self.buffer.chunk.push(item);
        if self.buffer.chunk.memory() > self.buffer.reported + self.step { self.report() } else { Ok(()) }
    }

    #[cold]
    fn report(&mut self) -> Result<()> {
        let (Sorter { memory, used, lender, spill, .. }, size) = (self.sorter, self.buffer.chunk.memory());
        let growth = size - std::mem::replace(&mut self.buffer.reported, size);
        let limit = memory / 16 * 15 + lender.map_or(0, |pool| pool.idle_bytes() / 4 * 3);
        if used.fetch_add(growth, Ordering::Relaxed) + growth >= limit || size >= LARGEST_BUFFER {
            spill.add_run(&mut self.buffer.chunk)?;
            used.fetch_sub(std::mem::take(&mut self.buffer.reported), Ordering::Relaxed);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn every_budget_gives_each_key_once_in_order_and_keeping_wins() {
        let place =
            SpillPlace { storage: Default::default(), folder: std::env::temp_dir(), is_encrypted: true };
        let key = |number: u32| {
            [&[7; 300][..[0, 18, 300][number as usize % 3]], &(number * 7919 % 20_000).to_be_bytes()].concat()
        };
        let is_kept = |number: u32| number.is_multiple_of(7);
        let mut expected = BTreeMap::<Vec<u8>, bool>::new();
        (0..150_000).for_each(|number| *expected.entry(key(number)).or_default() |= is_kept(number));
        for memory in [4 << 10, 256 << 10, 64 << 20] {
            let sorter = Sorter::new(&place, memory);
            (0..150_000).into_par_iter().for_each(|number| {
                let key = key(number);
                let payload = if is_kept(number) { &key[..] } else { &[] };
                sorter.writer().push(Item { key: &key, is_kept: is_kept(number), payload }).unwrap();
            });
            let mut found = Vec::new();
            let visit = |chunk: &Chunk| {
                for item in (0..chunk.len()).map(|position| chunk.item(position)) {
                    assert_eq!(item.payload, if item.is_kept { item.key } else { &[] });
                    found.push((item.key.to_vec(), item.is_kept));
                }
                Ok(())
            };
            sorter.drain(visit).unwrap();
            assert!(found.into_iter().eq(expected.clone()), "with {memory} bytes");
        }
    }
}
