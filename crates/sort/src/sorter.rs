//! The threads' buffers, and the budget that they share.

use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::{Mutex, MutexGuard};
use rayon::prelude::*;
use recover_storage::FileError;

use crate::chunk::Chunk;
use crate::item::Item;
use crate::order::Threads;
use crate::slice::Slice;
use crate::spill::{Spill, SpillPlace};

/// Offsets into a buffer have 32 bits.
const LARGEST_BUFFER: usize = 2 << 30;
/// How often a thread reports while it fills its share of the budget. All that is unreported is then at most
/// one such part of the budget, which is kept free for it.
const REPORTS: usize = 16;

/// Aligned so that two threads never write one cache line.
#[derive(Default)]
#[repr(align(128))]
struct Buffer {
    chunk: Chunk,
    /// The bytes of `chunk` that [`Sorter::used`] includes.
    reported: usize,
}

/// Collects items from the threads of one rayon pool, and gives them back in order.
pub struct Sorter<'a> {
    buffers: Vec<Mutex<Buffer>>,
    memory: usize,
    /// By all buffers, but for what each has taken since it last reported.
    used: AtomicUsize,
    loan: &'a (dyn Fn() -> usize + Sync),
    spill: Spill<'a>,
}

impl<'a> Sorter<'a> {
    /// A sorter for the current thread pool, with a budget of `memory` bytes. It makes no file until that is
    /// used up.
    pub fn new(place: &'a SpillPlace, memory: usize) -> Self {
        let buffers = (0..rayon::current_num_threads()).map(|_| Mutex::default()).collect();
        Self { buffers, memory, used: AtomicUsize::new(0), loan: &|| 0, spill: Spill::new(place) }
    }

    /// Lets the buffers exceed the budget by as many bytes as `loan` says at the time.
    pub fn borrowing(self, loan: &'a (dyn Fn() -> usize + Sync)) -> Self {
        Self { loan, ..self }
    }

    /// This thread's buffer. Nothing that uses the thread pool may run while it is held.
    pub fn writer(&self) -> Writer<'_, 'a> {
        let buffer = self.buffers[rayon::current_thread_index().unwrap_or(0) % self.buffers.len()].lock();
        let share = (self.memory / self.buffers.len()).min(LARGEST_BUFFER);
        Writer { buffer, step: share / REPORTS, sorter: self }
    }

    /// Hands everything to `visit` in ascending order: at once if nothing was spilled, and otherwise in as many
    /// slices as the budget requires.
    pub fn drain<E: From<FileError>>(
        self,
        mut visit: impl FnMut(Slice<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        let buffers: Vec<_> = self.buffers.into_iter().map(|buffer| buffer.into_inner().chunk).collect();
        if self.spill.is_empty() {
            let mut all = Chunk::join(buffers);
            all.sort(Threads::All);
            return if all.is_empty() { Ok(()) } else { visit(all.slice()) };
        }
        buffers.into_par_iter().try_for_each(|mut buffer| self.spill.add_run(&mut buffer))?;
        let for_reading_runs = self.memory / 4;
        let for_slice = (self.memory * 3 / 4).min(LARGEST_BUFFER);
        let mut chunk = Chunk::default();
        self.spill.merge::<E>(for_reading_runs, |item| {
            chunk.push(item);
            if chunk.memory() >= for_slice {
                visit(chunk.slice())?;
                chunk.clear();
            }
            Ok(())
        })?;
        if chunk.is_empty() { Ok(()) } else { visit(chunk.slice()) }
    }
}

/// One thread's hold on its buffer in a [`Sorter`].
pub struct Writer<'s, 'a> {
    buffer: MutexGuard<'s, Buffer>,
    /// How much a buffer grows between reports.
    step: usize,
    sorter: &'s Sorter<'a>,
}

impl Writer<'_, '_> {
    /// Copies `item`. Fails only if the buffer has to be spilled and cannot be.
    pub fn push(&mut self, item: Item<'_>) -> Result<(), FileError> {
        self.buffer.chunk.push(item);
        if self.buffer.chunk.memory() > self.buffer.reported + self.step { self.report() } else { Ok(()) }
    }

    /// Counts what the buffer has grown by, and spills it if the budget is used up.
    #[cold]
    fn report(&mut self) -> Result<(), FileError> {
        let Sorter { memory, used, loan, spill, .. } = self.sorter;
        let size = self.buffer.chunk.memory();
        let growth = size - self.buffer.reported;
        self.buffer.reported = size;
        let limit = memory / REPORTS * (REPORTS - 1) + loan();
        if used.fetch_add(growth, Ordering::Relaxed) + growth >= limit || size >= LARGEST_BUFFER {
            spill.add_run(&mut self.buffer.chunk)?;
            used.fetch_sub(size, Ordering::Relaxed);
            self.buffer.reported = 0;
        }
        Ok(())
    }
}
