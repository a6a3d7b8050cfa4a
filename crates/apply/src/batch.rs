//! The `(space, page) → records` hash of one batch.
//!
//! Each segment of log has its references ordered by shard. A shard gathers its own from all segments and
//! groups them by page, so no step has a serial part.

use hashbrown::{HashMap, HashSet};
use rayon::prelude::*;
use recover_format::{Lsn, PageId, SpaceId, prefetch};
use recover_log::{OpenSegment, Place, SHARDS};

/// How many runs are enough to estimate the number of pages from.
const SAMPLED_RUNS: usize = 1 << 18;
/// One page in so many is sampled at least.
const THINNEST_SAMPLE: usize = 64;
/// Multiplying by this spreads neighbouring page numbers evenly.
const GOLDEN_RATIO: u32 = 0x9E37_79B9;

const CACHE_LINE: usize = 64;
/// A guess at how many bytes a run has beyond its whole cache lines.
const USUAL_REMAINDER: usize = 40;
/// How many segments are announced to the processor at once.
const SEGMENTS_TOGETHER: usize = 8;
/// How many pages are remembered in front of the hash.
const RECENT_PAGES: usize = 1024;
/// A [`Run`] has 24 bits for its segment, and 8 for its page.
pub(crate) const MOST_SEGMENTS: usize = 1 << 24;
pub(crate) const LARGEST_GROUP: usize = 1 << 8;

/// Consecutive records for one page.
#[derive(Clone, Copy, Default)]
pub(crate) struct Run {
    segment_and_member: u32,
    place: Place,
}

impl Run {
    fn segment(self) -> usize {
        self.segment_and_member as usize / LARGEST_GROUP
    }

    /// The position of its page in its group.
    pub(crate) fn member(self) -> usize {
        self.segment_and_member as usize % LARGEST_GROUP
    }
}

pub(crate) struct Batch<'a> {
    segments: &'a [OpenSegment],
    /// Of each segment. Every run needs this, so it is kept dense.
    bytes: Vec<&'a [u8]>,
}

/// A page that has records.
#[derive(Clone, Copy)]
pub(crate) struct Member {
    pub id: PageId,
    /// Where its first run starts.
    pub first: Lsn,
    /// Runs before this do not count.
    floor: Lsn,
    runs: usize,
}

/// Neighbouring pages in file order, and their runs in log order.
///
/// One page's runs lie so far apart that looking up their addresses costs the processor more than applying
/// them. Those of a group lie closer, and its pages still fit the processor's cache.
pub(crate) struct Group {
    pub members: Vec<Member>,
    pub runs: Vec<Run>,
}

/// A run as its segment lists it.
struct GatheredRun {
    page: PageId,
    segment: u32,
    place: Place,
}

/// A run that counts.
struct NumberedRun {
    /// The position of its page in [`Numbering::members`].
    page: u32,
    segment: u32,
    place: Place,
}

/// Where a page has gone among the groups.
#[derive(Clone, Copy, Default)]
struct Home {
    group: usize,
    member: u32,
}

/// Numbers the pages of a shard as they turn up.
struct Numbering {
    members: Vec<Member>,
    numbers: HashMap<PageId, u32>,
    /// Guesses that spare most look-ups in `numbers`.
    recent: [u32; RECENT_PAGES],
}

impl Numbering {
    fn new() -> Self {
        Self { members: Vec::new(), numbers: HashMap::new(), recent: [u32::MAX; RECENT_PAGES] }
    }

    /// Counts a run that starts at `start`, unless that is before its page's `floor`.
    fn add(&mut self, run: GatheredRun, start: Lsn, floor: impl Fn(PageId) -> Lsn) -> Option<NumberedRun> {
        let GatheredRun { page: id, segment, place } = run;
        let number = &mut self.recent[id.number.0.wrapping_add(id.space.0 << 6) as usize % RECENT_PAGES];
        if self.members.get(*number as usize).is_none_or(|member| member.id != id) {
            *number = *self.numbers.entry(id).or_insert_with(|| {
                self.members.push(Member { id, first: Lsn::MAX, floor: floor(id), runs: 0 });
                self.members.len() as u32 - 1
            });
        }
        let member = &mut self.members[*number as usize];
        if start < member.floor {
            return None;
        }
        member.first = member.first.min(start);
        member.runs += 1;
        Some(NumberedRun { page: *number, segment, place })
    }
}

impl<'a> Batch<'a> {
    pub(crate) fn new(segments: &'a [OpenSegment]) -> Self {
        Self { segments, bytes: segments.iter().map(OpenSegment::bytes).collect() }
    }

