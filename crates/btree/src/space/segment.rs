//! File segments: the pages that one half of a tree, or one undo log, owns.

use recover_format::page::{Address, ExtentState, Inode, SegmentHeader, SpaceHeader, SpaceLayout};
use recover_format::{Malformed, PageId, PageNumber, ensure, slice, slice_mut};

use super::extents::{Extents, Taken};
use crate::{Error, PageSource, Pages, Result};

/// The bases of a segment's three lists of extents.
struct Lists {
    free: Address,
    partly_used: Address,
    full: Address,
}

/// A file segment (`fseg`), opened to take pages from it or to give them back.
pub struct FileSegment<'a> {
    extents: Extents<'a>,
    inode: Address,
    id: u64,
}

impl<'a> FileSegment<'a> {
    /// Opens the segment that `header`, found on page `holder`, names.
    pub fn open(pages: Pages<'a>, holder: PageId, header: SegmentHeader) -> Result<Self> {
        let segment = Self::open_if_used(pages, holder, header)?;
        Ok(segment.ok_or_else(|| pages.pool.damaged(holder, "it names a file segment that is not in use"))?)
    }

    /// The server frees the leaf segment of a tree in steps of its own, before it changes the root.
    pub(crate) fn open_if_used(
        pages: Pages<'a>,
        holder: PageId,
        header: SegmentHeader,
    ) -> Result<Option<Self>> {
        let segment = Self::at(pages, holder, header)?;
        if segment.extents.is_free(segment.inode.page)? {
            return Ok(None);
        }
        segment.read_inode(|inode| {
            if inode.is_in_use() { Some(Self { id: inode.segment_id(), ..segment }) } else { None }
        })
    }

    fn at(pages: Pages<'a>, holder: PageId, header: SegmentHeader) -> Result<Self> {
        let inode = header.inode.ok_or_else(|| pages.pool.damaged(holder, "it names no file segment"))?;
        let layout = SpaceLayout::new(pages.pool.flags(holder.space)?);
        Ok(Self { extents: Extents { pages, space: holder.space, layout }, inode, id: 0 })
    }

    /// Makes an empty segment in the place of the freed one that `header` names.
    pub(crate) fn recreate(pages: Pages<'a>, holder: PageId, header: SegmentHeader) -> Result<()> {
        let segment = Self::at(pages, holder, header)?;
        if segment.extents.is_free(segment.inode.page)? {
            return Err(Error::unsupported(
                "it was being emptied, and needs a new page for its file segment",
            ));
        }
        let id = pages.modify(holder.space.first_page(), |page| {
            let mut header = SpaceHeader(page);
            let id = header.next_segment_id();
            header.set_next_segment_id(id.saturating_add(1));
            Ok(id)
        })?;
        segment.change_inode(|inode| inode.initialise(id))?;
        if segment.inodes_in_use()? == segment.extents.layout.inode_offsets().count() {
            let node = Address::new(segment.inode.page, SpaceLayout::INODE_PAGE_NODE);
            pages.relink(holder.space, SpaceLayout::OPEN_INODE_PAGES, SpaceLayout::FULL_INODE_PAGES, node)?;
        }
        Ok(())
    }

    /// How many inodes are in use on the page of this one.
    fn inodes_in_use(&self) -> Result<usize> {
        let Extents { pages, layout, .. } = self.extents;
        Ok(pages.pool.inspect(self.inode_page(), |page| {
            Ok(layout.inode_offsets().filter(|offset| Inode(&page[*offset..]).segment_id() != 0).count())
        })?)
    }

    fn inode_page(&self) -> PageId {
        self.extents.space.page(self.inode.page)
    }

    fn read_inode<T>(&self, look: impl FnOnce(Inode<&[u8]>) -> T) -> Result<T> {
        let Extents { pages, layout, .. } = self.extents;
        Ok(pages.pool.inspect(self.inode_page(), |page| {
            Ok(look(Inode(slice(page, self.inode.offset.into(), layout.inode_size())?)))
        })?)
    }

    fn change_inode(&self, change: impl FnOnce(&mut Inode<&mut [u8]>)) -> Result<()> {
        let Extents { pages, layout, .. } = self.extents;
        pages.modify(self.inode_page(), |page| {
            change(&mut Inode(slice_mut(page, self.inode.offset.into(), layout.inode_size())?));
            Ok(())
        })
    }

    fn count_partly_used(&self, change: i32) -> Result<()> {
        self.change_inode(|inode| {
            inode.set_partly_used_pages(inode.partly_used_pages().saturating_add_signed(change))
        })
    }

    fn lists(&self) -> Lists {
        Lists {
            free: self.inode.plus(SpaceLayout::SEGMENT_FREE),
            partly_used: self.inode.plus(SpaceLayout::SEGMENT_PARTLY_USED),
            full: self.inode.plus(SpaceLayout::SEGMENT_FULL),
        }
    }

