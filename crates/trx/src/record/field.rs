//! Lists of fields with their values, and how an entry of one says which field it means.

use recover_format::{IndexId, Malformed, Reader, ensure};

use super::value::Logged;

/// Which field a logged value belongs to.
///
/// ```text
/// stored   │ position: c32 │
/// virtual  │ 1023 + number: c32 │ 0xF1 │ length: 2 │ count: c32 │ index id: m64 │ position: c32 │ …
///                                 only in the first               └──── for each index with it ──┘
///                                 of a list
/// ```
///
/// The length counts itself and what follows it. Because virtual columns are logged, rollback never has to
/// evaluate an expression.
#[derive(Clone, Copy)]
pub enum Field<'a> {
    /// Its position in the clustered index, counting system fields and instantly dropped columns.
    Stored(usize),
    /// A virtual column. Its number may be out of date, so it goes by the indexes that hold it.
    Virtual(IndexPlaces<'a>),
}

/// `REC_MAX_N_FIELDS`.
const FIRST_VIRTUAL: usize = 1023;
/// `VIRTUAL_COL_UNDO_FORMAT_1`.
const VIRTUAL_FORMAT: u8 = 0xF1;

/// The indexes that held a virtual column when it was logged. Some may have been dropped since.
#[derive(Clone, Copy)]
pub struct IndexPlaces<'a>(Reader<'a>);

/// Where one index has a virtual column.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IndexPlace {
    /// A secondary index of the record's table.
    pub index: IndexId,
    /// Among that index's fields.
    pub position: usize,
}

impl IndexPlaces<'_> {
    /// `None` after the last.
    pub fn next_place(&mut self) -> Result<Option<IndexPlace>, Malformed> {
        if self.0.is_empty() {
            return Ok(None);
        }
        let index = IndexId(self.0.much_compressed()?);
        Ok(Some(IndexPlace { index, position: self.0.compressed()? as usize }))
    }
}

/// Reads the entries of one update vector or section.
pub(super) struct FieldList<'a> {
    pub reader: Reader<'a>,
    has_seen_virtual: bool,
}

impl<'a> FieldList<'a> {
    pub(super) fn new(reader: Reader<'a>) -> Self {
        Self { reader, has_seen_virtual: false }
    }

    pub(super) fn field(&mut self) -> Result<Field<'a>, Malformed> {
        let number = self.reader.compressed()? as usize;
        if number < FIRST_VIRTUAL {
            return Ok(Field::Stored(number));
        }
        if !self.has_seen_virtual {
            self.has_seen_virtual = true;
            let format: u8 = self.reader.fixed()?;
            ensure(format == VIRTUAL_FORMAT, "an undo record has virtual columns in an unknown form")?;
        }
        let mut places = read_with_length(&mut self.reader)?;
        let _count = places.compressed()?;
        Ok(Field::Virtual(IndexPlaces(places)))
    }

    pub(super) fn value(&mut self) -> Result<Logged<'a>, Malformed> {
        Logged::read(&mut self.reader)
    }
}

/// The end of an undo record: the *ordering fields* of an update or a delete, or the virtual columns of an insert.
///
/// ```text
/// │ length, with itself: 2 │ field │ value │ field │ value │ …
/// ```
///
/// The ordering fields are the old values of all indexed columns that the update vector lacks, and then every
/// indexed virtual column. Purge needs them to find a row's secondary entries. Rollback has the row itself, and
/// needs only the virtual ones.
pub struct Section<'a>(FieldList<'a>);

impl<'a> Section<'a> {
    /// The section at the start of `rest`.
    pub fn read(mut rest: Reader<'a>) -> Result<Self, Malformed> {
        Ok(Self(FieldList::new(read_with_length(&mut rest)?)))
    }

    /// Like [`Self::read`], for a record that may end without one.
    pub fn read_if_any(rest: Reader<'a>) -> Result<Self, Malformed> {
        if rest.is_empty() { Ok(Self(FieldList::new(rest))) } else { Self::read(rest) }
    }

    /// `None` after the last.
    pub fn next_entry(&mut self) -> Result<Option<(Field<'a>, Logged<'a>)>, Malformed> {
        if self.0.reader.is_empty() {
            return Ok(None);
        }
        Ok(Some((self.0.field()?, self.0.value()?)))
    }
}

/// Reads a stretch that starts with its own length.
fn read_with_length<'a>(reader: &mut Reader<'a>) -> Result<Reader<'a>, Malformed> {
    let length = usize::from(reader.fixed::<u16>()?).saturating_sub(size_of::<u16>());
    reader.bytes(length).map(Reader::new)
}
