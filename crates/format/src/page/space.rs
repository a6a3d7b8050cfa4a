//! The allocation data of a tablespace: its header, extent descriptors and segment inodes.

use std::ops::Range;

use super::{Address, ListBase};
use crate::stored::{field, set_field, view};
use crate::{Malformed, PageNumber, SpaceFlags, SpaceId, Stored, ensure};

view! {
    /// Page 0 of a tablespace (`FSP_*`).
    SpaceHeader {
        38 space set_space: SpaceId,
        /// In pages. The file can be shorter after a crash.
        46 size set_size: u32,
        /// Descriptors mean nothing from this page on.
        50 free_limit set_free_limit: u32,
        54 flag_bits set_flag_bits: u32,
        /// Used pages in the extents of [`SpaceLayout::PARTLY_USED_FRAGMENTS`].
        58 fragment_pages_used set_fragment_pages_used: u32,
        110 next_segment_id set_next_segment_id: u64,
    }
}

impl<B: AsRef<[u8]>> SpaceHeader<B> {
    pub fn flags(&self) -> Result<SpaceFlags, Malformed> {
        SpaceFlags::new(self.flag_bits())
    }
}

/// `XDES_STATE`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExtentState {
    Invalid = 0,
    Free,
    PartlyUsedFragment,
    FullFragment,
    InSegment,
}

impl Stored for ExtentState {
    const SIZE: usize = 4;
    fn load(bytes: &[u8]) -> Self {
        match u32::load(bytes) {
            1 => Self::Free,
            2 => Self::PartlyUsedFragment,
            3 => Self::FullFragment,
            4 => Self::InSegment,
            _ => Self::Invalid,
        }
    }
    fn store(self, bytes: &mut [u8]) {
        (self as u32).store(bytes);
    }
}

view! {
    /// The descriptor of one extent (`XDES_*`), over exactly its own bytes.
    Descriptor {
        0 segment_id set_segment_id: u64,
        20 state set_state: ExtentState,
    }
}

const BITMAP: usize = 24;

impl<B: AsRef<[u8]>> Descriptor<B> {
    pub fn is_free(&self, index: u32) -> bool {
        field::<u8>(self.0.as_ref(), BITMAP + index as usize / 4) >> (2 * (index % 4)) & 1 == 1
    }

    pub fn used_pages(&self) -> u32 {
        self.0.as_ref().iter().skip(BITMAP).map(|byte| (!byte & 0x55).count_ones()).sum()
    }
}

impl Descriptor<&mut [u8]> {
    pub fn set_free(&mut self, index: u32, free: bool) {
        let (offset, mask) = (BITMAP + index as usize / 4, 1 << (2 * (index % 4)));
        let byte: u8 = field(self.0, offset);
        set_field(self.0, offset, if free { byte | mask } else { byte & !mask });
    }

    pub fn set_all_free(&mut self) {
        self.0.iter_mut().skip(BITMAP).for_each(|byte| *byte = 0xFF);
        self.set_state(ExtentState::Free);
    }
}

view! {
    /// The inode of a file segment (`FSEG_*`), over exactly its own bytes.
    Inode {
        /// 0 if the inode is unused.
        0 segment_id set_segment_id: u64,
        /// Used pages in the extents of [`SpaceLayout::SEGMENT_PARTLY_USED`].
        8 partly_used_pages set_partly_used_pages: u32,
        12 free_extents set_free_extents: ListBase,
        28 partly_used_extents set_partly_used_extents: ListBase,
        44 full_extents set_full_extents: ListBase,
        60 magic set_magic: u32,
    }
}

const SINGLE_PAGES: usize = 64;
const INODE_MAGIC: u32 = 0x05D6_69D2;

impl Inode<&mut [u8]> {
    /// Makes it that of a segment without pages.
    pub fn initialise(&mut self, id: u64) {
        let empty = ListBase { length: 0, first: None, last: None };
        self.0.fill(0xFF);
        self.set_segment_id(id);
        self.set_partly_used_pages(0);
        self.set_free_extents(empty);
        self.set_partly_used_extents(empty);
        self.set_full_extents(empty);
        self.set_magic(INODE_MAGIC);
    }
}

impl<B: AsRef<[u8]>> Inode<B> {
    pub fn is_in_use(&self) -> bool {
        self.segment_id() != 0 && self.magic() == INODE_MAGIC
    }

    /// The slots for pages that the segment owns outside its extents.
    pub fn single_pages(&self) -> impl Iterator<Item = Option<PageNumber>> {
        self.0.as_ref().get(SINGLE_PAGES..).unwrap_or_default().chunks_exact(4).map(Stored::load)
    }
}

impl Inode<&mut [u8]> {
    pub fn set_single_page(&mut self, slot: usize, page: Option<PageNumber>) {
        set_field(self.0, SINGLE_PAGES + 4 * slot, page);
    }
}

/// Where the allocation data lie in a tablespace with given flags.
#[derive(Clone, Copy, Debug)]
pub struct SpaceLayout {
    /// Pages per extent.
    pub extent: u32,
    /// The physical page size, which is also how many pages one descriptor page covers.
    pub physical_size: u32,
}

const DESCRIPTORS: usize = 150;
const DESCRIPTOR_NODE: usize = 8;
const INODES: usize = 50;

impl SpaceLayout {
    pub const FREE_EXTENTS: Address = Address::new(PageNumber(0), 62);
    pub const PARTLY_USED_FRAGMENTS: Address = Address::new(PageNumber(0), 78);
    pub const FULL_FRAGMENTS: Address = Address::new(PageNumber(0), 94);
    pub const FULL_INODE_PAGES: Address = Address::new(PageNumber(0), 118);
    pub const OPEN_INODE_PAGES: Address = Address::new(PageNumber(0), 134);
    /// The list node of an inode page.
    pub const INODE_PAGE_NODE: usize = 38;
    /// A segment's lists of extents, from the start of its inode.
    pub const SEGMENT_FREE: usize = 12;
    pub const SEGMENT_PARTLY_USED: usize = 28;
    pub const SEGMENT_FULL: usize = 44;

    pub fn new(flags: SpaceFlags) -> Self {
        Self { extent: flags.page_size().pages_per_extent(), physical_size: flags.physical_size() as u32 }
    }

    pub fn descriptor_size(self) -> usize {
        BITMAP + self.extent as usize / 4
    }

    pub fn inode_size(self) -> usize {
        SINGLE_PAGES + 2 * self.extent as usize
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
        let count = (self.physical_size as usize - INODES - 10) / self.inode_size();
        (0..count).map(move |index| INODES + index * self.inode_size())
    }

    /// Where page 0 keeps the tablespace's encryption data.
    pub fn encryption_offset(self) -> usize {
        DESCRIPTORS + 38 + self.descriptor_size() * (self.physical_size / self.extent) as usize
    }

    /// The change buffer's four bits for `page`: the byte that holds them, and their shift in it.
    pub fn change_buffer_bits(self, page: PageNumber) -> (Address, u32) {
        let within = page.0 % self.physical_size;
        (Address::new(PageNumber(page.0 - within + 1), 94 + within as usize / 2), within % 2 * 4)
    }
}
