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
const THINNEST_SAMPLE: usize = 64;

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
    #[inline]
    fn segment(self) -> usize {
        self.segment_and_member as usize / LARGEST_GROUP
    }

    /// The position of its page in its group.
    #[inline]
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

impl<'a> Batch<'a> {
    pub(crate) fn new(segments: &'a [OpenSegment]) -> Self {
        Self { segments, bytes: segments.iter().map(|segment| segment.window.bytes()).collect() }
    }

    fn count(&self, shard: usize) -> usize {
        self.segments.iter().map(|segment| segment.runs(shard).len()).sum()
    }

    /// About how many pages of each tablespace have records.
    pub(crate) fn estimate_pages(&self) -> HashMap<SpaceId, u64> {
        let total: usize = (0..SHARDS).map(|shard| self.count(shard)).sum();
        let stride = (total / SAMPLED_RUNS).clamp(1, THINNEST_SAMPLE) as u32;
        let limit = u32::MAX / stride;
        let sample = |segment: &'a OpenSegment| {
            let pages = (0..SHARDS).flat_map(|shard| segment.runs(shard)).map(|(page, _)| page);
            pages.filter(|page| page.number.0.wrapping_mul(0x9E37_79B9) <= limit)
        };
        let add = |mut pages: HashSet<PageId>, segment| {
            sample(segment).for_each(|page| _ = pages.insert(page));
            pages
        };
        let parts: Vec<_> = self.segments.par_iter().fold(HashSet::new, add).collect();
        let mut counts = HashMap::new();
        for page in parts.into_iter().flatten().collect::<HashSet<_>>() {
            *counts.entry(page.space).or_default() += u64::from(stride);
        }
        counts
    }

    /// The runs of `shard`, each with its page and its segment. They lie all over memory, so this loop does
    /// nothing else: many of its loads are then under way at once.
    fn gather(&self, shard: usize) -> Vec<(PageId, u32, Place)> {
        let mut all = Vec::with_capacity(self.count(shard));
        for (segments, first) in self.segments.chunks(SEGMENTS_TOGETHER).zip((0..).step_by(SEGMENTS_TOGETHER))
        {
            segments.iter().for_each(|segment| segment.prefetch(shard));
            for (segment, index) in segments.iter().zip(first..) {
                all.extend(segment.runs(shard).map(|(id, place)| (id, index, place)));
            }
        }
        all
    }

    /// The pages of `shard` as they turn up, and the runs that count, each with the position of its page.
    fn number_pages(
        &self,
        shard: usize,
        floor: impl Fn(PageId) -> Lsn,
    ) -> (Vec<Member>, Vec<(u32, u32, Place)>) {
        let (mut numbers, mut members, mut recent) =
            (HashMap::new(), Vec::<Member>::new(), [u32::MAX; RECENT_PAGES]);
        let number = |(id, segment, place): (PageId, u32, Place)| {
            let number = &mut recent[id.number.0.wrapping_add(id.space.0 << 6) as usize % RECENT_PAGES];
            if members.get(*number as usize).is_none_or(|member| member.id != id) {
                *number = *numbers.entry(id).or_insert_with(|| {
                    members.push(Member { id, first: Lsn::MAX, floor: floor(id), runs: 0 });
                    members.len() as u32 - 1
                });
            }
            let start = self.segments[segment as usize].window.start() + place.offset() as u64;
            let member = Some(&mut members[*number as usize]).filter(|member| start >= member.floor)?;
            (member.first, member.runs) = (member.first.min(start), member.runs + 1);
            Some((*number, segment, place))
        };
        let runs = self.gather(shard).into_iter().filter_map(number).collect();
        (members, runs)
    }

    /// Divides the pages of `shard` into groups of `size`, and leaves out each page's runs before its `floor`.
    pub(crate) fn group(&self, shard: usize, size: usize, floor: impl Fn(PageId) -> Lsn) -> Vec<Group> {
        let (members, runs) = self.number_pages(shard, floor);
        let mut order: Vec<_> = (0..members.len()).filter(|number| members[*number].runs > 0).collect();
        order.sort_unstable_by_key(|number| members[*number].id);
        let (mut homes, mut groups) = (vec![(0, 0); members.len()], Vec::new());
        for numbers in order.chunks(size) {
            numbers.iter().zip(0..).for_each(|(number, position)| homes[*number] = (groups.len(), position));
            let members: Vec<_> = numbers.iter().map(|number| members[*number]).collect();
            groups.push(Group {
                runs: Vec::with_capacity(members.iter().map(|member| member.runs).sum()),
                members,
            });
        }
        for (number, segment, place) in runs {
            let (group, position) = homes[number as usize];
            groups[group]
                .runs
                .push(Run { segment_and_member: segment * LARGEST_GROUP as u32 + position, place });
        }
        groups
    }

    /// The bytes go on beyond the run.
    #[inline]
    pub(crate) fn records(&self, run: Run) -> &[u8] {
        &self.bytes[run.segment()][run.place.offset()..]
    }

    /// Each run would otherwise wait for memory.
    #[inline]
    pub(crate) fn prefetch(&self, run: Run) {
        let (bytes, offset) = (self.bytes[run.segment()], run.place.offset());
        // The same line twice costs less than a branch that cannot be foreseen.
        let last = 64 * run.place.cache_lines() + 40;
        [0, 64, 128, 192].into_iter().for_each(|distance| prefetch(bytes, offset + distance.min(last)));
    }

    pub(crate) fn start(&self, run: Run) -> Lsn {
        self.segments[run.segment()].window.start() + run.place.offset() as u64
    }

    /// The end of its mini-transaction, which becomes the page's LSN.
    pub(crate) fn end(&self, run: Run) -> Lsn {
        self.segments[run.segment()].window.end_after(run.place.offset())
    }

    /// Whether a page at `lsn` has had this run. Mostly that shows without a look at the log.
    #[inline]
    pub(crate) fn is_within(&self, run: Run, lsn: Lsn) -> bool {
        let window = &self.segments[run.segment()].window;
        self.start(run) < lsn && (window.start() + window.bytes().len() as u64 <= lsn || self.end(run) <= lsn)
    }
}
