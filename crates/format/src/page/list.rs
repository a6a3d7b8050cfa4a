//! The doubly linked lists that run across pages (`fut0lst`), and references to file segments.

use crate::{PageNumber, SpaceId, Stored};

/// A byte position within a tablespace.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Address {
    pub page: PageNumber,
    pub offset: u16,
}

impl Address {
    /// `offset` lies within a page, so it fits 16 bits.
    pub const fn new(page: PageNumber, offset: usize) -> Self {
        Self { page, offset: offset as u16 }
    }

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

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ListNode {
    pub previous: Option<Address>,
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

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ListBase {
    pub length: u32,
    pub first: Option<Address>,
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

/// Names a file segment by the address of its inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SegmentHeader {
    pub space: SpaceId,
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
