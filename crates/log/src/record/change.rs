//! Records that change a page (`mrec_type_t`). Operands are varints, unless they are called bytes.
//!
//! | Type | Name | Payload |
//! |---|---|---|
//! | 0 | `FREE_PAGE` | nothing |
//! | 1 | `INIT_PAGE` | nothing |
//! | 2 | `EXTENDED` | a subtype byte, and its operands |
//! | 3 | `WRITE` | delta, bytes |
//! | 4 | `MEMSET` | delta, length, the bytes of a pattern |
//! | 5 | `MEMMOVE` | delta, length, source: (distance - 1) * 2, plus 1 if it lies before the target |
//! | 6 | reserved | |
//! | 7 | `OPTION` | bytes that may be ignored |
//!
//! A delta counts from where the run's previous change ended, or from 0 in its first record.
//!
//! | Subtype | Name (`mrec_ext_t`) | Operands |
//! |---|---|---|
//! | 0, 1 | `INIT_ROW_FORMAT_REDUNDANT`, `_DYNAMIC` | none |
//! | 2 | `UNDO_INIT` | none |
//! | 3 | `UNDO_APPEND` | the bytes of an undo record |
//! | 4, 5 | `INSERT_HEAP_REDUNDANT`, `INSERT_REUSE_REDUNDANT` | predecessor, header code, shared header, shared data, bytes |
//! | 6 | `INSERT_HEAP_DYNAMIC` | the same |
//! | 7 | `INSERT_REUSE_DYNAMIC` | predecessor, shift: distance * 2, plus 1 if backwards; then the same |
//! | 8 | `DELETE_ROW_FORMAT_REDUNDANT` | predecessor |
//! | 9 | `DELETE_ROW_FORMAT_DYNAMIC` | predecessor, size of the variable header, size of the data |
//! | 10 | `TRIM_PAGES` | none |
//!
//! A predecessor is given by how far its origin lies after that of the page's infimum record.

use recover_format::page::RecordFormat;
use recover_format::{Malformed, Reader, ensure};

use super::split::{Record, SAME_PAGE, split_record};

const FREE_PAGE: u8 = 0;
const INIT_PAGE: u8 = 1;
const EXTENDED: u8 = 2;
const WRITE: u8 = 3;
const MEMSET: u8 = 4;
const MEMMOVE: u8 = 5;
const OPTION: u8 = 7;

const INIT_REDUNDANT: u8 = 0;
const INIT_DYNAMIC: u8 = 1;
const UNDO_INIT: u8 = 2;
const UNDO_APPEND: u8 = 3;
const INSERT_HEAP_REDUNDANT: u8 = 4;
const INSERT_REUSE_REDUNDANT: u8 = 5;
const INSERT_HEAP_DYNAMIC: u8 = 6;
const INSERT_REUSE_DYNAMIC: u8 = 7;
const DELETE_REDUNDANT: u8 = 8;
const DELETE_DYNAMIC: u8 = 9;
const TRIM_PAGES: u8 = 10;

/// A page's checksum and number come before this, and no record touches them.
const FIRST_WRITABLE: usize = 8;
/// Its type, its number and its table take a byte each at least.
const SHORTEST_UNDO_RECORD: usize = 3;

/// What a run of records does to its page as a whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RunKind {
    /// The page must be read, and is changed.
    Change,
    /// The page starts afresh; nothing logged for it before counts.
    Initialise,
    /// The page has no content any more; nothing logged for it before counts.
    Free,
    /// The tablespace shrinks. The page number is its new size.
    Trim,
}

impl RunKind {
    pub(crate) fn of(first: u8, payload: &[u8]) -> Self {
        match first >> 4 {
            FREE_PAGE => Self::Free,
            INIT_PAGE => Self::Initialise,
            EXTENDED if payload == [TRIM_PAGES] => Self::Trim,
            _ => Self::Change,
        }
    }
}

