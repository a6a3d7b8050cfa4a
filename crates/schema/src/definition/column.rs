//! A column, its type, and how InnoDB stores that.

use recover_collation::{Collation, CollationId};

/// A column of a table (`Field`).
#[derive(Clone, Debug)]
pub struct Column {
    /// As SQL shows it.
    pub name: String,
    /// What its bytes mean.
    pub kind: ColumnType,
    /// That of a string, an `ENUM` or a `SET`. It is binary for all other types.
    pub collation: Collation,
    /// Whether it can be NULL.
    pub is_nullable: bool,
    /// Whether its values may be [deflated](crate::value::Inflater).
    pub is_compressed: bool,
    /// Whether it is the table's `AUTO_INCREMENT` column.
    pub is_auto_increment: bool,
    /// Whether it has `ON UPDATE CURRENT_TIMESTAMP`.
    pub follows_updates: bool,
    /// Who gets to see it.
    pub visibility: Visibility,
    /// Set if the server computes its values.
    pub generated: Option<Generated>,
    /// The width for numbers, the bits for `BIT`, and the bytes for strings.
    pub(crate) length: usize,
    /// Such as `int(11) unsigned`, without a character set.
    pub(super) sql_type: Vec<u8>,
    /// These three are SQL.
    pub(super) default: Option<Vec<u8>>,
    pub(super) expression: Vec<u8>,
    pub(super) check: Option<Vec<u8>>,
    /// Its comment and such, each after a blank.
    pub(super) options: Vec<u8>,
}

/// Who gets to see a column.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Visibility {
    /// An ordinary column.
    Visible,
    /// It is declared `INVISIBLE`, so that only `SELECT *` leaves it out.
    Invisible,
    /// `row_start` or `row_end` of a table that declares neither. A statement can name them.
    Implicit,
    /// The hash of a long `UNIQUE` key. No statement can.
    Internal,
}

/// Where the values of a generated column are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Generated {
    /// In no row.
    Virtual,
    /// In the rows, like any other's.
    Stored,
}

/// The part of a time that is less than a second.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fraction {
    /// From 0 to 6.
    pub digits: usize,
    /// Whether the column has the format of before 10.1.2 (`mysql56_temporal_format=OFF`).
    pub is_old: bool,
}

/// The members of an `ENUM` or a `SET`, in the column's character set.
#[derive(Clone, Debug)]
pub struct Labels {
    pub(crate) all: Vec<Vec<u8>>,
    /// Whether a statement that gives a label is sure to mean that member. Otherwise it must give the number.
    pub(crate) are_unmistakable: bool,
}

/// The types of SQL, as far as they differ in their bytes. [`crate::value`] draws those.
#[derive(Clone, Debug)]
#[expect(missing_docs, reason = "each is named after its type in SQL")]
pub enum ColumnType {
    Integer { bytes: usize, is_signed: bool },
    Float,
    Double,
    Decimal { precision: usize, scale: usize },
    Bit,
    Year,
    Date,
    Time(Fraction),
    DateTime(Fraction),
    Timestamp(Fraction),
    Enum(Labels),
    Set(Labels),
    Char,
    VarChar,
    Blob { length_bytes: usize },
    Geometry,
    Inet4,
    Inet6,
    Uuid { swaps_all: bool },
}

/// A column as InnoDB's dictionary would have it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Storage {
    /// `SYS_COLUMNS.MTYPE`.
    pub main_type: u8,
    /// `SYS_COLUMNS.LEN`.
    pub length: usize,
    /// Whether an integer is stored with its top bit as it is.
    pub is_unsigned: bool,
}

/// Main types (`DATA_*`).
const LATIN1_VARCHAR: u8 = 1;
const LATIN1_CHAR: u8 = 2;
const FIXED_BINARY: u8 = 3;
const BINARY: u8 = 4;
const BLOB: u8 = 5;
pub(super) const INTEGER: u8 = 6;
const FLOAT: u8 = 9;
const DOUBLE: u8 = 10;
const OTHER_VARCHAR: u8 = 12;
const OTHER_CHAR: u8 = 13;
const GEOMETRY: u8 = 14;
/// In the server's own records, a BLOB is its length and a pointer of this size.
const POINTER_SIZE: usize = 8;

impl Column {
    /// Whether the rows hold it.
    pub fn is_stored(&self) -> bool {
        self.generated != Some(Generated::Virtual)
    }

    /// The most bytes that a string in it can have.
    pub(super) fn longest(&self) -> usize {
        match self.kind {
            ColumnType::Blob { length_bytes } => (1 << (8 * length_bytes)) - 1,
            _ => self.length,
        }
    }

    /// How InnoDB stores it.
    pub fn storage(&self) -> Storage {
        use ColumnType::*;
        let by_collation = |latin1, binary, other| match self.collation.id() {
            CollationId::LATIN1_SWEDISH_CI => latin1,
            CollationId::BINARY => binary,
            _ => other,
        };
        let of = |main_type, length| Storage { main_type, length, is_unsigned: false };
        let unsigned = |length| Storage { is_unsigned: true, ..of(INTEGER, length) };
        match &self.kind {
            Integer { bytes, is_signed: true } => of(INTEGER, *bytes),
            Integer { bytes, is_signed: false } => unsigned(*bytes),
            Float => of(FLOAT, 4),
            Double => of(DOUBLE, 8),
            Decimal { precision, scale } => of(FIXED_BINARY, crate::value::decimal_size(*precision, *scale)),
            Bit => of(FIXED_BINARY, self.length.div_ceil(8)),
            Year => unsigned(1),
            Date | Time(Fraction { digits: 0, is_old: true }) => of(INTEGER, 3),
            DateTime(Fraction { digits: 0, is_old: true }) => of(INTEGER, 8),
            Timestamp(Fraction { digits: 0, is_old: true }) => unsigned(4),
            Time(Fraction { digits, is_old: true }) => of(FIXED_BINARY, [3, 4, 4, 5, 5, 5, 6][*digits]),
            DateTime(Fraction { digits, is_old: true }) => of(FIXED_BINARY, [5, 6, 6, 7, 7, 7, 8][*digits]),
            Time(fraction) => of(FIXED_BINARY, 3 + fraction.digits.div_ceil(2)),
            DateTime(fraction) => of(FIXED_BINARY, 5 + fraction.digits.div_ceil(2)),
            Timestamp(fraction) => of(FIXED_BINARY, 4 + fraction.digits.div_ceil(2)),
            Enum(labels) => unsigned(if labels.all.len() < 256 { 1 } else { 2 }),
            Set(labels) => unsigned(if labels.all.len() > 32 { 8 } else { labels.all.len().div_ceil(8) }),
            Char => of(by_collation(LATIN1_CHAR, FIXED_BINARY, OTHER_CHAR), self.length),
            VarChar => of(by_collation(LATIN1_VARCHAR, BINARY, OTHER_VARCHAR), self.length),
            Blob { length_bytes } => of(BLOB, length_bytes + POINTER_SIZE),
            Geometry => of(GEOMETRY, 4 + POINTER_SIZE),
            Inet4 => of(FIXED_BINARY, 4),
            Inet6 | Uuid { .. } => of(FIXED_BINARY, 16),
        }
    }
}
