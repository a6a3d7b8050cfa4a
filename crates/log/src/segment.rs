//! Pieces of a log that can be read on their own, and where each page's records lie in them.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use rayon::prelude::*;
use recover_format::{Lsn, PageId, PageNumber, SpaceId, prefetch};

use crate::error::Error;
use crate::log::Log;
use crate::mini_transaction::Item;
use crate::record::RunKind;
use crate::source::Fetch;
use crate::window::Window;

/// Into how many sets pages are divided, so that each can be redone on a thread of its own. Shard 0 holds the
/// first page of every tablespace, which says how the others are stored.
pub const SHARDS: usize = 256;
/// With the longest mini-transaction after it, an offset has 22 bits.
pub(crate) const LARGEST_CHUNK: u64 = 1 << 20;
/// How many tablespaces the low byte of their ids tells apart.
const SPACE_SLOTS: usize = 256;
const CACHE_LINE: usize = 64;
/// A guess at the mean size of a run, in bytes.
const USUAL_RUN: usize = 48;

fn shard_of(page: PageId) -> usize {
    if page.number.0 == 0 { 0 } else { 1 + page.shard(SHARDS - 1) }
}

/// Where a run of records lies in its segment. It has 24 bits: 22 for the offset, and 2 for a rough size.
#[derive(Clone, Copy, Default)]
pub struct Place(u32);

impl Place {
    fn new(offset: usize, length: usize) -> Self {
        Self((offset as u32) << 2 | (length / CACHE_LINE).min(3) as u32)
    }

    /// Where the run starts in [`OpenSegment::bytes`].
    pub fn offset(self) -> usize {
        (self.0 >> 2) as usize
    }

    /// How many times 64 bytes the run has, up to three.
    pub fn cache_lines(self) -> usize {
        (self.0 & 3) as usize
    }
}

/// A run of records, by its page and its place.
struct PlacedRun {
    page: PageId,
    place: Place,
}

/// The runs of one segment, in log order.
#[derive(Default)]
pub(crate) struct Runs(Vec<PlacedRun>);

impl Runs {
    #[inline(always)]
    pub(crate) fn push(&mut self, page: PageId, offset: usize, records: &[u8]) {
        self.0.push(PlacedRun { page, place: Place::new(offset, records.len()) });
    }

    /// Keeps those that start within the first `length` bytes.
    pub(crate) fn keep_within(&mut self, length: usize) {
        self.0.truncate(self.0.partition_point(|run| run.place.offset() < length));
    }
}

#[derive(Clone, Copy, Default)]
struct Reference {
    number: PageNumber,
    /// The place, above the low byte of the tablespace id.
    place_and_space: u32,
}

/// The runs of one segment, by shard, in 8 bytes each.
pub(crate) struct RunIndex {
    references: Vec<Reference>,
    /// Where each shard's references start, and where the last one's end.
    shard_starts: Vec<u32>,
    /// By the low byte of their ids, or if that is not enough to tell them apart, for each reference.
    spaces: Vec<Option<SpaceId>>,
    is_by_reference: bool,
}

