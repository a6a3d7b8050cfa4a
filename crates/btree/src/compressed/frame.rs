//! The layout of a compressed index page.
//!
//! ```text
//!   0 | the headers of an index page, uncompressed                |
//!  94 | one zlib stream: a description of the fields,             |
//!     |   then the heap                                           |
//!     | the log: records that were added or changed since         |
//!     | zeros, at least one                                       |
//!     | ...                                                       |
//!     | the BLOB references of the live records       20 bytes    |  these three
//!     | by heap number: DB_TRX_ID and DB_ROLL_PTR,    13 bytes    |  grow downwards
//!     |   or above the leaves the child page           4 bytes    |  from the end
//! end | the directory: an entry for each record        2 bytes    |
//! ```
//!
//! What the server changes most often is kept outside the stream, so that it need not compress again. The
//! heap leaves all that out, and each record's fixed header too, which follows from the directory. That
//! lists the live records in key order, and then the freed ones:
//!
//! ```text
//! directory entry   | delete-marked (1 bit) | owns a slot (1) | origin (14) |
//! log entry         | 2 * (heap number - 1) | NULL bitmap and lengths, reversed | data, as in the heap |
//! ```
//!
//! A log entry starts with one byte, or two if its top bit is set. An odd number there wipes the record
//! instead, and 0 ends the log.

use std::ops::Range;

use recover_format::page::{IndexPage, RecordFormat};

use crate::record::{CHILD_SIZE, ROLL_POINTER_SIZE, TRX_ID_SIZE};
use crate::{BlobReference, Span};

pub(super) const FORMAT: RecordFormat = RecordFormat::Compact;
/// Where the stream starts.
pub(super) const HEADERS: usize = IndexPage::<()>::HEADER_END;
/// The heap numbers below are those of the infimum and the supremum, which a frame leaves out.
pub(super) const FIRST_HEAP_NUMBER: usize = 2;
pub(super) const SYSTEM_FIELDS: usize = TRX_ID_SIZE + ROLL_POINTER_SIZE;

/// A directory entry.
pub(super) const ENTRY_SIZE: usize = 2;
pub(super) const IS_MARKED: u16 = 0x8000;
pub(super) const OWNS_SLOT: u16 = 0x4000;
pub(super) const ORIGIN: u16 = 0x3FFF;

/// In the first byte of a number in the description or the log: a second byte follows.
pub(super) const TWO_BYTES: usize = 0x80;

/// Which part of each record's data is kept in the array by heap number.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Apart {
    /// On a secondary leaf.
    Nothing,
    /// On a clustered leaf: `DB_TRX_ID` and `DB_ROLL_PTR`, which start the field at this position.
    SystemFields(usize),
    /// Above the leaves.
    Child,
}

impl Apart {
    pub(super) fn size(self) -> usize {
        match self {
            Self::Nothing => 0,
            Self::SystemFields(_) => SYSTEM_FIELDS,
            Self::Child => CHILD_SIZE,
        }
    }

    /// The parts of a record's data that are not in the stream, ascending: the one for the array by heap
    /// number, if any, and then the BLOB references.
    pub(super) fn ranges(self, spans: &[Span]) -> impl Iterator<Item = Range<usize>> {
        let start = match self {
            Self::Nothing => None,
            Self::SystemFields(position) => spans.get(position),
            Self::Child => spans.last(),
        };
        let references = spans.iter().filter(|span| span.is_external()).map(|span| span.range().end);
        let own = start.map(|span| span.range().start..span.range().start + self.size());
        own.into_iter().chain(references.map(|end| end.saturating_sub(BlobReference::SIZE)..end))
    }

    /// The parts before, between and after those.
    pub(super) fn streamed(self, spans: &[Span]) -> impl Iterator<Item = Range<usize>> {
        let end = spans.last().map_or(0, |span| span.range().end);
        let mut start = 0;
        self.ranges(spans).chain(std::iter::once(end..end)).map(move |gap| {
            let part = start..gap.start;
            start = gap.end;
            part
        })
    }
}
