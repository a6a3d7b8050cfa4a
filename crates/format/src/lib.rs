//! InnoDB's vocabulary: id types, integer codes, checksums and typed views of page bytes. No I/O.
//!
//! A view ([`page`]) borrows bytes and names their fields. Anything addressed by an offset that was
//! itself read from a file goes through [`read`], [`write()`] or [`slice()`], which fail with
//! [`Malformed`] rather than panic.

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
