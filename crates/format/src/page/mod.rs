//! Views of pages, and of the structures inside them.

mod index;
mod list;
mod space;
mod system;
mod undo;

pub use index::{IndexPage, RecordFormat};
pub use list::{Address, ListBase, ListNode, SegmentHeader};
pub use space::{Descriptor, ExtentState, Inode, SpaceHeader, SpaceLayout};
pub use system::{BinlogPosition, DictionaryHeader, RollbackSegmentPage, SystemPage};
pub use undo::{UndoLogHeader, UndoPage, UndoState, Xid};

use crate::stored::view;
use crate::{Lsn, PageId, PageNumber, SpaceId};

/// Where the common header ends.
pub const BODY: usize = 38;
/// The bytes at the end of an uncompressed page that hold no content.
pub const TRAILER: usize = 8;

/// `FIL_PAGE_TYPE`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PageType(pub u16);

impl PageType {
    pub const ALLOCATED: Self = Self(0);
    pub const UNDO: Self = Self(2);
    pub const INODE: Self = Self(3);
    pub const CHANGE_BUFFER_BITMAP: Self = Self(5);
    pub const SPACE_HEADER: Self = Self(8);
    pub const DESCRIPTORS: Self = Self(9);
    pub const BLOB: Self = Self(10);
    pub const COMPRESSED_BLOB_FIRST: Self = Self(11);
    pub const COMPRESSED_BLOB_LATER: Self = Self(12);
    /// The root of a clustered index after an instant `ALTER TABLE`.
    pub const INSTANT_ROOT: Self = Self(18);
    pub const SPATIAL: Self = Self(17854);
    pub const INDEX: Self = Self(17855);

    pub fn is_index(self) -> bool {
        matches!(self, Self::INDEX | Self::SPATIAL | Self::INSTANT_ROOT)
    }
}

crate::stored::stored_as!(PageType(u16));

view! {
    /// The header that every page starts with (`FIL_PAGE_*`).
    PageHeader {
        4 number set_number: PageNumber,
        8 previous set_previous: Option<PageNumber>,
        12 next set_next: Option<PageNumber>,
        /// The end of the last mini-transaction that changed the page.
        16 lsn set_lsn: Lsn,
        24 page_type set_page_type: PageType,
        34 space set_space: SpaceId,
    }
}

impl PageHeader<&mut [u8]> {
    /// Wipes the page, leaving only its own address.
    pub fn initialise(&mut self, id: PageId) {
        self.0.fill(0);
        self.set_number(id.number);
        self.set_previous(None);
        self.set_next(None);
        self.set_space(id.space);
    }
}
