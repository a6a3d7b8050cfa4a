//! Which pages of a tablespace are allocated, to which file segment, and who has claimed them.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use recover_btree::{Error, PageSource, Result};
use recover_format::page::{Address, ExtentState, SegmentHeader, SpaceLayout};
use recover_format::{PageNumber, SpaceId};

use crate::findings::Owner;

/// One bit for each page.
#[derive(Default)]
pub(crate) struct PageSet(Vec<AtomicU64>);

impl PageSet {
    pub(crate) fn grow_to(&mut self, pages: u32) {
        self.0.resize_with(pages.div_ceil(u64::BITS) as usize, AtomicU64::default);
    }

    fn bit(&self, page: PageNumber) -> Option<(&AtomicU64, u64)> {
        Some((self.0.get((page.0 / u64::BITS) as usize)?, 1 << (page.0 % u64::BITS)))
    }

    pub(crate) fn contains(&self, page: PageNumber) -> bool {
        self.bit(page).is_some_and(|(word, bit)| word.load(Ordering::Relaxed) & bit != 0)
    }

    /// Returns whether the page is new to the set.
    pub(crate) fn insert(&self, page: PageNumber) -> bool {
        self.bit(page).is_some_and(|(word, bit)| word.fetch_or(bit, Ordering::Relaxed) & bit == 0)
    }
}

/// What a descriptor says of its extent.
#[derive(Clone, Copy)]
pub(crate) struct Extent {
    /// Means nothing unless the state is [`ExtentState::InSegment`].
    pub segment: SegmentId,
    pub state: ExtentState,
    /// How many of its pages are allocated.
    pub used: u32,
    /// One of the lists of extents has led to it.
    pub is_listed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SegmentId(pub u64);

/// What it means if a page of a segment stays unclaimed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Coverage {
    /// It has leaked.
    Whole,
    /// Nothing, because the owner was not walked to its end.
    Partial,
    /// Nothing, and it may be blank: a bulk load allocates pages long before it writes them.
    Loading,
    /// It has leaked, from a tree whose root is empty.
    Emptied,
    /// It has leaked, and so has the whole segment, in a table's file.
    Abandoned,
}

/// A file segment: the pages of one owner, such as the leaves of a tree.
pub(crate) struct Segment {
    pub inode: Address,
    pub claim: Mutex<Option<Claim>>,
}

/// Whose a segment is.
#[derive(Clone)]
pub(crate) struct Claim {
    pub owner: Owner,
    pub coverage: Coverage,
}

impl Claim {
    /// By nothing that belongs to a table.
    pub(crate) fn nameless(coverage: Coverage) -> Self {
        Self { owner: Owner::default(), coverage }
    }
}

pub(crate) struct Ownership<'a> {
    pub source: &'a dyn PageSource,
    pub space: SpaceId,
    /// Its file, for notes.
    pub path: PathBuf,
    pub layout: SpaceLayout,
    /// Up to the free limit.
    pub extents: Vec<Extent>,
    /// The pages that segments own outside their extents.
    pub single_pages: BTreeMap<PageNumber, SegmentId>,
    pub inodes: BTreeMap<Address, SegmentId>,
    pub segments: BTreeMap<SegmentId, Segment>,
    /// Allocated, as the descriptors have it.
    pub used: PageSet,
    /// Reached from an owner.
    pub claimed: PageSet,
    /// Pages that an unfinished transaction may still need. They can be claimed as well.
    pub spared: PageSet,
    pub progress: &'a (dyn Fn(u64) + Sync),
}

impl Ownership<'_> {
    #[cold]
    pub(crate) fn damaged(&self, page: PageNumber, problem: impl Display) -> Error {
        self.source.damage(self.space.page(page), &problem)
    }

    pub(crate) fn require(&self, condition: bool, page: PageNumber, problem: &str) -> Result<()> {
        if condition { Ok(()) } else { Err(self.damaged(page, problem)) }
    }

    pub(crate) fn used_pages(&self) -> u64 {
        self.extents.iter().map(|extent| u64::from(extent.used)).sum()
    }

    pub(crate) fn extent_of(&self, page: PageNumber) -> Option<&Extent> {
        self.extents.get((page.0 / self.layout.extent) as usize)
    }

    pub(crate) fn segment_of(&self, page: PageNumber) -> Option<SegmentId> {
        match self.extent_of(page)? {
            Extent { state: ExtentState::InSegment, segment, .. } => Some(*segment),
            _ => self.single_pages.get(&page).copied(),
        }
    }

    /// Takes a page for its only user, who must also read it. This is what ends every cycle.
    pub(crate) fn claim(&self, page: PageNumber, segment: SegmentId) -> Result<()> {
        self.require(self.used.contains(page), page, "it is in use, but marked as free")?;
        let is_inside = self.segment_of(page) == Some(segment);
        self.require(is_inside, page, "it is not in the file segment of what leads to it")?;
        self.require(self.claimed.insert(page), page, "it is used twice")?;
        (self.progress)(self.layout.physical_size.into());
        Ok(())
    }

    /// Takes the segment that `header`, on page `holder`, names.
    pub(crate) fn claim_segment(
        &self,
        holder: PageNumber,
        header: SegmentHeader,
        owner: &Owner,
        coverage: Coverage,
    ) -> Result<SegmentId> {
        let id = match header.inode.and_then(|at| self.inodes.get(&at)) {
            Some(id) if header.space == self.space => *id,
            _ => return Err(self.damaged(holder, "it names a file segment that does not exist")),
        };
        let mut claim = self.segments[&id].claim.lock();
        self.require(claim.is_none(), holder, "it names a file segment that has another owner")?;
        *claim = Some(Claim { owner: owner.clone(), coverage });
        Ok(id)
    }

    pub(crate) fn set_coverage(&self, segment: SegmentId, coverage: Coverage) {
        if let Some(claim) = &mut *self.segments[&segment].claim.lock() {
            claim.coverage = coverage;
        }
    }
}
