//! A column's type, and what it means for the bytes and the order of a field.

use recover_btree::{Error, FieldType, Order, Result, Row};
use recover_collation::{Collation, CollationId};
use recover_format::page::RecordFormat;
use recover_schema::definition;

use crate::Prefix;
use crate::rows::Direction;
use crate::system::columns;

/// Main types (`DATA_*`).
const VARCHAR: u64 = 1;
const CHAR: u64 = 2;
const FIXED_BINARY: u64 = 3;
const BINARY: u64 = 4;
const BLOB: u64 = 5;
const INTEGER: u64 = 6;
const SYSTEM: u64 = 8;
const FLOAT: u64 = 9;
const DOUBLE: u64 = 10;
/// `DATA_VARMYSQL` and `DATA_MYSQL`: text in any collation but `latin1_swedish_ci`.
const OTHER_VARCHAR: u64 = 12;
const OTHER_CHAR: u64 = 13;
const GEOMETRY: u64 = 14;

/// The precise type:
///
/// ```text
/// bit  30 .. 16       15 .. 8   7 .. 0
///    | collation id | flags   | the SQL layer's type |
/// ```
const COLLATION_SHIFT: u32 = 16;
const COLLATION_MASK: u64 = 0x7FFF;
const NOT_NULL: u64 = 0x100;
const UNSIGNED: u64 = 0x200;
const IS_BINARY: u64 = 0x400;
const IS_VIRTUAL: u64 = 0x2000;
/// In a system-versioned table: `row_start` has the first, `row_end` the second, and other columns both or none.
const VERSION_START: u64 = 0x4000;
const VERSION_END: u64 = 0x8000;

/// A longer field is stored with its length, so that it can go off page.
const LONGEST_FIXED: usize = 768;
/// The values of a column of up to this many bytes have their length in one byte.
const LONGEST_SHORT: usize = 255;

/// A row of `SYS_COLUMNS`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Column {
    pub name: Vec<u8>,
    pub main_type: u64,
    pub precise_type: u64,
    /// In bytes: the most that a value can take, unless it is a BLOB.
    pub length: usize,
}

impl Column {
    pub(crate) fn new(row: &Row) -> Self {
        Self {
            name: row.get(columns::NAME).bytes().to_vec(),
            main_type: row.get(columns::MAIN_TYPE).integer(),
            precise_type: row.get(columns::PRECISE_TYPE).integer(),
            length: row.get(columns::LENGTH).integer() as u16 as usize,
        }
    }

    /// The row that InnoDB would have for a stored column of an `.frm` file, as far as reading records needs it.
    pub(crate) fn of_definition(column: &definition::Column) -> Self {
        let storage = column.storage();
        let mut precise_type = u64::from(column.collation.id().0) << COLLATION_SHIFT;
        for (is_set, flag) in [
            (!column.is_nullable, NOT_NULL),
            (storage.is_unsigned, UNSIGNED),
            (column.collation.is_binary(), IS_BINARY),
        ] {
            precise_type |= if is_set { flag } else { 0 };
        }
        let (name, main_type) = (column.name.clone().into_bytes(), storage.main_type.into());
        Self { name, main_type, precise_type, length: storage.length }
    }

    /// The column that InnoDB adds for a FULLTEXT index.
    pub(crate) fn document_id() -> Self {
        Self { name: b"FTS_DOC_ID".into(), main_type: INTEGER, precise_type: NOT_NULL | UNSIGNED, length: 8 }
    }

    /// Whether it has the name of `other`, and its bytes mean the same.
    pub(crate) fn is_like(&self, other: &Self) -> bool {
        let traits = |column: &Self| {
            let number = [INTEGER, FLOAT, DOUBLE].into_iter().find(|kind| *kind == column.main_type);
            let is_signed = number == Some(INTEGER) && column.precise_type & UNSIGNED == 0;
            (
                String::from_utf8_lossy(&column.name).to_lowercase(),
                column.length,
                column.is_nullable(),
                number,
                is_signed,
            )
        };
        traits(self) == traits(other)
    }

    /// The bytes of its shortest and its longest character. A type without a collation has 0.
    pub(crate) fn character_widths(&self) -> (usize, usize) {
        let is_string = self.main_type <= BLOB || matches!(self.main_type, OTHER_VARCHAR | OTHER_CHAR);
        let collation = Collation::find(self.collation_id()).filter(|_| is_string);
        collation.map_or((0, 0), |collation| (collation.min_width(), collation.max_width()))
    }

