//! A column's type, and what it means for the bytes and the order of a field.

use recover_btree::{Error, FieldType, Order, Result, Row};
use recover_collation::{Collation, CollationId};
use recover_format::page::RecordFormat;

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
const OTHER_VARCHAR: u64 = 12;
const OTHER_CHAR: u64 = 13;
const GEOMETRY: u64 = 14;

/// Bits of the precise type.
const NOT_NULL: u64 = 0x100;
const IS_BINARY: u64 = 0x400;
const IS_VIRTUAL: u64 = 0x2000;
/// In a system-versioned table: `row_start` has the first, `row_end` the second, and other columns both or none.
const VERSION_START: u64 = 0x4000;
const VERSION_END: u64 = 0x8000;

/// A longer field is stored with its length, so that it can go off page.
const LONGEST_FIXED: usize = 768;

/// A row of `SYS_COLUMNS`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Column {
    pub name: Vec<u8>,
    main_type: u64,
    precise_type: u64,
    pub length: usize,
}

/// The leading part of a column that an index holds.
#[derive(Clone, Copy, Debug)]
pub struct Prefix {
    /// It is never longer.
    pub bytes: usize,
    /// Set if characters differ in width.
    collation: Option<Collation>,
}

impl Prefix {
    pub fn cut<'a>(&self, value: &'a [u8]) -> &'a [u8] {
        let length = self.collation.map_or(self.bytes, |collation| {
            collation.prefix_length(value, self.bytes / collation.max_width())
        });
        &value[..length.min(value.len())]
    }
}

impl Column {
    pub(crate) fn new(row: &Row) -> Self {
        let (main_type, precise_type) = (row.get(5).integer(), row.get(6).integer());
        Self {
            name: row.get(4).bytes().to_vec(),
            main_type,
            precise_type,
            length: row.get(7).integer() as u16 as usize,
        }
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
        CollationId((self.precise_type >> 16 & 0x7FFF) as u16)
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

    /// As a field that is stored, but never compared.
    pub(crate) fn field(&self, format: RecordFormat, prefix: u16) -> Result<FieldType> {
        let whole = self.fixed_length(format)?;
        let fixed = if prefix == 0 { whole } else { whole.min(prefix.into()) };
        Ok(FieldType {
            fixed_length: if fixed > LONGEST_FIXED { 0 } else { fixed as u16 },
            null_length: whole as u16,
            is_nullable: self.is_nullable(),
            is_long: self.length > 255 || matches!(self.main_type, BLOB | GEOMETRY),
            order: Order::Opaque,
            is_descending: false,
        })
    }

    /// As a field of a key.
    pub(crate) fn key_field(
        &self,
        format: RecordFormat,
        prefix: u16,
        is_descending: bool,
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
        Ok(FieldType { order, is_descending, ..self.field(format, prefix)? })
    }

    pub(crate) fn prefix(&self, bytes: u16) -> Result<Option<Prefix>> {
        let collation = self.collation()?.filter(|collation| collation.min_width() != collation.max_width());
        Ok((bytes > 0).then_some(Prefix { bytes: bytes.into(), collation }))
    }
}
