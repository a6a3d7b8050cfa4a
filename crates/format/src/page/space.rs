//! The allocation data of a tablespace: its header, extent descriptors and segment inodes.
//!
//! A tablespace is divided into *extents* of 64 or more pages. A *file segment* is the set of pages that
//! one user owns, such as the leaves of one index. It starts with single pages from *fragment* extents,
//! which all segments share, and goes on to whole extents. Each extent is on exactly one list:
//!
//! ```text
//! space header -+- free extents
//!               +- partly used fragments, full fragments
//!               +- inode pages -- inode -+- free, partly used and full extents of the segment
//!                                        +- single pages, which lie in fragments
//! ```

use super::ListBase;
use crate::stored::{field, set_field, view};
use crate::{Malformed, PageNumber, SpaceFlags, SpaceId, Stored};

view! {
    /// Page 0 of a tablespace (`FSP_*`).
    ///
    /// ```text
    ///  38  tablespace id                 62  list: free extents
    ///  42  unused                        78  list: partly used fragments
    ///  46  size                          94  list: full fragments
    ///  50  free limit                   110  next segment id
    ///  54  flags                        118  list: full inode pages
    ///  58  used pages in fragments      134  list: inode pages with room
    /// 150  extent descriptors, and after them the encryption data
    /// ```
    SpaceHeader {
        /// The tablespace's id, once more.
        38 space set_space: SpaceId,
        /// In pages. The file can be shorter after a crash.
        46 size set_size: u32,
        /// Descriptors mean nothing from this page on.
        50 free_limit set_free_limit: u32,
        /// The [flags](Self::flags), unchecked.
        54 flag_bits set_flag_bits: u32,
        /// Used pages in the partly used fragments. Those in full ones do not count.
        58 fragment_pages_used set_fragment_pages_used: u32,
        /// The id that the next file segment gets.
        110 next_segment_id set_next_segment_id: u64,
    }
}

impl<B: AsRef<[u8]>> SpaceHeader<B> {
    /// How the tablespace stores its pages.
    pub fn flags(&self) -> Result<SpaceFlags, Malformed> {
        SpaceFlags::new(self.flag_bits())
    }
}

/// Who owns an extent, and so which list it is on (`XDES_STATE`).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExtentState {
    /// Not initialised, or a number that MariaDB does not use.
    Invalid = 0,
    /// Nobody's (`XDES_FREE`).
    Free,
    /// Handed out page by page, with some left (`XDES_FREE_FRAG`).
    PartlyUsedFragment,
    /// Handed out page by page, with none left (`XDES_FULL_FRAG`).
    FullFragment,
    /// Wholly one file segment's (`XDES_FSEG`).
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
    ///
    /// ```text
    /// 0            8           20      24
    /// | segment id | list node | state | 2 bits for each page, from the low bits of each byte |
    /// ```
    ///
    /// The lower of a page's bits is set if the page is free. The other is always set.
    Descriptor {
        /// The owner, if the state is [`ExtentState::InSegment`].
        0 segment_id set_segment_id: u64,
        /// Which kind of list the extent is on.
        20 state set_state: ExtentState,
    }
}

pub(super) const DESCRIPTOR_NODE: usize = 8;
pub(super) const BITMAP: usize = 24;
pub(super) const PAGES_PER_BYTE: usize = 4;
const FREE_BITS: u8 = 0b0101_0101;

fn bitmap_byte(index: u32) -> usize {
    BITMAP + index as usize / PAGES_PER_BYTE
}

fn free_bit(index: u32) -> u8 {
    1 << (2 * (index as usize % PAGES_PER_BYTE))
}

impl<B: AsRef<[u8]>> Descriptor<B> {
    /// Whether the page at `index` within the extent is free.
    pub fn is_free(&self, index: u32) -> bool {
        field::<u8>(self.0.as_ref(), bitmap_byte(index)) & free_bit(index) != 0
    }

    /// How many pages of the extent are not free.
    pub fn used_pages(&self) -> u32 {
        self.0.as_ref().iter().skip(BITMAP).map(|byte| (!byte & FREE_BITS).count_ones()).sum()
    }
}

impl Descriptor<&mut [u8]> {
    /// Frees the page at `index` within the extent. Counters and lists are left to the caller.
    pub fn mark_free(&mut self, index: u32) {
        let byte: u8 = field(self.0, bitmap_byte(index));
        set_field(self.0, bitmap_byte(index), byte | free_bit(index));
    }

    /// The reverse of [`Self::mark_free`].
    pub fn mark_used(&mut self, index: u32) {
        let byte: u8 = field(self.0, bitmap_byte(index));
        set_field(self.0, bitmap_byte(index), byte & !free_bit(index));
    }

    /// Frees every page, and the extent itself.
    pub fn set_all_free(&mut self) {
        self.0.get_mut(BITMAP..).unwrap_or_default().fill(0xFF);
        self.set_state(ExtentState::Free);
    }
}

view! {
    /// The inode of a file segment (`FSEG_*`), over exactly its own bytes.
    ///
    /// ```text
    ///  0  segment id                    28  list: partly used extents
    ///  8  used pages in those           44  list: full extents
    /// 12  list: free extents            60  magic number
    /// 64  slots for single pages, 4 bytes each, half as many as an extent has pages
    /// ```
    ///
    /// An inode page has a list node at 38, and inodes from 50 on.
    Inode {
        /// 0 if the inode is unused.
        0 segment_id set_segment_id: u64,
        /// Used pages in the partly used extents. Those in full ones do not count.
        8 partly_used_pages set_partly_used_pages: u32,
        /// Extents that the segment has reserved, but has no page in yet.
        12 free_extents set_free_extents: ListBase,
        /// Extents from which it takes its next pages.
        28 partly_used_extents set_partly_used_extents: ListBase,
        /// Extents without a free page.
        44 full_extents set_full_extents: ListBase,
        /// A fixed number in every inode that is in use.
        60 magic set_magic: u32,
    }
}

pub(super) const SINGLE_PAGES: usize = 64;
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
    /// Whether it describes a segment. If not, its other fields mean nothing.
    pub fn is_in_use(&self) -> bool {
        self.segment_id() != 0 && self.magic() == INODE_MAGIC
    }

    /// The slots for pages that the segment owns outside its extents.
    pub fn single_pages(&self) -> impl Iterator<Item = Option<PageNumber>> {
        self.0.as_ref().get(SINGLE_PAGES..).unwrap_or_default().chunks_exact(4).map(Stored::load)
    }
}

impl Inode<&mut [u8]> {
    /// Fills or empties one of the slots of [`Self::single_pages`].
    pub fn set_single_page(&mut self, slot: usize, page: Option<PageNumber>) {
        set_field(self.0, SINGLE_PAGES + 4 * slot, page);
    }
}
