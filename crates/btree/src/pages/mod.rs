//! Changing pages outside redo.

mod lists;

use recover_buffer_pool::{BufferPool, Page};
use recover_format::page::{Address, BitmapEntry, PageHeader, PageType, SpaceLayout};
use recover_format::{Lsn, Malformed, PageId, SpaceId, Stored, TrxId};

use crate::{PageSource, Result};

/// The buffer pool, with what every page that rollback writes must carry.
#[derive(Clone, Copy)]
pub struct Pages<'a> {
    /// Where pages are read from and written to.
    pub pool: &'a BufferPool<'a>,
    /// Above that of every page so far. It is part of an encrypted page's IV, so it must be new.
    pub lsn: Lsn,
    /// The `PAGE_MAX_TRX_ID` for a secondary leaf that has none: any id in use.
    pub trx_id: TrxId,
}

impl Pages<'_> {
    /// Makes `page` the new version of page `id`.
    pub(crate) fn put(&self, id: PageId, mut page: Page) -> Result<()> {
        PageHeader(&mut page[..]).set_lsn(self.lsn);
        Ok(self.pool.put(id, page)?)
    }

    /// Like [`Self::put`], past the cache.
    pub(crate) fn put_through(&self, mut pages: Vec<(PageId, Page)>) -> Result<()> {
        for (_, page) in &mut pages {
            PageHeader(&mut page[..]).set_lsn(self.lsn);
        }
        Ok(self.pool.put_through(pages)?)
    }

    /// Changes a page. A failure of `change` is reported as damage to it.
    pub fn modify<T>(&self, id: PageId, change: impl FnOnce(&mut [u8]) -> Result<T, Malformed>) -> Result<T> {
        let mut page = self.pool.take(id)?;
        let result = change(&mut page).map_err(|problem| self.pool.damaged(id, problem))?;
        self.put(id, page)?;
        Ok(result)
    }

    /// Clears those of the bits in `mask` that the change buffer's bitmap has for `page`; see [`BitmapEntry`].
    pub fn clear_change_buffer_bits(&self, page: PageId, mask: u8) -> Result<()> {
        let layout = SpaceLayout::new(self.pool.flags(page.space)?);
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

    /// Reads one value from a page.
    pub(crate) fn read_at<T: Stored>(&self, space: SpaceId, at: Address) -> Result<T> {
        <dyn PageSource>::read_at(self.pool, space, at)
    }

    /// Changes one value in a page.
    fn update<T: Stored>(&self, space: SpaceId, at: Address, change: impl FnOnce(&mut T)) -> Result<()> {
        self.modify(space.page(at.page), |page| {
            let mut value = recover_format::read(page, at.offset.into())?;
            change(&mut value);
            recover_format::write(page, at.offset.into(), value)
        })
    }
}