/// The operands of an insert into an index page.
#[derive(Clone, Copy, Debug)]
pub struct Insert<'a> {
    /// That of the page. `ROW_FORMAT=DYNAMIC` counts as COMPACT.
    pub format: RecordFormat,
    /// The origin of the record before the new one.
    pub predecessor: usize,
    /// Set if the head of the free list is reused: how far the new origin lies from its origin.
    pub reuse: Option<isize>,
    /// Bits 0 and 1 are the info bits "minimum record" and "deleted". In a REDUNDANT record, bit 2 says that field
    /// offsets have one byte, and the rest is the number of fields less one. In a COMPACT one, bit 2 marks a row of
    /// an instantly altered table, and the rest is the number of header bytes in `literal`.
    pub header_code: usize,
    /// How many bytes before its fixed header are those of the predecessor.
    pub shared_header: usize,
    /// How many bytes at the start of its data are those of the predecessor.
    pub shared_data: usize,
    /// The rest of its header, and then the rest of its data.
    pub literal: &'a [u8],
}

/// One record's change to a page, with offsets made absolute.
#[derive(Clone, Copy, Debug)]
pub enum Change<'a> {
    /// The page is no longer in use, and need never be written.
    Free,
    /// The page becomes all zeros, but for its ids.
    Initialise,
    /// Stores bytes.
    Write {
        /// Where in the page.
        offset: usize,
        /// Never empty. Leading bytes of a field that do not change are often left out.
        bytes: &'a [u8],
    },
    /// Repeats a pattern over a range.
    Fill {
        /// Where in the page the range starts.
        offset: usize,
        /// The size of the range, in bytes.
        length: usize,
        /// Never empty, and no longer than the range.
        pattern: &'a [u8],
    },
    /// Copies bytes within the page. The ranges may overlap.
    Move {
        /// Where they go.
        offset: usize,
        /// How many there are.
        length: usize,
        /// Where they come from.
        source: usize,
    },
    /// The page becomes an index page without records.
    CreateIndexPage(RecordFormat),
    /// The page becomes an undo page without records.
    CreateUndoPage,
    /// Adds this record to an undo page.
    AppendUndo(&'a [u8]),
    /// Adds a record to an index page.
    Insert(Insert<'a>),
    /// Removes a record from an index page.
    Delete {
        /// That of the page.
        format: RecordFormat,
        /// The origin of the record before it.
        predecessor: usize,
        /// A COMPACT record cannot tell its own sizes, so they are logged: variable header, data.
        sizes: Option<(usize, usize)>,
    },
    /// The tablespace shrinks to as many pages as the page's number says.
    Trim,
    /// Information that changes nothing.
    Option,
}

/// The changes of one run. The bytes may go on beyond it.
pub struct Changes<'a> {
    rest: &'a [u8],
    is_first: bool,
    /// Where the previous change ended. Offsets are logged relative to it.
    position: usize,
}

impl<'a> Changes<'a> {
    /// After these records the running offset is that of the page type.
    const RESET_POSITION: usize = 24;

    /// `run` starts with a record that names its page, as the records of an [`Item::Run`](crate::Item::Run) do.
    pub fn new(run: &'a [u8]) -> Self {
        Self { rest: run, is_first: true, position: 0 }
    }

