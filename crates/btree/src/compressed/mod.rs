//! The index pages of `ROW_FORMAT=COMPRESSED`.
//!
//! | From the start of a frame | From its end, downwards |
//! |---|---|
//! | the page's headers, uncompressed | a directory entry for each record |
//! | a zlib stream: a description of the fields, then the heap | by heap number: system fields, or child pages |
//! | a log of records changed since, then zeros | the BLOB references of live records |
//!
//! The heap leaves out each record's fixed header and what the arrays at the end hold.

mod expand;
mod fields;
mod shrink;

use std::ops::Range;

use recover_format::page::RecordFormat;

pub(crate) use expand::expand;
pub(crate) use shrink::shrink;

use crate::{BlobReference, Span};

const FORMAT: RecordFormat = RecordFormat::Compact;
const OWNS_SLOT: u16 = 0x4000;
const IS_MARKED: u16 = 0x8000;
const OFFSET: u16 = 0x3FFF;
const SYSTEM_FIELDS: usize = 13;
const CHILD: usize = 4;

/// Which part of each record's data is kept in the array by heap number.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Apart {
    Nothing,
    /// `DB_TRX_ID` and `DB_ROLL_PTR`, which start the field at this position.
    SystemFields(usize),
    Child,
}

impl Apart {
    fn size(self) -> usize {
        match self {
            Self::Nothing => 0,
            Self::SystemFields(_) => SYSTEM_FIELDS,
            Self::Child => CHILD,
        }
    }

    /// The parts of a record's data that are not in the stream, ascending: the one for the array by heap
    /// number, if any, and then the BLOB references.
    fn ranges(self, spans: &[Span]) -> impl Iterator<Item = Range<usize>> {
        let start = match self {
            Self::Nothing => None,
            Self::SystemFields(position) => spans.get(position),
            Self::Child => spans.last(),
        };
        let references = spans.iter().filter(|span| span.is_external()).map(|span| span.range().end);
        let own = start.map(|span| span.range().start..span.range().start + self.size());
        own.into_iter().chain(references.map(|end| end.saturating_sub(BlobReference::SIZE)..end))
    }

    /// The other parts.
    fn streamed(self, spans: &[Span]) -> impl Iterator<Item = Range<usize>> {
        let end = spans.last().map_or(0, |span| span.range().end);
        self.ranges(spans)
            .chain(std::iter::once(end..end))
            .scan(0, |start, gap| Some(std::mem::replace(start, gap.end)..gap.start))
    }
}