    fn count(&self, shard: usize) -> usize {
        self.segments.iter().map(|segment| segment.runs(shard).len()).sum()
    }

    /// About how many pages of each tablespace have records.
    pub(crate) fn estimate_pages(&self) -> HashMap<SpaceId, u64> {
        let total: usize = (0..SHARDS).map(|shard| self.count(shard)).sum();
        let stride = (total / SAMPLED_RUNS).clamp(1, THINNEST_SAMPLE) as u32;
        let limit = u32::MAX / stride;
        let add = |mut pages: HashSet<PageId>, segment: &OpenSegment| {
            for shard in 0..SHARDS {
                for (page, _) in segment.runs(shard) {
                    if page.number.0.wrapping_mul(GOLDEN_RATIO) <= limit {
                        pages.insert(page);
                    }
                }
            }
            pages
        };
        let parts: Vec<_> = self.segments.par_iter().fold(HashSet::new, add).collect();
        let mut counts = HashMap::new();
        for page in parts.into_iter().flatten().collect::<HashSet<_>>() {
            *counts.entry(page.space).or_default() += u64::from(stride);
        }
        counts
    }

    /// The runs of `shard`. They lie all over memory, so this loop does
    /// nothing else: many of its loads are then under way at once.
    fn gather(&self, shard: usize) -> Vec<GatheredRun> {
        let mut all = Vec::with_capacity(self.count(shard));
        for (segments, first) in self.segments.chunks(SEGMENTS_TOGETHER).zip((0..).step_by(SEGMENTS_TOGETHER))
        {
            for segment in segments {
                segment.prefetch(shard);
            }
            for (segment, index) in segments.iter().zip(first..) {
                all.extend(segment.runs(shard).map(|(page, place)| GatheredRun {
                    page,
                    segment: index,
                    place,
                }));
            }
        }
        all
    }

    /// Divides the pages of `shard` into groups of `size`, and leaves out each page's runs before its `floor`.
    pub(crate) fn group(&self, shard: usize, size: usize, floor: impl Fn(PageId) -> Lsn) -> Vec<Group> {
        let mut numbering = Numbering::new();
        let number = |run: GatheredRun| {
            let start = self.segments[run.segment as usize].start_of(run.place);
            numbering.add(run, start, &floor)
        };
        // Collecting like this uses the same memory again.
        let runs: Vec<_> = self.gather(shard).into_iter().filter_map(number).collect();
        let members = numbering.members;

        let mut order: Vec<_> = (0..members.len()).filter(|number| members[*number].runs > 0).collect();
        order.sort_unstable_by_key(|number| members[*number].id);
        let mut homes = vec![Home::default(); members.len()];
        let mut groups = Vec::new();
        for numbers in order.chunks(size) {
            for (number, member) in numbers.iter().zip(0..) {
                homes[*number] = Home { group: groups.len(), member };
            }
            let members: Vec<_> = numbers.iter().map(|number| members[*number]).collect();
            groups.push(Group {
                runs: Vec::with_capacity(members.iter().map(|member| member.runs).sum()),
                members,
            });
        }
        for NumberedRun { page, segment, place } in runs {
            let Home { group, member } = homes[page as usize];
            groups[group]
                .runs
                .push(Run { segment_and_member: segment * LARGEST_GROUP as u32 + member, place });
        }
        groups
    }

    /// The bytes go on beyond the run.
    pub(crate) fn records(&self, run: Run) -> &[u8] {
        &self.bytes[run.segment()][run.place.offset()..]
    }

    /// Each run would otherwise wait for memory.
    pub(crate) fn prefetch(&self, run: Run) {
        let bytes = self.bytes[run.segment()];
        // The same line twice costs less than a branch that cannot be foreseen.
        let last = CACHE_LINE * run.place.cache_lines() + USUAL_REMAINDER;
        for line in 0..4 {
            prefetch(bytes, run.place.offset() + last.min(line * CACHE_LINE));
        }
    }

    pub(crate) fn start(&self, run: Run) -> Lsn {
        self.segments[run.segment()].start_of(run.place)
    }

    /// The end of its mini-transaction, which becomes the page's LSN.
    pub(crate) fn end(&self, run: Run) -> Lsn {
        self.segments[run.segment()].end_of(run.place)
    }

    /// Whether a page at `lsn` has had this run. Mostly that shows without a look at the log.
    pub(crate) fn is_within(&self, run: Run, lsn: Lsn) -> bool {
        self.start(run) < lsn && (self.segments[run.segment()].end() <= lsn || self.end(run) <= lsn)
    }
}