    /// How many pages it has handed out, by the counters in its inode.
    pub fn used_pages(&self) -> Result<u64> {
        self.read_inode(|inode| {
            let full = u64::from(inode.full_extents().length) * u64::from(self.extents.layout.extent);
            full + u64::from(inode.partly_used_pages()) + inode.single_pages().flatten().count() as u64
        })
    }

    /// Takes a page. Its contents are undefined until they are put.
    pub fn allocate(&self) -> Result<PageNumber> {
        let extents = &self.extents;
        let Lists { free, partly_used, full } = self.lists();
        let extent = match (extents.first_on(partly_used)?, extents.first_on(free)?) {
            (Some(extent), _) => extent,
            (None, Some(extent)) => {
                extents.relink(extent, free, partly_used)?;
                extent
            }
            (None, None) => {
                // A small segment makes do with single pages.
                let empty_slot =
                    self.read_inode(|inode| inode.single_pages().position(|page| page.is_none()))?;
                if let Some(slot) = empty_slot {
                    let page = extents.take_fragment_page()?;
                    self.change_inode(|inode| inode.set_single_page(slot, Some(page)))?;
                    return Ok(page);
                }
                extents.take_extent(partly_used, ExtentState::InSegment, self.id)?
            }
        };
        let Taken { page, fills_extent } = extents.use_page_of(extent)?;
        self.count_partly_used(1)?;
        if fills_extent {
            extents.relink(page, partly_used, full)?;
            self.count_partly_used(-(extents.layout.extent as i32))?;
        }
        Ok(page)
    }

    /// Gives a page back, and its extent too if no other page of that is in use. The page is not wiped.
    pub fn release(&self, page: PageNumber) -> Result<()> {
        let extents = &self.extents;
        let Lists { partly_used, full, .. } = self.lists();
        if let Some(slot) =
            self.read_inode(|inode| inode.single_pages().position(|single| single == Some(page)))?
        {
            self.change_inode(|inode| inode.set_single_page(slot, None))?;
            return extents.give_back_fragment_page(page);
        }
        extents.describe(page, |descriptor| {
            let is_ours = descriptor.state() == ExtentState::InSegment && descriptor.segment_id() == self.id;
            ensure(is_ours, "a page in use does not belong to the file segment that uses it")
        })?;
        let used = extents.unuse_page(page)?;
        if used == extents.layout.extent - 1 {
            extents.relink(page, full, partly_used)?;
            self.count_partly_used(extents.layout.extent as i32)?;
        }
        self.count_partly_used(-1)?;
        if used == 0 {
            extents.give_back_extent(page, partly_used)?;
        }
        Ok(())
    }

    /// Releases every page but `kept`, the one with the segment's header, without reading any of them.
    pub fn release_all_but(&self, kept: Option<PageNumber>) -> Result<()> {
        let extents = &self.extents;
        let singles: Vec<_> = self.read_inode(|inode| inode.single_pages().flatten().collect())?;
        if kept.is_some_and(|kept| !singles.contains(&kept)) {
            let problem = Malformed("the first page of a file segment is not among its single pages");
            return Err(extents.pages.pool.damaged(self.inode_page(), problem).into());
        }
        let Lists { free, partly_used, full } = self.lists();
        for list in [free, partly_used, full] {
            // Each round shortens the list, or fails.
            while let Some(extent) = extents.first_on(list)? {
                for number in extent.0..extent.0 + extents.layout.extent {
                    extents.pages.pool.discard(extents.space.page(PageNumber(number)))?;
                }
                extents.give_back_extent(extent, list)?;
            }
        }
        self.change_inode(|inode| inode.set_partly_used_pages(0))?;
        for page in singles {
            if Some(page) != kept {
                self.release(page)?;
            }
        }
        Ok(())
    }

    /// Releases all pages and the inode, and the inode's page if no other is in use there.
    pub fn remove(self) -> Result<()> {
        self.release_all_but(None)?;
        let Extents { pages, space, layout } = self.extents;
        self.change_inode(|inode| inode.0.fill(0))?;
        let in_use = self.inodes_in_use()?;
        let node = Address::new(self.inode.page, SpaceLayout::INODE_PAGE_NODE);
        if in_use + 1 == layout.inode_offsets().count() {
            pages.relink(space, SpaceLayout::FULL_INODE_PAGES, SpaceLayout::OPEN_INODE_PAGES, node)?;
        }
        if in_use == 0 {
            pages.unlink(space, SpaceLayout::OPEN_INODE_PAGES, node)?;
            self.extents.give_back_fragment_page(self.inode.page)?;
        }
        Ok(())
    }
}
