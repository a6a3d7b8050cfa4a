//! What all pages have in common.

use crate::stored::view;
use crate::{Lsn, PageId, PageNumber, SpaceId};

/// Where the common header ends (`FIL_PAGE_DATA`).
pub const BODY: usize = 38;
/// The bytes at the end of an uncompressed page that hold no content (`FIL_PAGE_DATA_END`).
pub const TRAILER: usize = 8;

/// What a page is used for (`FIL_PAGE_TYPE`). Not an enum, since a file may hold any number there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PageType(pub u16);

impl PageType {
    /// Handed out, but not given a use yet.
    pub const ALLOCATED: Self = Self(0);
    /// An [`UndoPage`](super::UndoPage).
    pub const UNDO: Self = Self(2);
    /// An array of [`Inode`](super::Inode)s.
    pub const INODE: Self = Self(3);
    /// An array of [`BitmapEntry`](super::BitmapEntry)s.
    pub const CHANGE_BUFFER_BITMAP: Self = Self(5);
    /// Page 0, with the [`SpaceHeader`](super::SpaceHeader) and the first extent descriptors.
    pub const SPACE_HEADER: Self = Self(8);
    /// A later array of [`Descriptor`](super::Descriptor)s.
    pub const DESCRIPTORS: Self = Self(9);
    /// A part of a value that is too long for its record.
    pub const BLOB: Self = Self(10);
    /// The first part of such a value under `ROW_FORMAT=COMPRESSED`.
    pub const COMPRESSED_BLOB_FIRST: Self = Self(11);
    /// Any other part of it.
    pub const COMPRESSED_BLOB_LATER: Self = Self(12);
    /// The root of a clustered index after an instant `ALTER TABLE`.
    pub const INSTANT_ROOT: Self = Self(18);
    /// A node of an R-tree.
    pub const SPATIAL: Self = Self(17854);
    /// A node of a B-tree.
    pub const INDEX: Self = Self(17855);

    /// Whether the page is an [`IndexPage`](super::IndexPage).
    pub fn is_index(self) -> bool {
        matches!(self, Self::INDEX | Self::SPATIAL | Self::INSTANT_ROOT)
    }
}

crate::stored::stored_as!(PageType(u16));

view! {
    /// The header that every page starts with (`FIL_PAGE_*`), and the trailer that it ends with.
    ///
    /// ```text
    ///           full_crc32                     older layout
    ///        +------------------------------+------------------------------+
    ///      0 | key version, or 0            | checksum                     |
    ///        +------------------------------+------------------------------+
    ///      4 | page number                                                 |
    ///      8 | previous page                                               |
    ///     12 | next page                                                   |
    ///     16 | LSN                                                         |
    ///     24 | page type                                                   |
    ///        +------------------------------+------------------------------+
    ///     26 | mostly unused                | key version, or 0            |
    ///     30 |                              | checksum after encryption    |
    ///        +------------------------------+------------------------------+
    ///     34 | tablespace id                                               |
    ///     38 | body                                                        |
    ///        +------------------------------+------------------------------+
    /// end-8  | low half of the LSN          | checksum                     |
    /// end-4  | checksum of all before it    | low half of the LSN          |
    ///        +------------------------------+------------------------------+
    /// ```
    ///
    /// The LSN at both ends shows whether a write was torn. A `ROW_FORMAT=COMPRESSED` page has no trailer.
    PageHeader {
        /// The page's own position, which shows a write that went to the wrong place.
        4 number set_number: PageNumber,
        /// The left sibling of an index page.
        8 previous set_previous: Option<PageNumber>,
        /// The right sibling of an index page, or the next part of a compressed BLOB.
        12 next set_next: Option<PageNumber>,
        /// The end of the last mini-transaction that changed the page.
        16 lsn set_lsn: Lsn,
        /// Which view fits the body.
        24 page_type set_page_type: PageType,
        /// Only on page 0 of the system tablespace, and before 10.8: where the log ended at the last clean shutdown
        /// (`FIL_PAGE_FILE_FLUSH_LSN`).
        26 shutdown_lsn set_shutdown_lsn: Lsn,
        /// The page's own tablespace. Very old system tablespaces have garbage here.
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