    pub(crate) fn is_nullable(&self) -> bool {
        self.precise_type & NOT_NULL == 0
    }

    pub(crate) fn is_virtual(&self) -> bool {
        self.precise_type & IS_VIRTUAL != 0
    }

    pub(crate) fn is_row_end(&self) -> bool {
        self.precise_type & (VERSION_START | VERSION_END) == VERSION_END
    }

    fn collation_id(&self) -> CollationId {
        CollationId((self.precise_type >> COLLATION_SHIFT & COLLATION_MASK) as u16)
    }

    /// `None` for a column that is no text.
    fn collation(&self) -> Result<Option<Collation>> {
        let id = match self.main_type {
            VARCHAR | CHAR => CollationId::LATIN1_SWEDISH_CI,
            BLOB if self.precise_type & IS_BINARY != 0 => return Ok(None),
            BLOB | OTHER_VARCHAR | OTHER_CHAR => self.collation_id(),
            _ => return Ok(None),
        };
        let name = String::from_utf8_lossy(&self.name);
        Collation::find(id).map(Some).ok_or_else(|| {
            Error::unsupported(format_args!("column {name} has the unknown collation {}", id.0))
        })
    }

    /// The width that every value has, or 0.
    fn fixed_length(&self, format: RecordFormat) -> Result<usize> {
        let is_fixed = match self.main_type {
            CHAR | FIXED_BINARY | INTEGER | SYSTEM | FLOAT | DOUBLE => true,
            OTHER_CHAR if format == RecordFormat::Redundant || self.precise_type & IS_BINARY != 0 => true,
            OTHER_CHAR => {
                self.collation()?.is_some_and(|collation| collation.min_width() == collation.max_width())
            }
            _ => false,
        };
        Ok(if is_fixed { self.length } else { 0 })
    }

    /// As a field that holds the whole column, and is never compared.
    pub(crate) fn field(&self, format: RecordFormat) -> Result<FieldType> {
        self.prefix_field(format, 0)
    }

    /// The same for its first `prefix` bytes, or all of it if that is 0.
    fn prefix_field(&self, format: RecordFormat, prefix: u16) -> Result<FieldType> {
        let whole = self.fixed_length(format)?;
        let fixed = if prefix == 0 { whole } else { whole.min(prefix.into()) };
        Ok(FieldType {
            fixed_length: if fixed > LONGEST_FIXED { 0 } else { fixed as u16 },
            null_length: whole as u16,
            is_nullable: self.is_nullable(),
            is_long: self.length > LONGEST_SHORT || matches!(self.main_type, BLOB | GEOMETRY),
            order: Order::Opaque,
            is_descending: false,
        })
    }

    /// As a field of a key.
    pub(crate) fn key_field(
        &self,
        format: RecordFormat,
        prefix: u16,
        direction: Direction,
    ) -> Result<FieldType> {
        let bytes = if prefix == 0 { self.length } else { prefix.into() };
        let order = match (self.main_type, self.collation()?) {
            (OTHER_CHAR, Some(collation)) => Order::Char(collation, (bytes / collation.max_width()) as u16),
            (_, Some(collation)) => Order::Text(collation),
            (INTEGER | SYSTEM | FIXED_BINARY, _) => Order::Bytes,
            (BINARY, _) if self.collation_id() != CollationId::BINARY => Order::PaddedBinary,
            (BINARY | BLOB | GEOMETRY, _) => Order::Binary,
            (FLOAT | DOUBLE, _) => Order::Floating,
            _ => Order::Opaque,
        };
        let is_descending = direction == Direction::Descending;
        Ok(FieldType { order, is_descending, ..self.prefix_field(format, prefix)? })
    }

    /// How an index on its first `bytes` cuts a value. `None` for 0, which means the whole column.
    pub(crate) fn prefix(&self, bytes: u16) -> Result<Option<Prefix>> {
        let collation = self.collation()?.filter(|collation| collation.min_width() != collation.max_width());
        Ok(if bytes == 0 { None } else { Some(Prefix { bytes: bytes.into(), collation }) })
    }
}
