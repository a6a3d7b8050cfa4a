//! Which pages of a tablespace are allocated, to which file segment, and who has claimed them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use recover_btree::{Error, Result};
use recover_datadir::Space;
use recover_format::page::{Address, ExtentState, SegmentHeader, SpaceLayout};
use recover_format::{PageId, PageNumber};

use crate::Checker;
use crate::findings::Owner;

/// One bit for each page.
#[derive(Default)]
pub(crate) struct PageSet(Vec<AtomicU64>);

impl PageSet {
    pub(crate) fn grow_to(&mut self, pages: u32) {
        self.0.resize_with(pages.div_ceil(64) as usize, AtomicU64::default);
    }

    fn bit(&self, page: PageNumber) -> Option<(&AtomicU64, u64)> {
        Some((self.0.get(page.0 as usize / 64)?, 1 << (page.0 % 64)))
    }

    pub(crate) fn contains(&self, page: PageNumber) -> bool {
        self.bit(page).is_some_and(|(word, bit)| word.load(Ordering::Relaxed) & bit != 0)
    }

    /// Returns whether the page is new to the set.
    pub(crate) fn insert(&self, page: PageNumber) -> bool {
        self.bit(page).is_some_and(|(word, bit)| word.fetch_or(bit, Ordering::Relaxed) & bit == 0)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Extent {
    pub segment: SegmentId,
    pub state: ExtentState,
    pub used: u32,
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

pub(crate) struct Segment {
    pub inode: Address,
    pub claim: Mutex<Option<(Owner, Coverage)>>,
}

pub(crate) struct Ownership<'a> {
    pub space: Arc<Space>,
    pub layout: SpaceLayout,
    /// Up to the free limit.
    pub extents: Vec<Extent>,
    /// The pages that segments own outside their extents.
    pub single_pages: BTreeMap<PageNumber, SegmentId>,
    pub inodes: BTreeMap<Address, SegmentId>,
    pub segments: BTreeMap<SegmentId, Segment>,
    pub used: PageSet,
    pub claimed: PageSet,
    /// Pages that an unfinished transaction may still need. They can be claimed as well.
    pub spared: PageSet,
    pub progress: &'a (dyn Fn(u64) + Sync),
}

impl Ownership<'_> {
    #[cold]
    pub(crate) fn damaged(&self, page: PageNumber, problem: impl ToString) -> Error {
        self.space.damaged(page, problem).into()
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
        let id = header.inode.filter(|_| header.space == self.space.id()).and_then(|at| self.inodes.get(&at));
        let id = *id.ok_or_else(|| self.damaged(holder, "it names a file segment that does not exist"))?;
        let mut claim = self.segments[&id].claim.lock();
        self.require(claim.is_none(), holder, "it names a file segment that has another owner")?;
        *claim = Some((owner.clone(), coverage));
        Ok(id)
    }

    pub(crate) fn set_coverage(&self, segment: SegmentId, new: Coverage) {
        if let Some((_, coverage)) = &mut *self.segments[&segment].claim.lock() {
            *coverage = new;
        }
    }
}

impl Checker<'_> {
    /// The allocation of the tablespace that holds `page`.
    pub(crate) fn ownership(&self, page: PageId) -> Result<&Ownership<'_>> {
        self.pool.spaces().space(page.space)?;
        self.spaces.get(&page.space).ok_or_else(|| {
            Error::unsupported(format_args!("the allocation of tablespace {} cannot be read", page.space))
        })
    }
}
