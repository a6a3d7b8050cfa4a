//! Pieces of a log that can be read on their own, and where each page's records lie in them.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use recover_format::{Lsn, PageId, PageNumber, SpaceId, prefetch};

use crate::{Error, Item, Log, RunKind, Window, parse_mmap};

/// Shard 0 holds the first page of every tablespace, which says how the others are stored.
pub const SHARDS: usize = 256;
/// With the longest mini-transaction after it, an offset has 22 bits.
pub(crate) const LARGEST_CHUNK: u64 = 1 << 20;
const SPACE_SLOTS: usize = 256;

#[inline]
fn shard_of(page: PageId) -> usize {
    if page.number.0 == 0 { 0 } else { 1 + page.shard(SHARDS - 1) }
}

/// Where a run of records lies in its segment. It has 24 bits.
#[derive(Clone, Copy, Default)]
pub struct Place(u32);

impl Place {
    #[inline]
    fn new(offset: u64, length: usize) -> Self {
        Self((offset as u32) << 2 | (length / 64).min(3) as u32)
    }

    #[inline]
    pub fn offset(self) -> usize {
        (self.0 >> 2) as usize
    }

    /// How many times 64 bytes the run has, up to three.
    #[inline]
    pub fn cache_lines(self) -> usize {
        (self.0 & 3) as usize
    }
}

/// The runs of one segment, in log order.
#[derive(Default)]
pub(crate) struct Runs(pub Vec<(PageId, Place)>);

impl Runs {
    #[inline]
    pub(crate) fn push(&mut self, page: PageId, offset: u64, records: &[u8]) {
        self.0.push((page, Place::new(offset, records.len())));
    }
}

/// The runs of one segment, by shard, in 8 bytes each.
pub(crate) struct RunIndex {
    /// A page number, and a place above the low byte of the tablespace id.
    references: Vec<(PageNumber, u32)>,
    /// Where each shard's references start, and where the last one's end.
    shard_starts: Vec<u32>,
    /// By that low byte, or if that is not enough to tell them apart, for each reference.
    spaces: Vec<Option<SpaceId>>,
    is_by_reference: bool,
}

impl RunIndex {
    pub(crate) fn new(Runs(runs): &Runs) -> Self {
        let (mut shard_starts, mut spaces) = (vec![0; SHARDS + 1], vec![None; SPACE_SLOTS]);
        let mut is_by_reference = false;
        for (page, _) in runs {
            shard_starts[shard_of(*page) + 1] += 1;
            is_by_reference |=
                *spaces[page.space.0 as usize % SPACE_SLOTS].get_or_insert(page.space) != page.space;
        }
        (1..=SHARDS).for_each(|shard| shard_starts[shard] += shard_starts[shard - 1]);
        if is_by_reference {
            spaces = vec![None; runs.len()];
        }
        let (mut references, mut next) = (vec![Default::default(); runs.len()], shard_starts.clone());
        for (page, place) in runs {
            let position = &mut next[shard_of(*page)];
            references[*position as usize] = (page.number, place.0 << 8 | page.space.0 & 0xFF);
            if is_by_reference {
                spaces[*position as usize] = Some(page.space);
            }
            *position += 1;
        }
        Self { references, shard_starts, spaces, is_by_reference }
    }

    /// With repetitions.
    pub(crate) fn spaces(&self) -> impl Iterator<Item = SpaceId> {
        self.spaces.iter().flatten().copied()
    }

    pub(crate) fn memory(&self) -> usize {
        size_of_val(&self.references[..])
            + size_of_val(&self.spaces[..])
            + size_of_val(&self.shard_starts[..])
    }
}

/// What the survey has made anyway: the index, and the plain bytes of an encrypted log.
pub(crate) type Kept = (RunIndex, Option<Window>);

/// A verified stretch of log between two mini-transaction boundaries.
pub struct Segment {
    pub(crate) log: Arc<Log>,
    pub range: Range<Lsn>,
    /// The memory that it takes when it is open.
    pub weight: usize,
    pub(crate) kept: Mutex<Option<Kept>>,
}

impl Segment {
    pub fn open(&self) -> Result<OpenSegment, Error> {
        let (index, window) = self.kept.lock().take().unzip();
        let window = window.flatten().map_or_else(|| self.log.plain_window(self.range.clone()), Ok)?;
        Ok(OpenSegment { index: index.map_or_else(|| self.index(&window), Ok)?, window })
    }

    fn index(&self, window: &Window) -> Result<RunIndex, Error> {
        let mut runs = Runs(Vec::with_capacity(window.bytes().len() / 48));
        for mini_transaction in parse_mmap(window).verified_before() {
            let lsn = mini_transaction.start;
            let malformed = |problem| Error::Malformed { path: self.log.path_at(lsn), lsn, problem };
            for item in mini_transaction.items() {
                if let Item::Run { page, kind: RunKind::Change | RunKind::Initialise, lsn, records } =
                    item.map_err(malformed)?
                {
                    runs.push(page, lsn - self.range.start, records);
                }
            }
        }
        Ok(RunIndex::new(&runs))
    }
}

/// A segment in memory.
pub struct OpenSegment {
    pub window: Window,
    index: RunIndex,
}

impl OpenSegment {
    /// Announces a call of [`Self::runs`].
    #[inline]
    pub fn prefetch(&self, shard: usize) {
        let start = self.index.shard_starts[shard] as usize;
        (0..4).for_each(|line| prefetch(&self.index.references, start + 8 * line));
        prefetch(&self.index.spaces, 0);
    }

    /// The runs that change or initialise the pages of `shard`, in log order.
    #[inline]
    pub fn runs(&self, shard: usize) -> impl ExactSizeIterator<Item = (PageId, Place)> {
        let RunIndex { references, shard_starts, spaces, is_by_reference } = &self.index;
        let range = shard_starts[shard] as usize..shard_starts[shard + 1] as usize;
        references[range.clone()].iter().zip(range).map(move |((number, rest), position)| {
            let space = spaces[if *is_by_reference { position } else { *rest as usize % SPACE_SLOTS }];
            (space.unwrap_or_default().page(*number), Place(rest >> 8))
        })
    }
}
