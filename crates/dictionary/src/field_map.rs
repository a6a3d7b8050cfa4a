//! The *field map*, which says in which order the records of a table have its columns, once an instant
//! `ALTER TABLE` has dropped or moved any (`dict_table_t::serialise_columns`).
//!
//! It is a BLOB, to which the metadata record leads: a count of 4 bytes, and then a code of 2 bytes for each
//! field after `DB_ROLL_PTR`.
//!
//! ```text
//! bit  15   14         9 .. 0
//!    | 0  |          | the position of the column in SYS_COLUMNS            |
//!    | 1  | NOT NULL | 0 variable, 1 variable and long, else its length + 1 |  a dropped column
//! ```

use recover_btree::{
    BlobReference, DELETE_MARK, FieldType, MINIMUM_RECORD, Order, PageSource, Result, Tree, Value, read_blob,
};
use recover_format::page::RecordFormat;
use recover_format::{Malformed, SpaceId, Stored};

use crate::column::Column;

const DROPPED: u16 = 0x8000;
const DROPPED_NOT_NULL: u16 = 0x4000;
const NUMBER: u16 = 0x3FF;
const VARIABLE_AND_LONG: u16 = 1;
const LONGEST_MAP: usize = u32::SIZE + u16::SIZE * NUMBER as usize;
/// In bytes.
const LONGEST_KEY: usize = 3072;

/// What the map says of one field.
#[derive(Clone, Copy)]
pub(crate) struct FieldCode(u16);

impl FieldCode {
    /// The code of the stored column at `position`.
    pub(crate) fn of_column(position: usize) -> Self {
        Self(position as u16)
    }

    /// The position of the field's column. `None` if that has been dropped.
    pub(crate) fn column(self) -> Option<usize> {
        if self.0 & DROPPED == 0 { Some(usize::from(self.0 & NUMBER)) } else { None }
    }

    /// `None` if it names none of the stored `columns`.
    pub(crate) fn field(self, format: RecordFormat, columns: &[Column]) -> Result<Option<FieldType>> {
        let Some(position) = self.column() else { return Ok(Some(self.dropped_field())) };
        match columns.get(position) {
            Some(column) if !column.is_virtual() => column.field(format).map(Some),
            _ => Ok(None),
        }
    }

    fn dropped_field(self) -> FieldType {
        FieldType {
            is_nullable: self.0 & DROPPED_NOT_NULL == 0,
            is_long: self.0 & NUMBER == VARIABLE_AND_LONG,
            order: Order::Opaque,
            ..FieldType::fixed((self.0 & NUMBER).saturating_sub(1))
        }
    }
}

/// Reads the field map that `reference` leads to. `None` if it is half written or half freed.
pub(crate) fn read_field_map(
    source: &dyn PageSource,
    space: SpaceId,
    reference: Value<'_>,
) -> Result<Option<Vec<FieldCode>>> {
    let mut bytes = Vec::new();
    read_blob(source, space, reference, |part| {
        bytes.extend_from_slice(part);
        bytes.len() <= LONGEST_MAP
    })?;
    let Some((count, codes)) = bytes.split_at_checked(u32::SIZE) else { return Ok(None) };
    if u32::load(count) as usize * u16::SIZE != codes.len() {
        return Ok(None);
    }
    Ok(Some(codes.chunks_exact(u16::SIZE).map(u16::load).map(FieldCode).collect()))
}

/// The reference to the field map in the first record of `leaf`, if it has one.
///
/// The record cannot be parsed without the map. But the reference follows the key, which is all blanks
/// there, and it is recognisable.
pub(crate) fn find_field_map(
    tree: &Tree,
    leaf: &[u8],
) -> Result<Option<[u8; BlobReference::SIZE]>, Malformed> {
    let format = tree.layout.format;
    let origin = format.next(leaf, format.infimum())?;
    if format.info_bits(leaf, origin)? != MINIMUM_RECORD | DELETE_MARK || origin == format.supremum() {
        return Ok(None);
    }
    let before = &tree.layout.fields[..tree.layout.first_user_field()];
    let earliest = origin + before.iter().map(|field| usize::from(field.fixed_length)).sum::<usize>();
    for bytes in leaf.get(earliest..).unwrap_or_default().array_windows().take(LONGEST_KEY) {
        if BlobReference::may_be(bytes, tree.root.space) {
            return Ok(Some(*bytes));
        }
    }
    Err(Malformed("its metadata record leads to no field map"))
}
