//! Where the allocation data lie in a tablespace.

use std::ops::Range;

use super::space::{BITMAP, DESCRIPTOR_NODE, PAGES_PER_BYTE, SINGLE_PAGES};
use super::{Address, BODY};
use crate::{Malformed, PageNumber, SpaceFlags, ensure};

/// Where the allocation data lie in a tablespace with given flags. With pages of S bytes in the file, the
/// same two pages recur every S pages, and describe the pages up to the next pair:
///
/// ```text
/// page 0                 1        2        3                 S             S + 1
/// | header, descriptors | bitmap | inodes | first root | ... | descriptors | bitmap | ...
/// ```
#[derive(Clone, Copy, Debug)]
pub struct SpaceLayout {
    /// Pages per extent.
    pub extent: u32,
    /// The physical page size, which is also how many pages one descriptor page covers.
    pub physical_size: u32,
}

/// Where each array starts in its page.
const DESCRIPTORS: usize = 150;
const INODES: usize = 50;
const BITMAP_ENTRIES: usize = 94;
/// No inode reaches into this many bytes at the end of its page.
const INODE_PAGE_RESERVE: usize = 10;

/// The place of the four bits that the change buffer's bitmap has for one page (`IBUF_BITMAP_*`).
///
/// | Mask | Meaning |
/// |---|---|
/// | 3 | How much room the page is promised to have for buffered inserts |
/// | 4 | Changes to the page are buffered |
/// | 8 | The page belongs to the change buffer itself |
#[derive(Clone, Copy, Debug)]
pub struct BitmapEntry {
    /// The byte that holds them.
    pub byte: Address,
    /// The position of the lowest in that byte: 0 or 4.
    pub shift: u32,
}

impl SpaceLayout {
    /// The list of extents that nobody owns (`FSP_FREE`).
    pub const FREE_EXTENTS: Address = Address::new(PageNumber(0), 62);
    /// The list of extents from which single pages are handed out (`FSP_FREE_FRAG`).
    pub const PARTLY_USED_FRAGMENTS: Address = Address::new(PageNumber(0), 78);
    /// The list of such extents that have none left (`FSP_FULL_FRAG`).
    pub const FULL_FRAGMENTS: Address = Address::new(PageNumber(0), 94);
    /// The list of inode pages whose inodes are all in use (`FSP_SEG_INODES_FULL`).
    pub const FULL_INODE_PAGES: Address = Address::new(PageNumber(0), 118);
    /// The list of the other inode pages (`FSP_SEG_INODES_FREE`).
    pub const OPEN_INODE_PAGES: Address = Address::new(PageNumber(0), 134);
    /// The list node of an inode page.
    pub const INODE_PAGE_NODE: usize = BODY;
    /// A segment's list of unused extents, from the start of its inode (`FSEG_FREE`).
    pub const SEGMENT_FREE: usize = 12;
    /// Its list of partly used extents (`FSEG_NOT_FULL`).
    pub const SEGMENT_PARTLY_USED: usize = 28;
    /// Its list of full extents (`FSEG_FULL`).
    pub const SEGMENT_FULL: usize = 44;

    /// Only the two page sizes in `flags` matter.
    pub fn new(flags: SpaceFlags) -> Self {
        Self { extent: flags.page_size().pages_per_extent(), physical_size: flags.physical_size() as u32 }
    }

    /// The bytes of one [`Descriptor`](super::Descriptor).
    pub fn descriptor_size(self) -> usize {
        BITMAP + self.extent as usize / PAGES_PER_BYTE
    }

    /// The bytes of one [`Inode`](super::Inode).
    pub fn inode_size(self) -> usize {
        SINGLE_PAGES + size_of::<PageNumber>() * (self.extent as usize / 2)
    }

    /// The descriptor of the extent that holds `page`.
    pub fn descriptor(self, page: PageNumber) -> Address {
        let within = page.0 % self.physical_size;
        let offset = DESCRIPTORS + self.descriptor_size() * (within / self.extent) as usize;
        Address::new(PageNumber(page.0 - within), offset)
    }

    /// The list node of the extent that holds `page`.
    pub fn extent_node(self, page: PageNumber) -> Address {
        self.descriptor(page).plus(DESCRIPTOR_NODE)
    }

    /// The pages of the extent whose list node is `node`.
    pub fn extent_at(self, node: Address) -> Result<Range<u32>, Malformed> {
        let index = usize::from(node.offset).saturating_sub(DESCRIPTORS) / self.descriptor_size();
        let first = node.page.0.saturating_add(index as u32 * self.extent);
        ensure(self.extent_node(PageNumber(first)) == node, "a list of extents leads to no descriptor")?;
        Ok(first..first.saturating_add(self.extent))
    }

    /// The offsets of the inodes on an inode page.
    pub fn inode_offsets(self) -> impl Iterator<Item = usize> {
        let count = (self.physical_size as usize - INODES - INODE_PAGE_RESERVE) / self.inode_size();
        (0..count).map(move |index| INODES + index * self.inode_size())
    }

    /// Where page 0 keeps the tablespace's encryption data: a page header's length after the descriptors.
    pub fn encryption_offset(self) -> usize {
        DESCRIPTORS + self.descriptor_size() * (self.physical_size / self.extent) as usize + BODY
    }

    /// Where the change buffer's bitmap describes `page`.
    pub fn change_buffer_bits(self, page: PageNumber) -> BitmapEntry {
        let within = page.0 % self.physical_size;
        let byte = Address::new(PageNumber(page.0 - within + 1), BITMAP_ENTRIES + within as usize / 2);
        BitmapEntry { byte, shift: within % 2 * 4 }
    }
}
