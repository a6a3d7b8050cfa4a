//! InnoDB's vocabulary: id types, integer codes, checksums and typed views of page bytes. No I/O.
//!
//! A tablespace ([`SpaceId`]) is an array of pages, and a [`PageId`] names one of them. The tablespace's
//! [`SpaceFlags`] say how large its pages are and which [`checksum`] they carry. An [`Lsn`] says how far
//! through the redo log a page has come.
//!
//! A view ([`page`]) borrows bytes and names their fields; each has a drawing of its structure. Anything
//! addressed by an offset that was itself read from a file goes through [`read`], [`write()`], [`slice()`]
//! or a [`Reader`], which fail with [`Malformed`] rather than panic.

pub mod checksum;
mod codes;
mod geometry;
mod ids;
pub mod page;
mod prefetch;
mod stored;

pub use codes::Reader;
pub use geometry::{Compression, PageSize, SpaceFlags};
pub use ids::{IndexId, Lsn, PageId, PageNumber, RollPointer, SpaceId, TableId, TrxId};
pub use prefetch::prefetch;
pub use stored::{Malformed, Stored, ensure, read, slice, slice_mut, write};
