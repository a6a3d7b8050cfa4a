//! Single records as typed values that borrow from the log.

use recover_format::page::RecordFormat;
use recover_format::{Lsn, Malformed, Reader, checksum::is_zero, ensure};

/// After a page record: "the same page again". Before any: "a file record".
pub(crate) const SAME_PAGE: u8 = 0x80;

/// No record is longer than the largest page.
pub(crate) const LONGEST_RECORD: u64 = 64 << 10;

const FREE_PAGE: u8 = 0;
const INIT_PAGE: u8 = 1;
const EXTENDED: u8 = 2;
const WRITE: u8 = 3;
const MEMSET: u8 = 4;
const MEMMOVE: u8 = 5;
const OPTION: u8 = 7;
const TRIM_PAGES: u8 = 10;

/// Splits off one record: its first byte, its body, and the bytes after it.
#[inline(always)]
pub(crate) fn split_record(bytes: &[u8]) -> Result<(u8, &[u8], &[u8]), Malformed> {
    let mut reader = Reader::new(bytes);
    let first: u8 = reader.fixed()?;
    let mut length = usize::from(first & 15);
    if length == 0 {
        let before = reader.rest().len();
        length = reader.varint()? as usize + 15;
        length -= before - reader.rest().len();
    }
    Ok((first, reader.bytes(length)?, reader.rest()))
}

/// What a run of records does to its page as a whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RunKind {
    Change,
    /// The page starts afresh; nothing logged for it before counts.
    Initialise,
    /// The page has no content any more; nothing logged for it before counts.
    Free,
    /// The tablespace shrinks. The page number is its new size.
    Trim,
}

impl RunKind {
    #[inline]
    pub(crate) fn of(first: u8, payload: &[u8]) -> Self {
        match first >> 4 {
            FREE_PAGE => Self::Free,
            INIT_PAGE => Self::Initialise,
            EXTENDED if payload == [TRIM_PAGES] => Self::Trim,
            _ => Self::Change,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileRecord<'a> {
    Create(&'a [u8]),
    Delete(&'a [u8]),
    Rename {
        from: &'a [u8],
        to: &'a [u8],
    },
    /// Names a file that has changed since the checkpoint.
    Modify(&'a [u8]),
    Checkpoint(Lsn),
}

impl<'a> FileRecord<'a> {
    #[inline]
    pub(crate) fn is_padding(first: u8, body: &[u8]) -> bool {
        first >> 4 == 0xF && is_zero(body)
    }

    pub(crate) fn parse(first: u8, payload: &'a [u8]) -> Result<Self, Malformed> {
        let path = |path: &'a [u8]| {
            let is_valid = path.ends_with(b".ibd") && !path.contains(&0) && path.len() <= 4096;
            ensure(is_valid, "a file record names no .ibd file").map(|()| path)
        };
        Ok(match first >> 4 {
            0x8 => Self::Create(path(payload)?),
            0x9 => Self::Delete(path(payload)?),
            0xA => {
                let split =
                    payload.iter().position(|byte| *byte == 0).ok_or(Malformed("a rename has one name"))?;
                Self::Rename { from: path(&payload[..split])?, to: path(&payload[split + 1..])? }
            }
            0xB => Self::Modify(path(payload)?),
            0xF if payload.len() == 8 => Self::Checkpoint(Reader::new(payload).fixed()?),
            _ => return Err(Malformed("a file record has an unknown type")),
        })
    }
}

/// The operands of an insert into an index page.
#[derive(Clone, Copy, Debug)]
pub struct Insert<'a> {
    pub format: RecordFormat,
    /// The origin of the record before the new one.
    pub predecessor: usize,
    /// Set if the head of the free list is reused: how far the new origin lies from its origin.
    pub reuse: Option<isize>,
    /// Info bits and header shape, packed.
    pub header_code: usize,
    /// How many header and data bytes are taken from the predecessor.
    pub shared_header: usize,
    pub shared_data: usize,
    pub literal: &'a [u8],
}

/// One record's change to a page, with offsets made absolute.
#[derive(Clone, Copy, Debug)]
pub enum Change<'a> {
    Free,
    Initialise,
    Write {
        offset: usize,
        bytes: &'a [u8],
    },
    Fill {
        offset: usize,
        length: usize,
        pattern: &'a [u8],
    },
    Move {
        offset: usize,
        length: usize,
        source: usize,
    },
    CreateIndexPage(RecordFormat),
    CreateUndoPage,
    AppendUndo(&'a [u8]),
    Insert(Insert<'a>),
    /// A COMPACT record cannot tell its own sizes, so they are logged: variable header, data.
    Delete {
        format: RecordFormat,
        predecessor: usize,
        sizes: Option<(usize, usize)>,
    },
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

    #[inline]
    pub fn new(run: &'a [u8]) -> Self {
        Self { rest: run, is_first: true, position: 0 }
    }

    #[inline]
    fn read(&mut self) -> Result<Change<'a>, Malformed> {
        let (first, body, rest) = split_record(self.rest)?;
        self.rest = rest;
        let mut reader = Reader::new(body);
        let has_ids = std::mem::take(&mut self.is_first);
        if has_ids {
            reader.varint()?;
            reader.varint()?;
        }
        match first >> 4 & 7 {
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

    #[inline]
    fn read_bytewise(&mut self, kind: u8, mut reader: Reader<'a>) -> Result<Change<'a>, Malformed> {
        let offset = self.position + reader.varint()? as usize;
        let length = if kind == WRITE { reader.rest().len() } else { reader.varint()? as usize };
        ensure(offset >= 8 && length > 0, "a record writes nothing, or writes the page number")?;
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
                ensure(source >= 8 && reader.is_empty(), "a MEMMOVE has an impossible source")?;
                Ok(Change::Move { offset, length, source })
            }
        }
    }
}

#[inline]
fn read_extended(mut reader: Reader<'_>) -> Result<Change<'_>, Malformed> {
    use RecordFormat::{Compact, Redundant};
    let subtype: u8 = reader.fixed()?;
    let mut number = || reader.varint().map(|value| value as usize);
    let change = match subtype {
        0 => Change::CreateIndexPage(Redundant),
        1 => Change::CreateIndexPage(Compact),
        2 => Change::CreateUndoPage,
        3 => {
            ensure(reader.rest().len() >= 3, "an undo record is too short")?;
            return Ok(Change::AppendUndo(reader.rest()));
        }
        4..=7 => {
            let format = if subtype < 6 { Redundant } else { Compact };
            let predecessor = format.infimum() + number()?;
            let shift = if subtype == 7 { number()? as isize } else { 0 };
            let reuse = (subtype & 1 == 1).then_some(if shift & 1 == 0 { shift >> 1 } else { -(shift >> 1) });
            let (header_code, shared_header, shared_data) = (number()?, number()?, number()?);
            let literal = reader.rest();
            let insert =
                Insert { format, predecessor, reuse, header_code, shared_header, shared_data, literal };
            return Ok(Change::Insert(insert));
        }
        8 => Change::Delete { format: Redundant, predecessor: Redundant.infimum() + number()?, sizes: None },
        9 => {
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

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let first = *self.rest.first()?;
        (self.is_first || first & SAME_PAGE != 0).then(|| self.read().inspect_err(|_| self.rest = &[]))
    }
}
