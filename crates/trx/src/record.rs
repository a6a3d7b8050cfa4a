//! Undo records.

use recover_btree::{BlobReference, MINIMUM_RECORD, Value};
use recover_format::page::{PageHeader, PageType, UndoPage};
use recover_format::{IndexId, Malformed, Reader, RollPointer, TableId, TrxId, ensure, read, slice};

/// Lengths from here up mark an off-page value.
const EXTERNAL: u32 = 0xFFFF_BFFF;
const SPATIAL_STATUS: u32 = 0x3000;
/// Field numbers from here up are virtual columns.
const FIRST_VIRTUAL: usize = 1023;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    RenameTable,
    InsertMetadata,
    Insert,
    Update,
    /// An insert that reused a delete-marked record.
    UpdateDeleted,
    DeleteMark,
    /// The table was empty, and the inserts that follow are not logged.
    Empty,
}

#[derive(Clone, Copy, Debug)]
pub struct UndoRecord<'a> {
    pub kind: Kind,
    /// False if the change is known to have left every index key alone.
    pub may_change_keys: bool,
    /// Ascends within a transaction.
    pub number: u64,
    pub table: TableId,
    pub body: Reader<'a>,
}

/// The version of a row before an update.
#[derive(Clone, Copy)]
pub struct OldVersion {
    pub info_bits: u8,
    pub trx_id: TrxId,
    pub roll_pointer: RollPointer,
}

impl<'a> UndoRecord<'a> {
    /// The record at `offset`, and the offset of the next one.
    #[inline(always)]
    pub fn at(page: UndoPage<&'a [u8]>, offset: usize) -> Result<(Self, usize), Malformed> {
        let next = usize::from(read::<u16>(page.0, offset)?);
        let is_framed = next >= offset + 5
            && next <= page.first_free().into()
            && usize::from(read::<u16>(page.0, next - 2)?) == offset;
        ensure(is_framed, "no undo record is where one should be")?;
        Ok((Self::parse(slice(page.0, offset + 2, next - offset - 4)?)?, next))
    }

    /// A record without the offsets around it.
    #[inline(always)]
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let mut body = Reader::new(bytes);
        let first: u8 = body.fixed()?;
        let kind = match first & 15 {
            9 => Kind::RenameTable,
            10 => Kind::InsertMetadata,
            11 => Kind::Insert,
            12 => Kind::Update,
            13 => Kind::UpdateDeleted,
            14 => Kind::DeleteMark,
            15 => Kind::Empty,
            _ => return Err(Malformed("an undo record has an unknown type")),
        };
        let (number, table) = (body.much_compressed()?, TableId(body.much_compressed()?));
        Ok(Self { kind, may_change_keys: first & 0x10 == 0, number, table, body })
    }

    /// Hands each record from `offset` to the end of the page to `visit`.
    #[inline(always)]
    pub fn each(
        page: UndoPage<&'a [u8]>,
        mut offset: usize,
        mut visit: impl FnMut(Self) -> Result<(), Malformed>,
    ) -> Result<(), Malformed> {
        while offset < page.first_free().into() {
            let (record, next) = Self::at(page, offset)?;
            visit(record)?;
            offset = next;
        }
        Ok(())
    }

    #[inline(always)]
    pub fn is_of_metadata(&self) -> bool {
        let is_update = self.kind == Kind::Update
            && self.body.rest().first().is_some_and(|bits| bits & MINIMUM_RECORD != 0);
        is_update || self.kind == Kind::InsertMetadata
    }

    /// Reads what comes before the key: nothing for an insert.
    #[inline(always)]
    pub fn old_version(&mut self) -> Result<Option<OldVersion>, Malformed> {
        if !matches!(self.kind, Kind::Update | Kind::UpdateDeleted | Kind::DeleteMark) {
            return Ok(None);
        }
        let info_bits = self.body.fixed::<u8>()? & 0x30;
        let (trx_id, roll_pointer) =
            (TrxId(self.body.compressed_wide()?), RollPointer(self.body.compressed_wide()?));
        Ok(Some(OldVersion { info_bits, trx_id, roll_pointer }))
    }
}

/// A field's value as an undo record has it.
#[derive(Clone, Copy)]
pub enum Logged<'a> {
    Whole(Value<'a>),
    /// An off-page value that was logged with a longer prefix than the record held.
    Spliced {
        local: &'a [u8],
        reference: &'a [u8],
    },
}

