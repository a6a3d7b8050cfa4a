//! The `(space, page) → records` hash of one batch.
//!
//! Each segment of log is indexed on its own into references, ordered by shard. Each shard then
//! gathers its references from all segments and groups them by page. Neither step has a serial part.

use std::ops::Range;

use hashbrown::HashMap;
use recover_format::{Lsn, PageId};
use recover_log::{Error, Item, RunKind, Segment, Window, parse_mmap};

/// Shard 0 holds the first page of every tablespace, which says how the others are stored.
pub(crate) const SHARDS: usize = 128;

/// A run of records for one page, as offsets into its segment.
#[derive(Clone, Copy)]
struct Reference {
    page: PageId,
    start: u32,
    /// The end of its mini-transaction.
    end: u32,
}

fn shard_of(page: PageId) -> usize {
    if page.number.0 == 0 { 0 } else { 1 + page.shard(SHARDS - 1) }
}

pub(crate) struct IndexedSegment {
    window: Window,
    references: Vec<Reference>,
    /// Where each shard's references start, and where the last one's end.
    shard_starts: [u32; SHARDS + 1],
}

impl IndexedSegment {
    pub(crate) fn new(segment: &Segment) -> Result<Self, Error> {
        let start = segment.range.start;
        let length = segment.range.end - start;
        let window = segment.log.plain_window(segment.range.clone())?;
        let mut found = Vec::with_capacity(length as usize / 48);
        let mut shard_starts = [0; SHARDS + 1];
        for mini_transaction in parse_mmap(&window).verified_before() {
            for item in mini_transaction.items() {
                let malformed = |problem| Error::Malformed {
                    path: segment.log.path().to_owned(),
                    lsn: mini_transaction.start,
                    problem,
                };
                if let Item::Run { page, kind: RunKind::Change | RunKind::Initialise, lsn, .. } =
                    item.map_err(malformed)?
                {
                    shard_starts[shard_of(page) + 1] += 1;
                    found.push(Reference {
                        page,
                        start: (lsn - start) as u32,
                        end: (mini_transaction.end - start) as u32,
                    });
                }
            }
        }
        (1..=SHARDS).for_each(|shard| shard_starts[shard] += shard_starts[shard - 1]);
        let (mut references, mut next) = (found.clone(), shard_starts);
        for reference in found {
            let place = &mut next[shard_of(reference.page)];
            references[*place as usize] = reference;
            *place += 1;
        }
        Ok(Self { window, references, shard_starts })
    }

    pub(crate) fn memory(&self) -> usize {
        self.window.bytes().len() + size_of_val(&self.references[..])
    }

    fn shard(&self, shard: usize) -> &[Reference] {
        &self.references[self.shard_starts[shard] as usize..self.shard_starts[shard + 1] as usize]
    }
}

/// A run of records, found through its reference.
#[derive(Clone, Copy)]
pub(crate) struct Run<'a> {
    pub lsn: Lsn,
    /// The end of its mini-transaction, which becomes the page's LSN.
    pub end: Lsn,
    pub records: &'a [u8],
}

#[derive(Clone, Copy, Default)]
pub(crate) struct RunIndex {
    segment: u32,
    start: u32,
    end: u32,
}

#[derive(Default)]
pub(crate) struct Batch {
    pub segments: Vec<IndexedSegment>,
}

/// The pages of one shard in file order, each with its part of `runs` in log order.
pub(crate) struct PageRuns {
    pub pages: Vec<(PageId, Range<usize>)>,
    pub runs: Vec<RunIndex>,
}

impl Batch {
    pub(crate) fn group(&self, shard: usize) -> PageRuns {
        // Pages are numbered as they turn up, so that each reference is hashed only once.
        let (mut numbers, mut next) = (HashMap::<PageId, u32>::new(), Vec::<usize>::new());
        let total = self.segments.iter().map(|segment| segment.shard(shard).len()).sum();
        let mut owners = Vec::with_capacity(total);
        for reference in self.segments.iter().flat_map(|segment| segment.shard(shard)) {
            let number = *numbers.entry(reference.page).or_insert_with(|| {
                next.push(0);
                next.len() as u32 - 1
            });
            next[number as usize] += 1;
            owners.push(number);
        }
        let mut numbers: Vec<_> = numbers.into_iter().collect();
        numbers.sort_unstable();
        let (mut pages, mut end) = (Vec::with_capacity(numbers.len()), 0);
        for (page, number) in numbers {
            let start = end;
            end += std::mem::replace(&mut next[number as usize], start);
            pages.push((page, start..end));
        }
        let (mut runs, mut owners) = (vec![RunIndex::default(); total], owners.into_iter());
        for (index, segment) in self.segments.iter().enumerate() {
            for (reference, owner) in segment.shard(shard).iter().zip(&mut owners) {
                let position = &mut next[owner as usize];
                runs[*position] =
                    RunIndex { segment: index as u32, start: reference.start, end: reference.end };
                *position += 1;
            }
        }
        PageRuns { pages, runs }
    }

    #[inline]
    pub(crate) fn run(&self, index: RunIndex) -> Run<'_> {
        let window = &self.segments[index.segment as usize].window;
        Run {
            lsn: window.start() + u64::from(index.start),
            end: window.start() + u64::from(index.end),
            records: &window.bytes()[index.start as usize..index.end as usize],
        }
    }

    /// The bytes of log that the batch covers.
    pub(crate) fn length(&self) -> u64 {
        self.segments.iter().map(|segment| segment.window.bytes().len() as u64).sum()
    }
}
