//! Where pages come from.

use std::fmt::Display;
use std::ops::Deref;
use std::sync::Arc;

use recover_buffer_pool::{BufferPool, Page};
use recover_datadir::TableFiles;
use recover_format::page::Address;
use recover_format::{Malformed, PageId, SpaceFlags, SpaceId, Stored};
use recover_schema::TableName;
use recover_tablespace::Tablespace;

use crate::{Error, Result};

/// All that reading a tree, a BLOB or a list needs. The [`BufferPool`] has the pages of a whole data
/// directory. A [`Tablespace`] has those of one `.ibd` file, and needs no other file.
pub trait PageSource: Sync {
    /// A page that has passed its checksum, and is neither encrypted nor `PAGE_COMPRESSED` any more.
    fn page(&self, id: PageId) -> Result<PageBytes>;

    /// The same for a page that will hardly be needed again, and so is not worth caching.
    fn page_once(&self, id: PageId) -> Result<PageBytes> {
        self.page(id)
    }

    /// How a tablespace stores its pages.
    fn flags(&self, space: SpaceId) -> Result<SpaceFlags>;

    /// How many pages a tablespace has. A longer chain of pages must be a cycle.
    fn page_count(&self, space: SpaceId) -> Result<u32>;

    /// The error for a page whose contents make no sense. Only the source knows which file to name.
    fn damage(&self, id: PageId, problem: &dyn Display) -> Error;

    /// Makes the pages of the table `name` readable. False if its file is gone, and that is no loss.
    fn open_table(&self, space: SpaceId, name: &TableName) -> Result<bool>;
}

impl dyn PageSource + '_ {
    /// Looks at a page. A failure of `look` is reported as damage to it.
    pub fn inspect<T>(&self, id: PageId, look: impl FnOnce(&[u8]) -> Result<T, Malformed>) -> Result<T> {
        look(&self.page(id)?).map_err(|problem| self.damage(id, &problem))
    }

    /// Reads one value from a page.
    pub(crate) fn read_at<T: Stored>(&self, space: SpaceId, at: Address) -> Result<T> {
        self.inspect(space.page(at.page), |page| recover_format::read(page, at.offset.into()))
    }
}

/// The bytes of a page, as many as `innodb_page_size`. A `ROW_FORMAT=COMPRESSED` page fills only their start.
pub enum PageBytes {
    /// Pinned in the buffer pool for as long as this lives.
    Pooled(Arc<Page>),
    /// Read or made for one reader.
    Owned(Box<[u8]>),
}

impl Deref for PageBytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Pooled(page) => page,
            Self::Owned(bytes) => bytes,
        }
    }
}

impl PageSource for BufferPool<'_> {
    fn page(&self, id: PageId) -> Result<PageBytes> {
        Ok(PageBytes::Pooled(self.get(id)?))
    }

    fn page_once(&self, id: PageId) -> Result<PageBytes> {
        Ok(PageBytes::Pooled(self.get_once(id)?))
    }

    fn flags(&self, space: SpaceId) -> Result<SpaceFlags> {
        Ok(self.spaces().space(space)?.flags()?)
    }

    fn page_count(&self, space: SpaceId) -> Result<u32> {
        Ok(self.spaces().space(space)?.size())
    }

    fn damage(&self, id: PageId, problem: &dyn Display) -> Error {
        self.damaged(id, problem).into()
    }

    fn open_table(&self, space: SpaceId, name: &TableName) -> Result<bool> {
        Ok(TableFiles::of(self.spaces()).open(space, name)?.is_some())
    }
}

impl PageSource for Tablespace {
    fn page(&self, id: PageId) -> Result<PageBytes> {
        require_space(self, id.space)?;
        let mut page = vec![0; self.page_size().bytes()];
        self.read(id.number, &mut page)?;
        Ok(PageBytes::Owned(page.into()))
    }

    fn flags(&self, space: SpaceId) -> Result<SpaceFlags> {
        require_space(self, space)?;
        Ok(self.flags()?)
    }

    fn page_count(&self, space: SpaceId) -> Result<u32> {
        require_space(self, space)?;
        Ok(self.size())
    }

    fn damage(&self, id: PageId, problem: &dyn Display) -> Error {
        self.damaged(id.number, problem).into()
    }

    fn open_table(&self, space: SpaceId, _: &TableName) -> Result<bool> {
        require_space(self, space)?;
        Ok(true)
    }
}

fn require_space(tablespace: &Tablespace, space: SpaceId) -> Result<()> {
    if tablespace.id() == space {
        return Ok(());
    }
    let path = tablespace.path().display();
    Err(Error::unsupported(format_args!("{path} is tablespace {}, but {space} is needed", tablespace.id())))
}