impl RunIndex {
    pub(crate) fn new(Runs(runs): &Runs) -> Self {
        let mut shard_starts = vec![0; SHARDS + 1];
        let mut spaces = vec![None; SPACE_SLOTS];
        let mut is_by_reference = false;
        for PlacedRun { page, .. } in runs {
            shard_starts[shard_of(*page) + 1] += 1;
            is_by_reference |=
                *spaces[page.space.0 as usize % SPACE_SLOTS].get_or_insert(page.space) != page.space;
        }
        for shard in 1..=SHARDS {
            shard_starts[shard] += shard_starts[shard - 1];
        }
        if is_by_reference {
            spaces = vec![None; runs.len()];
        }
        let mut references = vec![Reference::default(); runs.len()];
        let mut next = shard_starts.clone();
        for PlacedRun { page, place } in runs {
            let position = &mut next[shard_of(*page)];
            references[*position as usize] =
                Reference { number: page.number, place_and_space: place.0 << 8 | page.space.0 & 0xFF };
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

/// What the survey has made of a segment anyway.
pub(crate) struct Kept {
    pub index: RunIndex,
    /// The plain bytes of an encrypted log, or the payloads of blocks.
    pub bytes: Option<Window>,
}

/// A verified stretch of log between two mini-transaction boundaries.
pub struct Segment {
    pub(crate) log: Arc<Log>,
    /// From the start of its first mini-transaction to the end of its last.
    pub range: Range<Lsn>,
    /// The bytes of memory that it takes when it is open.
    pub weight: usize,
    pub(crate) kept: Mutex<Option<Kept>>,
}

/// Brings `segments` into memory, on all threads, and lends them to `work`.
///
/// They are mapped, so a log that shrinks or has a bad sector shows as zeros while `work` runs. Its result is
/// then replaced by the error, and whatever else it has made must be thrown away.
pub fn with_open_segments<T>(
    segments: &[Segment],
    work: impl FnOnce(&[OpenSegment]) -> T,
) -> Result<T, Error> {
    let open = segments.par_iter().map(Segment::open).collect::<Result<Vec<_>, _>>()?;
    let result = work(&open);
    for segment in &open {
        segment.window.check()?;
    }
    Ok(result)
}

impl Segment {
    fn open(&self) -> Result<OpenSegment, Error> {
        let fetch = || self.log.fetch_plain(self.range.clone(), Fetch::Map);
        let kept = self.kept.lock().take();
        match kept {
            Some(Kept { index, bytes: Some(window) }) => Ok(OpenSegment { window, index }),
            Some(Kept { index, bytes: None }) => Ok(OpenSegment { window: fetch()?, index }),
            None => {
                let window = fetch()?;
                let index = self.index(&window);
                window.check()?;
                Ok(OpenSegment { window, index: index? })
            }
        }
    }

    fn index(&self, window: &Window) -> Result<RunIndex, Error> {
        let mut runs = Runs(Vec::with_capacity(window.bytes().len() / USUAL_RUN));
        for mini_transaction in window.mini_transactions().verified_before() {
            let lsn = mini_transaction.start;
            let malformed =
                |problem| Error::Malformed { path: self.log.path_at(lsn).to_owned(), lsn, problem };
            for item in mini_transaction.items() {
                if let Item::Run { page, kind: RunKind::Change | RunKind::Initialise, lsn, records } =
                    item.map_err(malformed)?
                {
                    runs.push(page, window.offset_of(lsn), records);
                }
            }
        }
        Ok(RunIndex::new(&runs))
    }
}

/// A segment in memory, with plain records.
pub struct OpenSegment {
    window: Window,
    index: RunIndex,
}

impl OpenSegment {
    /// What the offset of a [`Place`] counts in.
    pub fn bytes(&self) -> &[u8] {
        self.window.bytes()
    }

    /// An LSN that none of its mini-transactions ends after.
    pub fn end(&self) -> Lsn {
        self.window.end()
    }

    /// The LSN at which a run starts.
    pub fn start_of(&self, run: Place) -> Lsn {
        self.window.lsn_at(run.offset())
    }

    /// The end of the mini-transaction that a run belongs to.
    pub fn end_of(&self, run: Place) -> Lsn {
        self.window.end_after(run.offset())
    }

    /// Announces a call of [`Self::runs`].
    pub fn prefetch(&self, shard: usize) {
        let start = self.index.shard_starts[shard] as usize;
        for line in 0..4 {
            prefetch(&self.index.references, start + line * (CACHE_LINE / size_of::<Reference>()));
        }
        prefetch(&self.index.spaces, 0);
    }

    /// The runs that change or initialise the pages of `shard`, in log order.
    pub fn runs(&self, shard: usize) -> impl ExactSizeIterator<Item = (PageId, Place)> {
        let RunIndex { references, shard_starts, spaces, is_by_reference } = &self.index;
        let range = shard_starts[shard] as usize..shard_starts[shard + 1] as usize;
        references[range.clone()].iter().zip(range).map(move |(reference, position)| {
            let Reference { number, place_and_space } = *reference;
            let slot = if *is_by_reference { position } else { place_and_space as usize % SPACE_SLOTS };
            (spaces[slot].unwrap_or_default().page(number), Place(place_and_space >> 8))
        })
    }
}
