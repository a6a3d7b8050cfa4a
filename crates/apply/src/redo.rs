//! Driving the batches, and deciding which records a page gets.

use hashbrown::HashSet;
use parking_lot::Mutex;
use rayon::ThreadPool;
use rayon::prelude::*;
use recover_buffer_pool::{BufferPool, Page};
use recover_format::page::PageHeader;
use recover_format::{Lsn, PageId};
use recover_log::{Segment, Survey};

use crate::apply_run;
use crate::batch::{Batch, IndexedSegment, RunIndex, SHARDS};

/// How many bytes of pages a thread reads at once.
const READ_BYTES: usize = 256 << 10;
/// In multiples of the memory for batches.
const LONG_LOG: u64 = 4;
const PREFETCH_DISTANCE: usize = 12;
/// Most runs are no longer.
const PREFETCH_BYTES: usize = 256;
/// With this many runs, most of a page will be touched.
const MANY_RUNS: usize = 48;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Log(#[from] recover_log::Error),
    #[error(transparent)]
    Tablespace(#[from] recover_tablespace::Error),
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub records: u64,
    /// A page that several batches change counts once.
    pub pages: u64,
    pub batches: u64,
}

/// Applies the log that `survey` found, in batches that together take about `memory` bytes.
/// `progress` gets counts of log bytes done.
///
/// The work runs on `threads`; the calling thread, which must not be one of them, only hands it on.
pub fn redo(
    pool: &BufferPool<'_>,
    survey: &Survey,
    memory: usize,
    threads: &ThreadPool,
    progress: &dyn Fn(u64),
) -> Result<Totals, Error> {
    // With no room in the channel, two batches exist at most: one being indexed, one being applied.
    let (sender, receiver) = crossbeam_channel::bounded(0);
    // Each batch may read and write every page again. If there are many, halving their number gains more.
    let length: u64 = survey.segments.iter().map(|segment| segment.range.end - segment.range.start).sum();
    let overlaps = length / LONG_LOG <= memory as u64;
    std::thread::scope(|scope| {
        scope.spawn(move || {
            let mut segments = &survey.segments[..];
            while !segments.is_empty() {
                let batch = threads
                    .install(|| index_batch(&mut segments, if overlaps { memory / 2 } else { memory }));
                // An empty batch is taken only when the one before it is done.
                if sender.send(batch).is_err() || (!overlaps && sender.send(Ok(Batch::default())).is_err()) {
                    break;
                }
            }
        });
        let changed: Vec<_> = (0..SHARDS).map(|_| Mutex::default()).collect();
        let mut totals = Totals::default();
        for batch in receiver {
            let batch = batch?;
            if batch.segments.is_empty() {
                continue;
            }
            totals.records +=
                threads.install(|| Applier { pool, survey, batch: &batch, changed: &changed }.apply())?;
            totals.batches += 1;
            progress(batch.length());
        }
        totals.pages = changed.iter().map(|pages| pages.lock().len() as u64).sum();
        Ok(totals)
    })
}

/// Indexes segments from the front of `segments` until they take about `memory` bytes.
fn index_batch(segments: &mut &[Segment], memory: usize) -> Result<Batch, recover_log::Error> {
    let (mut batch, mut used) = (Batch::default(), 0);
    while let Some(first) = segments.first() {
        // References can outweigh the log they index, so a step takes only a part of what is left.
        let length = (first.range.end - first.range.start) as usize;
        let count = (memory.saturating_sub(used) / 3 / length.max(1)).min(64).min(segments.len());
        if count == 0 && used > 0 {
            break;
        }
        let step = segments.split_off(..count.max(1)).unwrap_or_default();
        let indexed = step.par_iter().map(IndexedSegment::new).collect::<Result<Vec<_>, _>>()?;
        used += indexed.iter().map(IndexedSegment::memory).sum::<usize>();
        batch.segments.extend(indexed);
    }
    Ok(batch)
}

struct Applier<'a> {
    pool: &'a BufferPool<'a>,
    survey: &'a Survey,
    batch: &'a Batch,
    /// By shard, the pages that have had a record applied.
    changed: &'a [Mutex<HashSet<PageId>>],
}

/// The records that count for one page in one batch.
struct Work<'a> {
    id: PageId,
    runs: &'a [RunIndex],
    /// The first of them initialises the page, so what its file holds does not matter.
    starts_afresh: bool,
}

