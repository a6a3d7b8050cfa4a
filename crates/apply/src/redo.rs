//! Driving the batches, and deciding which records a page gets.

use hashbrown::HashSet;
use parking_lot::Mutex;
use rayon::prelude::*;
use recover_buffer_pool::{BufferPool, Page, Taken};
use recover_datadir::FinalPages;
use recover_format::page::PageHeader;
use recover_format::{Lsn, PageId};
use recover_log::{SHARDS, Segment, Survey, with_open_segments};

use crate::batch::{Batch, Group, LARGEST_GROUP, MOST_SEGMENTS, Member, Run};
use crate::effect::apply_run;

/// How many bytes of pages a thread works on at once, if they are a small part of the memory.
const GROUP_BYTES: usize = 1 << 20;
/// All threads together take at most this part of the memory for pages.
const GROUP_SHARE: usize = 32;
const SMALLEST_GROUP: usize = 4;
/// How many runs are announced to the processor at once.
const PREFETCH_BURST: usize = 32;

/// Why redo stopped. What it has staged by then must not be published.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The log could not be read again.
    #[error(transparent)]
    Log(#[from] recover_log::Error),
    /// A page could not be read or staged, or a record does not fit it.
    #[error(transparent)]
    Tablespace(#[from] recover_tablespace::Error),
}

/// How much redo has done.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    /// Those that were applied. The ones that a page had already are not counted.
    pub records: u64,
    /// A page that several batches change counts once.
    pub pages: u64,
    /// In how many parts the log was taken, to fit the memory.
    pub batches: u64,
}

/// Applies the log that `survey` found on the current thread pool, in batches of `memory` bytes. `progress`
/// gets counts of log bytes done.
///
/// Pages are staged as soon as a batch is done with them, so that all the memory is for the log: fewer
/// batches gain more than a cache of pages does.
pub fn redo(
    pool: &BufferPool<'_>,
    survey: &Survey,
    memory: usize,
    progress: &(dyn Fn(u64) + Sync),
) -> Result<Totals, Error> {
    let changed: Vec<_> = (0..SHARDS).map(|_| Mutex::default()).collect();
    let batches = divide(&survey.segments, memory);
    let spaces = pool.spaces();
    let mut totals = Totals::default();
    let group_bytes = GROUP_BYTES.min(memory / GROUP_SHARE / rayon::current_num_threads());
    let group_size = (group_bytes / spaces.page_size().bytes()).clamp(SMALLEST_GROUP, LARGEST_GROUP);
    for (position, segments) in batches.iter().enumerate() {
        let length: u64 = segments.iter().map(|segment| segment.range.end - segment.range.start).sum();
        let _span = tracing::debug_span!("batch", number = position + 1, of = batches.len(), bytes = length)
            .entered();
        spaces.expect_final(match batches.len() {
            1 => FinalPages::All,
            count if position + 1 == count => FinalPages::New,
            _ => FinalPages::None,
        });
        let applied = with_open_segments(segments, |open| {
            let batch = Batch::new(open);
            Applier { pool, survey, batch: &batch, changed: &changed, group_size }.apply(length, progress)
        })?;
        totals.records += applied?;
        totals.batches += 1;
    }
    totals.pages = changed.iter().map(|pages| pages.lock().len() as u64).sum();
    Ok(totals)
}

/// The first batch is full because the survey has indexed it, and the last because the device works beside it.
fn divide(segments: &[Segment], memory: usize) -> Vec<&[Segment]> {
    let (first, mut rest) = segments.split_at(count_fitting(segments.iter(), memory).min(segments.len()));
    let mut batches = Vec::new();
    while !rest.is_empty() {
        let (earlier, last) = rest.split_at(rest.len() - count_fitting(rest.iter().rev(), memory));
        batches.push(last);
        rest = earlier;
    }
    if !first.is_empty() {
        batches.push(first);
    }
    batches.reverse();
    batches
}

/// As many segments as fit `memory`, and one at least.
fn count_fitting<'s>(segments: impl Iterator<Item = &'s Segment>, mut memory: usize) -> usize {
    let mut count = 0;
    for segment in segments {
        if segment.weight > memory {
            break;
        }
        memory -= segment.weight;
        count += 1;
    }
    count.clamp(1, MOST_SEGMENTS)
}

struct Applier<'a> {
    pool: &'a BufferPool<'a>,
    survey: &'a Survey,
    batch: &'a Batch<'a>,
    /// By shard, the pages that have had a record applied.
    changed: &'a [Mutex<HashSet<PageId>>],
    group_size: usize,
}

/// A page while its group is applied.
struct Target {
    id: PageId,
    page: Page,
    /// The part of `page` that its tablespace uses.
    size: usize,
    /// Whether it came from the cache with changes that are not staged.
    is_dirty: bool,
    applied_up_to: Lsn,
    last: Option<Run>,
}

