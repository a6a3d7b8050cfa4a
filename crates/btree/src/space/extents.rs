//! The tablespace's own extents: free ones, and fragments that are handed out page by page.

use recover_format::page::{
    Address, Descriptor, ExtentState, ListBase, PageHeader, PageType, SpaceHeader, SpaceLayout,
};
use recover_format::{Malformed, PageNumber, SpaceId, ensure, slice, slice_mut};

use crate::{Pages, Result};

/// What each run of pages that one descriptor page covers starts with.
const LEADING_PAGES: [PageType; 2] = [PageType::DESCRIPTORS, PageType::CHANGE_BUFFER_BITMAP];
/// The segment id in the descriptor of a fragment.
const NO_SEGMENT: u64 = 0;

/// A page that has just been marked as used.
pub(super) struct Taken {
    pub page: PageNumber,
    /// It was the last free one of its extent.
    pub fills_extent: bool,
}

/// The extents of one tablespace. Each is named by any of its pages.
#[derive(Clone, Copy)]
pub(super) struct Extents<'a> {
    pub pages: Pages<'a>,
    pub space: SpaceId,
    pub layout: SpaceLayout,
}

impl Extents<'_> {
    /// Changes the descriptor of the extent that holds `page`.
    pub(super) fn describe<T>(
        &self,
        page: PageNumber,
        change: impl FnOnce(Descriptor<&mut [u8]>) -> Result<T, Malformed>,
    ) -> Result<T> {
        let at = self.layout.descriptor(page);
        self.pages.modify(self.space.page(at.page), |bytes| {
            change(Descriptor(slice_mut(bytes, at.offset.into(), self.layout.descriptor_size())?))
        })
    }

    pub(super) fn is_free(&self, page: PageNumber) -> Result<bool> {
        let at = self.layout.descriptor(page);
        Ok(self.pages.pool.inspect(self.space.page(at.page), |bytes| {
            Ok(Descriptor(slice(bytes, at.offset.into(), self.layout.descriptor_size())?)
                .is_free(page.0 % self.layout.extent))
        })?)
    }

    fn change_header(&self, change: impl FnOnce(&mut SpaceHeader<&mut [u8]>)) -> Result<()> {
        self.pages.modify(self.space.first_page(), |page| {
            change(&mut SpaceHeader(page));
            Ok(())
        })
    }

    fn count_fragment_pages(&self, change: i32) -> Result<()> {
        self.change_header(|header| {
            header.set_fragment_pages_used(header.fragment_pages_used().saturating_add_signed(change))
        })
    }

    /// The first page of the first extent on the list at `base`.
    pub(super) fn first_on(&self, base: Address) -> Result<Option<PageNumber>> {
        let list: ListBase = self.pages.read_at(self.space, base)?;
        let extent = list.first.map(|node| self.layout.extent_at(node)).transpose();
        let extent =
            extent.map_err(|problem| self.pages.pool.damaged(self.space.page(base.page), problem))?;
        Ok(extent.map(|pages| PageNumber(pages.start)))
    }

    /// Moves the extent that holds `page` from one list to another.
    pub(super) fn relink(&self, page: PageNumber, from: Address, to: Address) -> Result<()> {
        self.pages.relink(self.space, from, to, self.layout.extent_node(page))
    }

    /// Marks the first free page of an extent as used.
    pub(super) fn use_page_of(&self, extent: PageNumber) -> Result<Taken> {
        let size = self.layout.extent;
        let taken = self.describe(extent, |mut descriptor| {
            let index = (0..size)
                .find(|index| descriptor.is_free(*index))
                .ok_or(Malformed("a full extent is listed as having room"))?;
            descriptor.mark_used(index);
            Ok(Taken { page: PageNumber(extent.0 + index), fills_extent: descriptor.used_pages() == size })
        })?;
        // A small file has only the start of its first extent.
        self.change_header(|header| header.set_size(header.size().max(taken.page.0 + 1)))?;
        Ok(taken)
    }

    /// Marks a page as free, and returns how many of its extent are still used.
    pub(super) fn unuse_page(&self, page: PageNumber) -> Result<u32> {
        self.pages.pool.discard(self.space.page(page))?;
        self.describe(page, |mut descriptor| {
            let index = page.0 % self.layout.extent;
            ensure(!descriptor.is_free(index), "a page in use is marked as free")?;
            descriptor.mark_free(index);
            Ok(descriptor.used_pages())
        })
    }

    /// Moves a free extent to the list at `to`, growing the tablespace if there is none.
    pub(super) fn take_extent(&self, to: Address, state: ExtentState, segment_id: u64) -> Result<PageNumber> {
        let extent = loop {
            match self.first_on(SpaceLayout::FREE_EXTENTS)? {
                Some(extent) => break extent,
                None => self.raise_free_limit()?,
            }
        };
        self.relink(extent, SpaceLayout::FREE_EXTENTS, to)?;
        self.describe(extent, |mut descriptor| {
            ensure(
                descriptor.state() == ExtentState::Free && descriptor.used_pages() == 0,
                "an extent in use is listed as free",
            )?;
            descriptor.set_state(state);
            descriptor.set_segment_id(segment_id);
            Ok(extent)
        })
    }

    /// Moves an extent from the list at `from` to the free ones.
    pub(super) fn give_back_extent(&self, page: PageNumber, from: Address) -> Result<()> {
        self.relink(page, from, SpaceLayout::FREE_EXTENTS)?;
        self.describe(page, |mut descriptor| {
            descriptor.set_all_free();
            Ok(())
        })
    }

    /// Adds one extent to the part of the tablespace that has descriptors.
    fn raise_free_limit(&self) -> Result<()> {
        let size = self.layout.extent;
        let first = self.pages.pool.inspect(self.space.first_page(), |page| {
            let limit = SpaceHeader(page).free_limit();
            ensure(
                limit > 0 && limit.is_multiple_of(size) && limit < u32::MAX - 2 * size,
                "the tablespace cannot grow",
            )?;
            Ok(PageNumber(limit))
        })?;
        self.change_header(|header| {
            header.set_free_limit(first.0 + size);
            header.set_size(header.size().max(first.0 + size));
        })?;
        let has_descriptors = first.0.is_multiple_of(self.layout.physical_size);
        let leading_pages: &[PageType] = if has_descriptors { &LEADING_PAGES } else { &[] };
        for (number, page_type) in (first.0..).zip(leading_pages) {
            let id = self.space.page(PageNumber(number));
            let mut page = self.pages.pool.scratch();
            let mut header = PageHeader(&mut page[..]);
            header.initialise(id);
            header.set_page_type(*page_type);
            self.pages.put(id, page)?;
        }
        self.describe(first, |mut descriptor| {
            descriptor.set_all_free();
            if has_descriptors {
                descriptor.set_state(ExtentState::PartlyUsedFragment);
            }
            for index in 0..leading_pages.len() {
                descriptor.mark_used(index as u32);
            }
            Ok(())
        })?;
        let list =
            if has_descriptors { SpaceLayout::PARTLY_USED_FRAGMENTS } else { SpaceLayout::FREE_EXTENTS };
        self.count_fragment_pages(leading_pages.len() as i32)?;
        self.pages.push_front(self.space, list, self.layout.extent_node(first))
    }

    /// Takes a single page from the extents that all segments share.
    pub(super) fn take_fragment_page(&self) -> Result<PageNumber> {
        let extent = match self.first_on(SpaceLayout::PARTLY_USED_FRAGMENTS)? {
            Some(extent) => extent,
            None => self.take_extent(
                SpaceLayout::PARTLY_USED_FRAGMENTS,
                ExtentState::PartlyUsedFragment,
                NO_SEGMENT,
            )?,
        };
        let Taken { page, fills_extent } = self.use_page_of(extent)?;
        self.count_fragment_pages(1)?;
        if fills_extent {
            self.move_fragment(page, ExtentState::FullFragment)?;
        }
        Ok(page)
    }

    pub(super) fn give_back_fragment_page(&self, page: PageNumber) -> Result<()> {
        let used = self.unuse_page(page)?;
        if used == self.layout.extent - 1 {
            self.move_fragment(page, ExtentState::PartlyUsedFragment)?;
        }
        self.count_fragment_pages(-1)?;
        if used == 0 {
            self.give_back_extent(page, SpaceLayout::PARTLY_USED_FRAGMENTS)?;
        }
        Ok(())
    }

    /// Moves a fragment extent between its two lists. Only the partly used ones are counted.
    fn move_fragment(&self, page: PageNumber, state: ExtentState) -> Result<()> {
        let size = self.layout.extent as i32;
        if state == ExtentState::FullFragment {
            self.relink(page, SpaceLayout::PARTLY_USED_FRAGMENTS, SpaceLayout::FULL_FRAGMENTS)?;
            self.count_fragment_pages(-size)?;
        } else {
            self.relink(page, SpaceLayout::FULL_FRAGMENTS, SpaceLayout::PARTLY_USED_FRAGMENTS)?;
            self.count_fragment_pages(size)?;
        }
        self.describe(page, |mut descriptor| {
            descriptor.set_state(state);
            Ok(())
        })
    }
}