impl Applier<'_> {
    /// Returns how many records were applied.
    fn apply(&self) -> Result<u64, recover_tablespace::Error> {
        let first_pages = self.apply_shard(0)?;
        let shards = (1..SHARDS).into_par_iter().with_max_len(1).map(|shard| self.apply_shard(shard));
        Ok(first_pages + shards.try_reduce(|| 0, |left, right| Ok(left + right))?)
    }

    fn apply_shard(&self, shard: usize) -> Result<u64, recover_tablespace::Error> {
        let grouped = self.batch.group(shard);
        let work: Vec<_> = grouped
            .pages
            .iter()
            .filter_map(|(id, range)| self.select(*id, &grouped.runs[range.clone()]))
            .collect();
        let mut changed = self.changed[shard].lock();
        let mut records = 0;
        for group in work.chunks(READ_BYTES / self.pool.spaces().page_size().bytes()) {
            let wanted: Vec<_> =
                group.iter().filter(|work| !work.starts_afresh).map(|work| work.id).collect();
            let mut loaded = self.pool.take_many(&wanted)?.into_iter();
            for work in group {
                let existing = if work.starts_afresh { None } else { loaded.next() };
                let (mut page, is_dirty) = existing.unwrap_or_else(|| (self.pool.scratch(), false));
                let applied = self.apply_page(work, &mut page)?;
                if applied > 0 {
                    changed.insert(work.id);
                }
                if applied > 0 || is_dirty {
                    self.pool.put(work.id, page)?;
                }
                records += applied;
            }
        }
        Ok(records)
    }

    /// Drops what was logged before the page was last initialised, freed or cut off, anywhere in the
    /// log: the server may never have written the page that those records were for.
    fn select<'r>(&self, id: PageId, runs: &'r [RunIndex]) -> Option<Work<'r>> {
        let survey = self.survey;
        let reset = survey.resets.get(&id).map(|reset| reset.lsn);
        let trimmed = survey
            .trims
            .iter()
            .rfind(|trim| trim.end <= survey.reached && trim.voids(id))
            .map(|trim| trim.lsn);
        let floor = reset.max(trimmed).unwrap_or_default();
        let runs = &runs[runs.partition_point(|run| self.batch.run(*run).lsn < floor)..];
        let starts_afresh = Some(self.batch.run(*runs.first()?).lsn) == reset;
        (!self.pool.spaces().is_dropped(id.space)).then_some(Work { id, runs, starts_afresh })
    }

    fn apply_page(&self, work: &Work<'_>, page: &mut Page) -> Result<u64, recover_tablespace::Error> {
        let (id, space) = (work.id, self.pool.spaces().space(work.id.space)?);
        // Page 0 may be the one that is about to tell the size.
        let size = if id.number.0 == 0 { page.len() } else { space.flags()?.physical_size() };
        let applied_up_to = if work.starts_afresh { Lsn(0) } else { PageHeader(&page[..]).lsn() };
        let runs = &work.runs[work.runs.partition_point(|run| self.batch.run(*run).end <= applied_up_to)..];
        let mut records = 0;
        let prefetch_run = |run: &RunIndex| {
            let records = self.batch.run(*run).records;
            prefetch(&records[..records.len().min(PREFETCH_BYTES)]);
        };
        runs.iter().take(PREFETCH_DISTANCE).for_each(prefetch_run);
        if runs.len() >= MANY_RUNS {
            prefetch(page);
        }
        for (position, run) in runs.iter().enumerate() {
            if let Some(ahead) = runs.get(position + PREFETCH_DISTANCE) {
                prefetch_run(ahead);
            }
            let run = self.batch.run(*run);
            records += apply_run(id, &mut page[..size], run.records).map_err(|problem| {
                space.damaged(
                    id.number,
                    format_args!("the redo record at LSN {} does not fit it: {problem}", run.lsn),
                )
            })?;
        }
        if let Some(last) = runs.last() {
            PageHeader(&mut page[..]).set_lsn(self.batch.run(*last).end);
        }
        Ok(records)
    }
}

/// A page's records lie far apart in the log, so each would otherwise wait for memory.
#[inline]
fn prefetch(records: &[u8]) {
    #[cfg(target_arch = "x86_64")]
    for line in records.chunks(64).chain(records.rchunks(1).take(1)) {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        #[allow(unsafe_code)]
        // SAFETY: every x86-64 processor has this instruction, and it accesses nothing.
        unsafe {
            _mm_prefetch::<_MM_HINT_T0>(line.as_ptr().cast());
        }
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = records;
}
