//! Changing pages outside redo.

use recover_buffer_pool::{BufferPool, Page};
use recover_format::page::{Address, BitmapEntry, PageHeader, PageType, SpaceLayout};
use recover_format::{Lsn, Malformed, PageId, SpaceId, Stored, TrxId};

use crate::{PageSource, Result};

/// The buffer pool, with what every page that rollback writes must carry.
#[derive(Clone, Copy)]
pub struct Pages<'a> {
    pub pool: &'a BufferPool<'a>,
    /// Above that of every page so far. It is part of an encrypted page's IV, so it must be new.
    pub lsn: Lsn,
    /// The `PAGE_MAX_TRX_ID` for a secondary leaf that has none: any id in use.
    pub trx_id: TrxId,
}

impl Pages<'_> {
    pub(crate) fn put(&self, id: PageId, mut page: Page) -> Result<()> {
        PageHeader(&mut page[..]).set_lsn(self.lsn);
        Ok(self.pool.put(id, page)?)
    }

    /// Like [`Self::put`], past the cache.
    pub(crate) fn put_through(&self, mut pages: Vec<(PageId, Page)>) -> Result<()> {
        pages.iter_mut().for_each(|(_, page)| PageHeader(&mut page[..]).set_lsn(self.lsn));
        Ok(self.pool.put_through(pages)?)
    }

    /// Changes a page. A failure of `change` is reported as damage to it.
    pub fn modify<T>(&self, id: PageId, change: impl FnOnce(&mut [u8]) -> Result<T, Malformed>) -> Result<T> {
        let mut page = self.pool.take(id)?;
        let result = change(&mut page).map_err(|problem| self.pool.damaged(id, problem))?;
        self.put(id, page)?;
        Ok(result)
    }

    /// Clears some of the four bits that the change buffer's bitmap has for `page`.
    pub fn clear_change_buffer_bits(&self, page: PageId, mask: u8) -> Result<()> {
        let layout = SpaceLayout::new(self.pool.spaces().space(page.space)?.flags()?);
        let BitmapEntry { byte: at, shift } = layout.change_buffer_bits(page.number);
        let is_set = |bitmap: &[u8]| {
            let byte: u8 = recover_format::read(bitmap, at.offset.into())?;
            Ok(PageHeader(bitmap).page_type() == PageType::CHANGE_BUFFER_BITMAP && byte >> shift & mask != 0)
        };
        let bitmap = page.space.page(at.page);
        if !self.pool.is_blank(bitmap)? && self.pool.inspect(bitmap, is_set)? {
            self.update(page.space, at, |byte: &mut u8| *byte &= !(mask << shift))?;
        }
        Ok(())
    }

    /// Changes one value in a page, and returns what it has become.
    pub(crate) fn update<T: Stored>(
        &self,
        space: SpaceId,
        at: Address,
        change: impl FnOnce(&mut T),
    ) -> Result<T> {
        self.modify(space.page(at.page), |page| {
            let mut value = recover_format::read(page, at.offset.into())?;
            change(&mut value);
            recover_format::write(page, at.offset.into(), value).map(|()| value)
        })
    }
}

pub(crate) fn read_at<T: Stored>(source: &dyn PageSource, space: SpaceId, at: Address) -> Result<T> {
    source.inspect(space.page(at.page), |page| recover_format::read(page, at.offset.into()))
}