    #[inline(always)]
    fn read(&mut self) -> Result<Change<'a>, Malformed> {
        let Record { first, body, rest } = split_record(self.rest)?;
        self.rest = rest;
        let mut reader = Reader::new(body);
        let has_ids = std::mem::take(&mut self.is_first);
        if has_ids {
            reader.varint()?;
            reader.varint()?;
        }
        match (first & !SAME_PAGE) >> 4 {
            kind @ (FREE_PAGE | INIT_PAGE) => {
                ensure(has_ids && reader.is_empty(), "a page is initialised or freed by a malformed record")?;
                self.position = Self::RESET_POSITION;
                Ok(if kind == FREE_PAGE { Change::Free } else { Change::Initialise })
            }
            EXTENDED => {
                self.position = Self::RESET_POSITION;
                read_extended(reader)
            }
            kind @ (WRITE | MEMSET | MEMMOVE) => self.read_bytewise(kind, reader),
            OPTION => Ok(Change::Option),
            _ => Err(Malformed("a record has the reserved type")),
        }
    }

    #[inline(always)]
    fn read_bytewise(&mut self, kind: u8, mut reader: Reader<'a>) -> Result<Change<'a>, Malformed> {
        let offset = self.position + reader.varint()? as usize;
        let length = if kind == WRITE { reader.rest().len() } else { reader.varint()? as usize };
        ensure(offset >= FIRST_WRITABLE && length > 0, "a record writes nothing, or writes the page number")?;
        self.position = offset + length;
        match kind {
            WRITE => Ok(Change::Write { offset, bytes: reader.rest() }),
            MEMSET => {
                let pattern = reader.rest();
                ensure((1..=length).contains(&pattern.len()), "a MEMSET pattern has an impossible size")?;
                Ok(Change::Fill { offset, length, pattern })
            }
            _ => {
                let code = reader.varint()? as usize;
                let distance = (code >> 1) + 1;
                let source = if code & 1 == 0 { offset + distance } else { offset.saturating_sub(distance) };
                ensure(source >= FIRST_WRITABLE && reader.is_empty(), "a MEMMOVE has an impossible source")?;
                Ok(Change::Move { offset, length, source })
            }
        }
    }
}

#[inline(always)]
fn read_extended(mut reader: Reader<'_>) -> Result<Change<'_>, Malformed> {
    use RecordFormat::{Compact, Redundant};
    let subtype: u8 = reader.fixed()?;
    let mut number = || reader.varint().map(|value| value as usize);
    let change = match subtype {
        INIT_REDUNDANT => Change::CreateIndexPage(Redundant),
        INIT_DYNAMIC => Change::CreateIndexPage(Compact),
        UNDO_INIT => Change::CreateUndoPage,
        UNDO_APPEND => {
            ensure(reader.rest().len() >= SHORTEST_UNDO_RECORD, "an undo record is too short")?;
            return Ok(Change::AppendUndo(reader.rest()));
        }
        INSERT_HEAP_REDUNDANT..=INSERT_REUSE_DYNAMIC => {
            let format = if subtype < INSERT_HEAP_DYNAMIC { Redundant } else { Compact };
            let predecessor = format.infimum() + number()?;
            let reuse = match subtype {
                INSERT_REUSE_REDUNDANT => Some(0),
                INSERT_REUSE_DYNAMIC => {
                    let shift = number()? as isize;
                    Some(if shift & 1 == 0 { shift >> 1 } else { -(shift >> 1) })
                }
                _ => None,
            };
            let header_code = number()?;
            let shared_header = number()?;
            let shared_data = number()?;
            let literal = reader.rest();
            let insert =
                Insert { format, predecessor, reuse, header_code, shared_header, shared_data, literal };
            return Ok(Change::Insert(insert));
        }
        DELETE_REDUNDANT => {
            Change::Delete { format: Redundant, predecessor: Redundant.infimum() + number()?, sizes: None }
        }
        DELETE_DYNAMIC => {
            let predecessor = Compact.infimum() + number()?;
            Change::Delete { format: Compact, predecessor, sizes: Some((number()?, number()?)) }
        }
        TRIM_PAGES => Change::Trim,
        _ => return Err(Malformed("an EXTENDED record has an unknown subtype")),
    };
    ensure(reader.is_empty(), "an EXTENDED record is too long")?;
    Ok(change)
}

impl<'a> Iterator for Changes<'a> {
    type Item = Result<Change<'a>, Malformed>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        let first = *self.rest.first()?;
        if !self.is_first && first & SAME_PAGE == 0 {
            return None;
        }
        Some(self.read().inspect_err(|_| self.rest = &[]))
    }
}