impl Applier<'_> {
    /// Returns how many records were applied. `progress` gets `length` in parts.
    fn apply(&self, length: u64, progress: &(dyn Fn(u64) + Sync)) -> Result<u64, recover_tablespace::Error> {
        let first_pages = self.apply_shard(0)?;
        let mut expected: Vec<_> = self.batch.estimate_pages().into_iter().collect();
        expected.sort_unstable();
        for (space, pages) in expected {
            self.pool.spaces().expect_changes(space, pages)?;
        }
        let share = length / SHARDS as u64;
        progress(length - share * (SHARDS as u64 - 1));
        let shards = (1..SHARDS).into_par_iter().with_max_len(1);
        let counts = shards.map(|shard| self.apply_shard(shard).inspect(|_| progress(share)));
        Ok(first_pages + counts.try_reduce(|| 0, |left, right| Ok(left + right))?)
    }

    fn apply_shard(&self, shard: usize) -> Result<u64, recover_tablespace::Error> {
        let batch = self.batch;
        let mut changed = self.changed[shard].lock();
        let mut records = 0;
        for Group { members, mut runs } in batch.group(shard, self.group_size, |id| self.floor(id)) {
            let mut targets = self.load(&members)?;
            if members.iter().zip(&targets).any(|(member, target)| member.first < target.applied_up_to) {
                runs.retain(|run| !batch.is_within(*run, targets[run.member()].applied_up_to));
            }
            records += self.apply_runs(&runs, &mut targets)?;
            let mut done = Vec::new();
            for Target { id, mut page, is_dirty, last, .. } in targets {
                if let Some(last) = last {
                    PageHeader(&mut page[..]).set_lsn(batch.end(last));
                    changed.insert(id);
                }
                if last.is_some() || is_dirty {
                    done.push((id, page));
                }
            }
            self.pool.put_through(done)?;
        }
        Ok(records)
    }

    /// Drops what was logged before the page was last initialised, freed or cut off, anywhere in the
    /// log: the server may never have written the page that those records were for.
    fn floor(&self, id: PageId) -> Lsn {
        let survey = self.survey;
        let reset = survey.resets.get(&id).map(|reset| reset.lsn);
        let trim = survey.trims.iter().rfind(|trim| trim.end <= survey.reached && trim.voids(id));
        let of_page = reset.max(trim.map(|trim| trim.lsn)).unwrap_or_default();
        of_page.max(self.pool.spaces().void_before(id.space))
    }

    fn load(&self, members: &[Member]) -> Result<Vec<Target>, recover_tablespace::Error> {
        // Then what its file holds does not matter.
        let starts_afresh = |member: &Member| {
            self.survey.resets.get(&member.id).is_some_and(|reset| reset.lsn == member.first)
        };
        let wanted: Vec<_> =
            members.iter().filter(|member| !starts_afresh(member)).map(|member| member.id).collect();
        let mut loaded = self.pool.take_many(&wanted)?.into_iter();
        let target = |member: &Member| {
            let existing = if starts_afresh(member) { None } else { loaded.next() };
            let applied_up_to = existing.as_ref().map_or(Lsn(0), |taken| PageHeader(&taken.page[..]).lsn());
            let Taken { page, is_dirty } =
                existing.unwrap_or_else(|| Taken { page: self.pool.scratch(), is_dirty: false });
            let id = member.id;
            let space = self.pool.spaces().space(id.space)?;
            // Page 0 may be the one that is about to tell the size.
            let size = if id.number.0 == 0 { page.len() } else { space.flags()?.physical_size() };
            Ok(Target { id, page, size, is_dirty, applied_up_to, last: None })
        };
        members.iter().map(target).collect()
    }

    fn apply_runs(&self, runs: &[Run], targets: &mut [Target]) -> Result<u64, recover_tablespace::Error> {
        let batch = self.batch;
        let mut records = 0;
        // In bursts, because the processor then looks their addresses up side by side.
        let mut bursts = runs.chunks(PREFETCH_BURST);
        let mut prefetch_burst = || {
            for run in bursts.next().unwrap_or_default() {
                batch.prefetch(*run);
            }
        };
        prefetch_burst();
        for (position, run) in runs.iter().enumerate() {
            if position % PREFETCH_BURST == 0 {
                prefetch_burst();
            }
            let Target { id, page, size, last, .. } = &mut targets[run.member()];
            *last = Some(*run);
            records += apply_run(*id, &mut page[..*size], batch.records(*run)).map_err(|problem| {
                let lsn = batch.start(*run);
                self.pool
                    .damaged(*id, format_args!("the redo record at LSN {lsn} does not fit it: {problem}"))
            })?;
        }
        Ok(records)
    }
}