impl<'a> Logged<'a> {
    #[inline(always)]
    pub fn read(reader: &mut Reader<'a>) -> Result<Self, Malformed> {
        Ok(match reader.compressed()? {
            u32::MAX => Self::Whole(Value::Null),
            length @ ..EXTERNAL => Self::Whole(Value::Inline(reader.bytes(length as usize)?)),
            EXTERNAL => {
                let local = (reader.compressed()? as usize).saturating_sub(BlobReference::SIZE);
                let length = reader.compressed()? & !SPATIAL_STATUS;
                let bytes = reader.bytes(length as usize)?;
                let (prefix, reference) = bytes.split_at(bytes.len().saturating_sub(BlobReference::SIZE));
                Self::Spliced { local: &prefix[..local.min(prefix.len())], reference }
            }
            length => {
                Self::Whole(Value::External(reader.bytes(((length - EXTERNAL) & !SPATIAL_STATUS) as usize)?))
            }
        })
    }

    /// The value as the record had it. `scratch` holds it if it must be put together.
    #[inline(always)]
    pub fn value<'s>(self, scratch: &'s mut Vec<u8>) -> Value<'s>
    where
        'a: 's,
    {
        match self {
            Self::Whole(value) => value,
            Self::Spliced { local, reference } => {
                scratch.clear();
                scratch.extend_from_slice(local);
                scratch.extend_from_slice(reference);
                Value::External(scratch)
            }
        }
    }
}

/// Which field a logged value belongs to.
#[derive(Clone, Copy)]
pub enum Field<'a> {
    Stored(usize),
    /// A virtual column. Its number may be out of date, so it goes by the indexes that hold it.
    Virtual(Reader<'a>),
}

impl<'a> Field<'a> {
    /// `has_seen_virtual` belongs to one update vector or section.
    #[inline(always)]
    pub fn read(reader: &mut Reader<'a>, has_seen_virtual: &mut bool) -> Result<Self, Malformed> {
        let number = reader.compressed()? as usize;
        if number < FIRST_VIRTUAL {
            return Ok(Self::Stored(number));
        }
        if !std::mem::replace(has_seen_virtual, true) {
            ensure(reader.fixed::<u8>()? == 0xF1, "an undo record has virtual columns in an unknown form")?;
        }
        let mut places = read_section(reader)?;
        places.compressed()?;
        Ok(Self::Virtual(places))
    }
}

/// The next index, and the position in it, from the list of a [`Field::Virtual`].
pub fn read_place(places: &mut Reader<'_>) -> Result<(IndexId, usize), Malformed> {
    Ok((IndexId(places.much_compressed()?), places.compressed()? as usize))
}

/// Reads a stretch that starts with its own length.
pub fn read_section<'a>(reader: &mut Reader<'a>) -> Result<Reader<'a>, Malformed> {
    let length = usize::from(reader.fixed::<u16>()?).saturating_sub(2);
    reader.bytes(length).map(Reader::new)
}

/// An undo record, read as far as its update vector.
pub struct Step<'a> {
    /// `None` for an insert.
    pub old: Option<OldVersion>,
    count: u32,
    vector: Reader<'a>,
}

/// One entry of an update vector.
pub enum Update<'a> {
    Stored { position: usize, old: Logged<'a> },
    Virtual { places: Reader<'a>, old: Logged<'a>, new: Logged<'a> },
}

impl<'a> Step<'a> {
    #[inline]
    pub fn new(mut record: UndoRecord<'a>, key_fields: usize) -> Result<Self, Malformed> {
        let old = record.old_version()?;
        let mut vector = record.body;
        if record.kind != Kind::InsertMetadata {
            (0..key_fields).try_for_each(|_| Logged::read(&mut vector).map(drop))?;
        }
        let count =
            if matches!(record.kind, Kind::Update | Kind::UpdateDeleted) { vector.compressed()? } else { 0 };
        Ok(Self { old, count, vector })
    }

    /// Hands each entry of the update vector to `visit`, and returns what follows the vector.
    #[inline]
    pub fn each_update(
        &self,
        mut visit: impl FnMut(Update<'a>) -> Result<(), Malformed>,
    ) -> Result<Reader<'a>, Malformed> {
        let (mut reader, mut has_seen_virtual) = (self.vector, false);
        for _ in 0..self.count {
            let (field, old) = (Field::read(&mut reader, &mut has_seen_virtual)?, Logged::read(&mut reader)?);
            visit(match field {
                Field::Stored(position) => Update::Stored { position, old },
                Field::Virtual(places) => Update::Virtual { places, old, new: Logged::read(&mut reader)? },
            })?;
        }
        Ok(reader)
    }
}

pub fn undo_page(page: &[u8]) -> Result<UndoPage<&[u8]>, Malformed> {
    ensure(PageHeader(page).page_type() == PageType::UNDO, "it is no undo page")?;
    Ok(UndoPage(page))
}
