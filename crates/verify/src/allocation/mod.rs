//! The allocation data of one tablespace: descriptors, inodes, their lists and their counters.

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::Path;

use recover_btree::{PageSource, Result, list_nodes};
use recover_buffer_pool::BufferPool;
use recover_format::page::{
    Address, Descriptor, ExtentState, Inode, PageHeader, PageType, SpaceHeader, SpaceLayout,
};
use recover_format::{PageNumber, SpaceId, slice};

use crate::findings::{Findings, Owner};
use crate::ownership::{Extent, Ownership, PageSet, Segment, SegmentId};

const HEADER: PageNumber = PageNumber(0);

/// Fails if the descriptors cannot be read. Every other fault goes to `findings`.
pub(crate) fn read<'a>(
    source: &'a dyn PageSource,
    space: SpaceId,
    path: &Path,
    findings: &Findings,
    progress: &'a (dyn Fn(u64) + Sync),
) -> Result<Ownership<'a>> {
    let ownership = Ownership {
        source,
        space,
        path: path.to_owned(),
        layout: SpaceLayout::new(source.flags(space)?),
        extents: Vec::new(),
        single_pages: BTreeMap::new(),
        inodes: BTreeMap::new(),
        segments: BTreeMap::new(),
        used: PageSet::default(),
        claimed: PageSet::default(),
        spared: PageSet::default(),
        progress,
    };
    let page = source.page(space.first_page())?;
    let header = SpaceHeader(&page[..]);
    let next_segment = header.next_segment_id();
    let mut reader = Reader { findings, ownership, next_segment, are_lists_whole: true };
    reader.read_descriptors(header)?;
    reader.read_space_lists(header);
    reader.read_inode_pages(SpaceLayout::FULL_INODE_PAGES);
    reader.read_inode_pages(SpaceLayout::OPEN_INODE_PAGES);
    reader.check_extents();
    Ok(reader.ownership)
}

/// Verifies the checksums of the change buffer's bitmaps. From 11.0 on, they are reserved but never written.
pub(crate) fn check_bitmaps(
    pool: &BufferPool<'_>,
    ownership: &Ownership<'_>,
    findings: &Findings,
) -> Result<()> {
    let layout = ownership.layout;
    let limit = ownership.extents.len() as u32 * layout.extent;
    for first in (0..limit).step_by(layout.physical_size as usize) {
        let bitmap = ownership.space.page(layout.change_buffer_bits(PageNumber(first)).byte.page);
        if !pool.is_blank(bitmap)? {
            findings.accept(&Owner::default(), pool.get_once(bitmap));
        }
    }
    Ok(())
}

struct Reader<'a, 'p> {
    findings: &'a Findings,
    ownership: Ownership<'p>,
    next_segment: u64,
    /// Once a list has broken off, it is no news that extents are on none.
    are_lists_whole: bool,
}

impl Reader<'_, '_> {
    fn expect(&self, condition: bool, page: PageNumber, problem: impl Display) {
        if !condition {
            self.findings.report(&Owner::default(), self.ownership.damaged(page, problem));
        }
    }

    fn read_descriptors(&mut self, header: SpaceHeader<&[u8]>) -> Result<()> {
        let layout = self.ownership.layout;
        let space = self.ownership.space;
        let size = header.size();
        let limit = header.free_limit();
        let is_possible =
            limit > 0 && limit.is_multiple_of(layout.extent) && limit <= size.max(layout.extent);
        self.ownership.require(is_possible, HEADER, "its free limit does not fit its size")?;
        // The sets grow with what has been read, so that a wild limit costs no memory.
        for first in (0..limit).step_by(layout.extent as usize) {
            let address = layout.descriptor(PageNumber(first));
            let page = self.ownership.source.page(space.page(address.page))?;
            let bytes = slice(&page, address.offset.into(), layout.descriptor_size());
            let descriptor =
                Descriptor(bytes.map_err(|problem| self.ownership.damaged(address.page, problem))?);
            self.ownership.extents.push(Extent {
                segment: SegmentId(descriptor.segment_id()),
                state: descriptor.state(),
                used: descriptor.used_pages(),
                is_listed: false,
            });
            self.ownership.used.grow_to(first + layout.extent);
            for index in (0..layout.extent).filter(|index| !descriptor.is_free(*index)) {
                let number = PageNumber(first + index);
                self.expect(
                    number.0 < size,
                    number,
                    "it is allocated, but lies beyond the tablespace's size",
                );
                self.ownership.used.insert(number);
            }
        }
        self.ownership.claimed.grow_to(limit);
        self.ownership.spared.grow_to(limit);
        for first in (0..limit).step_by(layout.physical_size as usize) {
            // The change buffer's bitmap follows each page of descriptors.
            self.claim_for_space(PageNumber(first));
            self.claim_for_space(PageNumber(first + 1));
        }
        Ok(())
    }

    fn is_used_fragment(&self, page: PageNumber) -> bool {
        let state = self.ownership.extent_of(page).map(|extent| extent.state);
        self.ownership.used.contains(page)
            && matches!(state, Some(ExtentState::PartlyUsedFragment | ExtentState::FullFragment))
    }

    /// Claims a page that is in no segment.
    fn claim_for_space(&self, page: PageNumber) {
        let is_first_claim = self.ownership.claimed.insert(page);
        let is_right =
            is_first_claim && self.is_used_fragment(page) && !self.ownership.single_pages.contains_key(&page);
        self.expect(is_right, page, "it holds allocation data, but is not allocated for that");
    }

