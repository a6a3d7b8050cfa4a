//! The doubly linked lists that run across pages (`fut0lst`), and references to file segments.
//!
//! ```text
//! address          0 page number (4)    4 offset (2)
//! node             0 previous address   6 next address
//! base             0 length (4)         4 first address    10 last address
//! segment header   0 tablespace id (4)  4 address of the inode
//! ```
//!
//! A node lies inside whatever is listed: an extent descriptor, an undo page, an undo log header. Links
//! lead to the node, not to the start of that.

use crate::{PageNumber, SpaceId, Stored};

/// A byte position within a tablespace (`fil_addr_t`).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Address {
    /// The page. The tablespace is that of the page on which the address is stored.
    pub page: PageNumber,
    /// In bytes from the start of the page.
    pub offset: u16,
}

impl Address {
    /// `offset` lies within a page, so it fits 16 bits.
    pub const fn new(page: PageNumber, offset: usize) -> Self {
        Self { page, offset: offset as u16 }
    }

    /// The position `bytes` further on in the same page.
    pub fn plus(self, bytes: usize) -> Self {
        Self { offset: self.offset.saturating_add(bytes as u16), ..self }
    }
}

impl Stored for Option<Address> {
    const SIZE: usize = 6;
    fn load(bytes: &[u8]) -> Self {
        Option::load(&bytes[..4]).map(|page| Address { page, offset: u16::load(&bytes[4..]) })
    }
    fn store(self, bytes: &mut [u8]) {
        self.map(|address| address.page).store(&mut bytes[..4]);
        self.map_or(0, |address| address.offset).store(&mut bytes[4..]);
    }
}

/// The links of one member of a list (`FLST_NODE_SIZE` bytes).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ListNode {
    /// `None` in the first member.
    pub previous: Option<Address>,
    /// `None` in the last member.
    pub next: Option<Address>,
}

impl Stored for ListNode {
    const SIZE: usize = 12;
    fn load(bytes: &[u8]) -> Self {
        Self { previous: Stored::load(&bytes[..6]), next: Stored::load(&bytes[6..]) }
    }
    fn store(self, bytes: &mut [u8]) {
        self.previous.store(&mut bytes[..6]);
        self.next.store(&mut bytes[6..]);
    }
}

/// The head of a list (`FLST_BASE_NODE_SIZE` bytes).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ListBase {
    /// How many members there are.
    pub length: u32,
    /// `None` if the list is empty.
    pub first: Option<Address>,
    /// `None` if the list is empty, and `first` if it has one member.
    pub last: Option<Address>,
}

impl Stored for ListBase {
    const SIZE: usize = 16;
    fn load(bytes: &[u8]) -> Self {
        let ends = ListNode::load(&bytes[4..]);
        Self { length: u32::load(&bytes[..4]), first: ends.previous, last: ends.next }
    }
    fn store(self, bytes: &mut [u8]) {
        self.length.store(&mut bytes[..4]);
        ListNode { previous: self.first, next: self.last }.store(&mut bytes[4..]);
    }
}

/// Names a file segment by the address of its inode (`FSEG_HDR_*`).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SegmentHeader {
    /// The tablespace of the segment, which is also that of this header.
    pub space: SpaceId,
    /// Where the [`Inode`](super::Inode) starts.
    pub inode: Option<Address>,
}

impl Stored for SegmentHeader {
    const SIZE: usize = 10;
    fn load(bytes: &[u8]) -> Self {
        Self { space: SpaceId::load(&bytes[..4]), inode: Stored::load(&bytes[4..]) }
    }
    fn store(self, bytes: &mut [u8]) {
        self.space.store(&mut bytes[..4]);
        self.inode.store(&mut bytes[4..]);
    }
}
