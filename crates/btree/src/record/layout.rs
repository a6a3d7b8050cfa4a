//! What must be known of an index to read and write its records.

use recover_format::page::{RecordFormat, RecordSizes};

use super::{DELETE_MARK, MINIMUM_RECORD, Order, ROLL_POINTER_SIZE, Record, TRX_ID_SIZE};

/// How one field of an index is stored and compared (`dict_field_t`).
#[derive(Clone, Copy, Debug)]
pub struct FieldType {
    /// 0 if a COMPACT record stores the length.
    pub fixed_length: u16,
    /// The bytes that NULL takes in a REDUNDANT record.
    pub null_length: u16,
    /// Whether it has a bit in the NULL bitmap of a COMPACT record. NULL sorts first.
    pub is_nullable: bool,
    /// Whether a COMPACT record may take two bytes for the length.
    pub is_long: bool,
    /// It matters only in the fields of the key.
    pub order: Order,
    /// Whether that order is reversed, by `DESC` in the index definition.
    pub is_descending: bool,
}

impl FieldType {
    /// `DB_TRX_ID`.
    pub const TRX_ID: Self = Self::fixed(TRX_ID_SIZE as u16);
    /// `DB_ROLL_PTR`.
    pub const ROLL_POINTER: Self = Self::fixed(ROLL_POINTER_SIZE as u16);

    /// The length of its values in a COMPACT record, if all have the same.
    pub(crate) fn constant_length(&self) -> Option<usize> {
        if self.fixed_length == 0 || self.is_nullable { None } else { Some(self.fixed_length.into()) }
    }

    /// A NOT NULL field of `length` bytes that sorts as they do. With 0, one of up to 255 bytes.
    pub const fn fixed(length: u16) -> Self {
        Self {
            fixed_length: length,
            null_length: length,
            is_nullable: false,
            is_long: false,
            order: Order::Bytes,
            is_descending: false,
        }
    }
}

/// The fields of an index's records (`dict_index_t`).
///
/// An instant `ALTER TABLE` changes no row, so the records of a clustered index may differ in how many
/// fields they have. All have the *core* fields; for a later one that a record lacks, a default stands in.
#[derive(Clone, Debug)]
pub struct RecordLayout {
    /// The same for all indexes of a table.
    pub format: RecordFormat,
    /// In the order in which a leaf record stores them.
    pub fields: Vec<FieldType>,
    /// How many fields order the records.
    pub key_fields: usize,
    /// How many fields a node pointer has before its child's page number.
    pub pointer_fields: usize,
    /// How many fields there were before the first instant `ALTER TABLE`.
    pub core_fields: usize,
    /// The size of the NULL bitmap of a record with just those, and of a node pointer.
    pub core_null_bytes: usize,
    /// For each later field, the value of records that lack it.
    pub defaults: Vec<Option<Vec<u8>>>,
    /// Positions of instantly dropped columns. They stay in every record.
    pub dropped: Vec<usize>,
}

impl RecordLayout {
    /// The layout of a B-tree without instant changes, ordered by the first `key_fields` of `fields`.
    pub fn new(format: RecordFormat, fields: Vec<FieldType>, key_fields: usize) -> Self {
        let core_fields = fields.len();
        let core_null_bytes = null_bytes(&fields);
        Self {
            format,
            fields,
            key_fields,
            pointer_fields: key_fields,
            core_fields,
            core_null_bytes,
            defaults: Vec::new(),
            dropped: Vec::new(),
        }
    }

    /// Says that only the first `count` fields predate instant `ALTER TABLE`.
    pub fn set_core_fields(&mut self, count: usize) {
        self.core_fields = count.min(self.fields.len());
        self.core_null_bytes = null_bytes(&self.fields[..self.core_fields]);
    }

    /// In a clustered index, the position of the first field after `DB_TRX_ID` and `DB_ROLL_PTR`. A
    /// metadata record may have an extra field there: the reference to the table's field map.
    pub fn first_user_field(&self) -> usize {
        self.key_fields + 2
    }

    /// The sizes of an ordinary leaf record, if all have the same.
    pub(crate) fn constant_sizes(&self) -> Option<RecordSizes> {
        if self.format != RecordFormat::Compact {
            return None;
        }
        let data =
            self.fields[..self.core_fields].iter().map(FieldType::constant_length).sum::<Option<usize>>()?;
        Some(RecordSizes { header: self.format.header_size() + self.core_null_bytes, data })
    }

    /// Whether two records differ in no more than their fixed headers.
    pub fn has_same_fields(&self, left: Record<'_>, right: Record<'_>) -> bool {
        let fixed = self.format.header_size();
        left.data() == right.data()
            && left.bytes[..left.origin - fixed] == right.bytes[..right.origin - fixed]
    }

    /// Which of [`MINIMUM_RECORD`] and [`DELETE_MARK`] the record has.
    pub fn info_bits(&self, record: Record<'_>) -> u8 {
        record.bytes[record.origin - self.format.header_size()] & (MINIMUM_RECORD | DELETE_MARK)
    }
}

/// The size of a NULL bitmap for these fields.
pub(super) fn null_bytes(fields: &[FieldType]) -> usize {
    fields.iter().filter(|field| field.is_nullable).count().div_ceil(8)
}

/// Whether a leaf record with these info bits is a metadata record with the extra field.
pub(super) fn has_field_map(info_bits: u8) -> bool {
    info_bits == MINIMUM_RECORD | DELETE_MARK
}
