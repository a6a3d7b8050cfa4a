//! The numbers that name things, each as a type of its own.

use std::fmt;
use std::ops::{Add, Sub};

use serde::{Deserialize, Serialize};

use crate::Stored;

macro_rules! id {
    ($(#[$doc:meta])* $name:ident($integer:ty)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(transparent)]
        pub struct $name(pub $integer);

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(formatter)
            }
        }

        crate::stored::stored_as!($name($integer));
    };
}

id!(
    /// A log sequence number: a byte position in the redo log. Arithmetic saturates.
    Lsn(u64)
);
id!(
    /// A tablespace.
    SpaceId(u32)
);
id!(
    /// A page within its tablespace.
    PageNumber(u32)
);
id!(
    /// A transaction, or its commit number: both come from one counter.
    TrxId(u64)
);
id!(
    /// A table, or one partition of it.
    TableId(u64)
);
id!(
    /// An index.
    IndexId(u64)
);

impl Lsn {
    /// Later than anything in a log.
    pub const MAX: Lsn = Lsn(u64::MAX);
}

impl Add<u64> for Lsn {
    type Output = Lsn;
    fn add(self, bytes: u64) -> Lsn {
        Lsn(self.0.saturating_add(bytes))
    }
}

impl Sub for Lsn {
    type Output = u64;
    fn sub(self, earlier: Lsn) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

impl SpaceId {
    /// The system tablespace, `ibdata1`.
    pub const SYSTEM: SpaceId = SpaceId(0);

    /// The page `number` of this tablespace.
    pub const fn page(self, number: PageNumber) -> PageId {
        PageId { space: self, number }
    }

    /// Page 0, which describes the tablespace.
    pub const fn first_page(self) -> PageId {
        self.page(PageNumber(0))
    }
}

impl PageNumber {
    /// The link to no page (`FIL_NULL`).
    const NONE: Self = Self(u32::MAX);
}

/// A link to a page.
impl Stored for Option<PageNumber> {
    const SIZE: usize = 4;
    fn load(bytes: &[u8]) -> Self {
        match PageNumber::load(bytes) {
            PageNumber::NONE => None,
            number => Some(number),
        }
    }
    fn store(self, bytes: &mut [u8]) {
        self.unwrap_or(PageNumber::NONE).store(bytes);
    }
}

/// A page of some tablespace. The order is file order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PageId {
    /// The tablespace, which is one file unless it is the system tablespace.
    pub space: SpaceId,
    /// The position there, counted in pages from 0.
    pub number: PageNumber,
}

impl std::hash::Hash for PageId {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        state.write_u64(u64::from(self.space.0) << 32 | u64::from(self.number.0));
    }
}

impl PageId {
    /// Which of `count` shards holds this page. Runs of 64 neighbours share a shard, so that their
    /// reads and writes can be joined.
    pub fn shard(self, count: usize) -> usize {
        let mixed = (self.number.0 >> 6).wrapping_add(self.space.0.wrapping_mul(0x61C8_8647) >> 7);
        ((u64::from(mixed.wrapping_mul(0x9E37_79B9)) * count as u64) >> 32) as usize
    }

    /// Whether `next` is the page right after this one.
    pub fn precedes(self, next: PageId) -> bool {
        self.space == next.space && self.number.0.checked_add(1) == Some(next.number.0)
    }
}

impl fmt::Display for PageId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "page {} of tablespace {}", self.number, self.space)
    }
}

/// `DB_ROLL_PTR`: the address of the undo record that made a row what it is. It has 7 bytes.
///
/// ```text
/// bit  55       54 .. 48           47 .. 16      15 .. 0
///    | insert | rollback segment | page number | offset |
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RollPointer(pub u64);

impl RollPointer {
    /// Whether this version of the row was inserted, and so has none before it.
    pub fn is_insert(self) -> bool {
        self.0 >> 55 & 1 == 1
    }

    /// A slot of the [`SystemPage`](crate::page::SystemPage), which tells the tablespace of the undo page.
    pub fn rollback_segment(self) -> usize {
        (self.0 >> 48 & 0x7F) as usize
    }

    /// The undo page.
    pub fn page(self) -> PageNumber {
        PageNumber((self.0 >> 16) as u32)
    }

    /// Where the undo record starts in its page.
    pub fn offset(self) -> usize {
        usize::from(self.0 as u16)
    }

    /// False for a row without history, such as a bulk-loaded one.
    pub fn has_undo(self) -> bool {
        self.0 << 16 != 0
    }
}