    /// Returns the used pages of all extents on the list, or `None` if that is broken.
    fn read_extent_list(
        &mut self,
        base: Address,
        state: ExtentState,
        segment: Option<SegmentId>,
        used: RangeInclusive<u32>,
    ) -> Option<u64> {
        let layout = self.ownership.layout;
        let mut total = 0;
        let walked = list_nodes(self.ownership.source, self.ownership.space, base, |node| {
            let first = layout.extent_at(node).map_or(u32::MAX, |pages| pages.start);
            let Some(extent) = self.ownership.extents.get_mut((first / layout.extent) as usize) else {
                return Err(self.ownership.damaged(base.page, "one of its lists leads to no extent"));
            };
            let was_listed = std::mem::replace(&mut extent.is_listed, true);
            let extent = *extent;
            if was_listed {
                return Err(self
                    .ownership
                    .damaged(node.page, format_args!("the extent at page {first} is on two lists")));
            }
            let fits = extent.state == state
                && used.contains(&extent.used)
                && segment.is_none_or(|segment| segment == extent.segment);
            self.expect(
                fits,
                node.page,
                format_args!(
                    "the extent at page {first} is on the wrong list for its state, owner or fullness"
                ),
            );
            total += u64::from(extent.used);
            Ok(())
        });
        self.are_lists_whole &= walked.is_ok();
        self.findings.accept(&Owner::default(), walked).map(|()| total)
    }

    fn check_counter(&self, page: PageNumber, stored: u32, counted: Option<u64>) {
        let Some(counted) = counted else { return };
        let problem =
            format_args!("it counts {stored} used pages in partly used extents, but they have {counted}");
        self.expect(u64::from(stored) == counted, page, problem);
    }

    fn read_space_lists(&mut self, header: SpaceHeader<&[u8]>) {
        let full = self.ownership.layout.extent;
        self.read_extent_list(SpaceLayout::FREE_EXTENTS, ExtentState::Free, None, 0..=0);
        self.read_extent_list(SpaceLayout::FULL_FRAGMENTS, ExtentState::FullFragment, None, full..=full);
        let state = ExtentState::PartlyUsedFragment;
        let used = self.read_extent_list(SpaceLayout::PARTLY_USED_FRAGMENTS, state, None, 1..=full - 1);
        self.check_counter(HEADER, header.fragment_pages_used(), used);
    }

    fn read_inode_pages(&mut self, base: Address) {
        let layout = self.ownership.layout;
        let space = self.ownership.space;
        let walked = list_nodes(self.ownership.source, space, base, |node| {
            let page = self.ownership.source.page(space.page(node.page))?;
            let is_inode_page = PageHeader(&page[..]).page_type() == PageType::INODE
                && usize::from(node.offset) == SpaceLayout::INODE_PAGE_NODE;
            self.ownership.require(
                is_inode_page,
                node.page,
                "it is on a list of inode pages, but is none",
            )?;
            self.claim_for_space(node.page);
            let mut in_use = 0;
            for offset in layout.inode_offsets() {
                let bytes = slice(&page, offset, layout.inode_size());
                let inode = Inode(bytes.map_err(|problem| self.ownership.damaged(node.page, problem))?);
                if inode.segment_id() != 0 {
                    self.read_inode(Address::new(node.page, offset), inode);
                    in_use += 1;
                }
            }
            let is_full = in_use == layout.inode_offsets().count();
            let fits = in_use > 0 && is_full == (base == SpaceLayout::FULL_INODE_PAGES);
            self.expect(fits, node.page, "it is on the wrong list for the number of its inodes in use");
            Ok(())
        });
        self.are_lists_whole &= self.findings.accept(&Owner::default(), walked).is_some();
    }

    fn read_inode(&mut self, at: Address, inode: Inode<&[u8]>) {
        let id = SegmentId(inode.segment_id());
        let is_valid = inode.is_in_use() && id.0 < self.next_segment;
        self.expect(
            is_valid,
            at.page,
            format_args!("the inode of file segment {} has a wrong id or magic number", id.0),
        );
        if self.ownership.segments.contains_key(&id) {
            return self.expect(false, at.page, format_args!("file segment {} has two inodes", id.0));
        }
        self.ownership.inodes.insert(at, id);
        self.ownership.segments.insert(id, Segment { inode: at, claim: Default::default() });
        for page in inode.single_pages().flatten() {
            let problem = "a file segment lists it as a single page, but it is free or in a segment's extent";
            self.expect(self.is_used_fragment(page), page, problem);
            let is_taken =
                self.ownership.claimed.contains(page) || self.ownership.single_pages.contains_key(&page);
            self.expect(!is_taken, page, "it is allocated twice");
            self.ownership.single_pages.entry(page).or_insert(id);
        }
        let full = self.ownership.layout.extent;
        let mut list =
            |offset, used| self.read_extent_list(at.plus(offset), ExtentState::InSegment, Some(id), used);
        list(SpaceLayout::SEGMENT_FREE, 0..=0);
        list(SpaceLayout::SEGMENT_FULL, full..=full);
        let used = list(SpaceLayout::SEGMENT_PARTLY_USED, 1..=full - 1);
        self.check_counter(at.page, inode.partly_used_pages(), used);
    }

    fn check_extents(&self) {
        if !self.are_lists_whole {
            return;
        }
        let layout = self.ownership.layout;
        for (index, extent) in self.ownership.extents.iter().enumerate() {
            let first = PageNumber(index as u32 * layout.extent);
            let problem = format_args!("the extent at page {first} is on no list");
            self.expect(extent.is_listed, layout.descriptor(first).page, problem);
        }
    }
}
