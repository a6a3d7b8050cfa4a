//! From the 17 bytes that describe a column to its type and its default.
//!
//! ```text
//! 0   3           5                         8          10        11          12       13     14          15
//! | … | length: 2 | 1 + offset in a record: 3 | flags: 2 | special | collation | labels | type | collation | comment's
//!                                                                    (high)      (from 1)        (low)       length: 2 |
//! ```

use recover_collation::{Collation, CollationId};
use recover_format::{Malformed, ensure};

use super::column::INTEGER;
use super::cursor::Cursor;
use super::{Column, ColumnType, Fraction, Labels, Visibility};
use crate::sql;
use crate::value::{Form, Inflater, labels, write_literal};

pub(super) const FIELD_SIZE: usize = 17;

/// Flags (`FIELDFLAG_*`).
const SIGNED: usize = 1;
const ZEROFILL: usize = 4;
const SCALE_SHIFT: u32 = 8;
const SCALE_MASK: usize = 63;
const NO_DEFAULT: usize = 0x4000;
const NULLABLE: usize = 0x8000;
/// The scale of a `FLOAT` or `DOUBLE` that declares none.
const NO_SCALE: usize = 31;

/// Special roles (`Field::utype`).
const AUTO_INCREMENT: usize = 15;
const DEFAULT_NOW: usize = 21;
const ON_UPDATE_NOW: usize = 22;
const BOTH_NOW: usize = 23;
const COMPRESSED: usize = 24;

const GEOMETRIES: [&str; 8] = [
    "geometry",
    "point",
    "linestring",
    "polygon",
    "multipoint",
    "multilinestring",
    "multipolygon",
    "geometrycollection",
];
/// The characters of a time without its fraction, and the point.
const TIME_WIDTH: usize = 11;
const DATE_TIME_WIDTH: usize = 20;
const MOST_DIGITS: usize = 6;

/// What the 17 bytes say.
pub(super) struct Field {
    length: usize,
    offset: usize,
    flags: usize,
    special: usize,
    /// For a geometry, its subtype.
    collation: usize,
    labels: usize,
    /// `enum_field_types`.
    code: usize,
    pub comment_length: usize,
}

/// What else a column's type depends on.
pub(super) struct Context<'a> {
    pub label_lists: &'a [Vec<&'a [u8]>],
    /// That of a plugin's type.
    pub type_name: Option<&'a [u8]>,
    /// As in 101119 for 10.11.19.
    pub server_version: usize,
}

pub(super) fn find_collation(id: usize) -> Result<Collation, Malformed> {
    Collation::find(CollationId(id as u16)).ok_or(Malformed("it names a collation that no known server has"))
}

/// Whether a `UUID` column that this server created swaps the groups of every value (MDEV-29959).
fn swaps_all_uuids(version: usize) -> bool {
    const FIRST_OF_EACH_SERIES: [usize; 6] = [100_908, 101_006, 101_105, 110_003, 110_102, 110_201];
    let same_series = FIRST_OF_EACH_SERIES.iter().find(|first| *first / 100 == version / 100);
    version < *same_series.unwrap_or(&FIRST_OF_EACH_SERIES[0])
}

impl Field {
    pub(super) fn parse(bytes: Cursor<'_>) -> Result<Self, Malformed> {
        Ok(Self {
            length: bytes.number_at(3, 2)?,
            offset: bytes.number_at(5, 3)?.saturating_sub(1),
            flags: bytes.number_at(8, 2)?,
            special: bytes.number_at(10, 1)?,
            collation: bytes.number_at(11, 1)? << 8 | bytes.number_at(14, 1)?,
            labels: bytes.number_at(12, 1)?,
            code: bytes.number_at(13, 1)?,
            comment_length: bytes.number_at(15, 2)?,
        })
    }

    pub(super) fn column(&self, name: String, context: &Context<'_>) -> Result<Column, Malformed> {
        let is_string = matches!(self.code, 15 | 247..=252 | 254) && context.type_name.is_none();
        let collation =
            find_collation(if is_string { self.collation } else { CollationId::BINARY.0.into() })?;
        let (kind, sql_type) = match (context.type_name, self.code) {
            (Some(name), _) => self.plugin_type(name, context.server_version)?,
            (_, 247 | 248) => self.listed_type(context.label_lists, collation)?,
            (_, 15 | 249..=252 | 254 | 255) => self.string_type(collation)?,
            (_, 7 | 10..=14 | 17..=19) => self.time_type()?,
            _ => self.number_type()?,
        };
        Ok(Column {
            name,
            kind,
            collation,
            is_nullable: self.flags & NULLABLE != 0,
            is_compressed: self.special == COMPRESSED,
            is_auto_increment: self.special == AUTO_INCREMENT,
            follows_updates: matches!(self.special, ON_UPDATE_NOW | BOTH_NOW),
            visibility: Visibility::Visible,
            generated: None,
            length: self.length,
            sql_type,
            default: None,
            expression: Vec::new(),
            check: None,
            options: Vec::new(),
        })
    }

    fn number_type(&self) -> Result<(ColumnType, Vec<u8>), Malformed> {
        let (length, scale) = (self.length, self.flags >> SCALE_SHIFT & SCALE_MASK);
        let is_signed = self.flags & SIGNED != 0;
        let integer =
            |name: &str, bytes| (ColumnType::Integer { bytes, is_signed }, format!("{name}({length})"));
        let floating = |name: &str| {
            if scale >= NO_SCALE { name.to_owned() } else { format!("{name}({length},{scale})") }
        };
        let (kind, mut text) = match self.code {
            1 => integer("tinyint", 1),
            2 => integer("smallint", 2),
            9 => integer("mediumint", 3),
            3 => integer("int", 4),
            8 => integer("bigint", 8),
            4 => (ColumnType::Float, floating("float")),
            5 => (ColumnType::Double, floating("double")),
            246 => {
                // The width counts the sign and the point.
                let precision = length.saturating_sub(usize::from(is_signed) + usize::from(scale > 0));
                ensure((scale.max(1)..=65).contains(&precision), "a DECIMAL has an impossible size")?;
                (ColumnType::Decimal { precision, scale }, format!("decimal({precision},{scale})"))
            }
            16 if (1..=64).contains(&length) => {
                return Ok((ColumnType::Bit, format!("bit({length})").into()));
            }
            _ => return Err(Malformed("a column has a type of MySQL or of a server before 5.0")),
        };
        if !is_signed {
            text += " unsigned";
        }
        if self.flags & ZEROFILL != 0 {
            text += " zerofill";
        }
        Ok((kind, text.into()))
    }

    fn time_type(&self) -> Result<(ColumnType, Vec<u8>), Malformed> {
        let (kind, name, width): (fn(Fraction) -> ColumnType, _, _) = match self.code {
            13 => return Ok((ColumnType::Year, format!("year({})", self.length).into())),
            14 => return Ok((ColumnType::Date, b"date".into())),
            11 | 19 => (ColumnType::Time, "time", TIME_WIDTH),
            12 | 18 => (ColumnType::DateTime, "datetime", DATE_TIME_WIDTH),
            7 | 17 => (ColumnType::Timestamp, "timestamp", DATE_TIME_WIDTH),
            _ => return Err(Malformed("a column has the DATE type of a server before 5.0")),
        };
        let digits = self.length.saturating_sub(width);
        ensure(digits <= MOST_DIGITS, "a time has too many digits")?;
        let text = if digits == 0 { name.to_owned() } else { format!("{name}({digits})") };
        Ok((kind(Fraction { digits, is_old: self.code < 17 }), text.into()))
    }

    fn string_type(&self, collation: Collation) -> Result<(ColumnType, Vec<u8>), Malformed> {
        let is_compressed = self.special == COMPRESSED;
        let characters = self.length.saturating_sub(is_compressed.into()) / collation.max_width();
        let (short, long) = if collation.is_binary() { ("binary", "blob") } else { ("char", "text") };
        let blob = |size: &str, length_bytes| (ColumnType::Blob { length_bytes }, format!("{size}{long}"));
        let (kind, mut text) = match self.code {
            254 => (ColumnType::Char, format!("{short}({characters})")),
            15 => (ColumnType::VarChar, format!("var{short}({characters})")),
            249 => blob("tiny", 1),
            252 => blob("", 2),
            250 => blob("medium", 3),
            251 => blob("long", 4),
            _ => {
                let name = GEOMETRIES
                    .get(self.collation & 0xFF)
                    .ok_or(Malformed("a geometry is of no known kind"))?;
                (ColumnType::Geometry, (*name).to_owned())
            }
        };
        if is_compressed {
            text += " COMPRESSED";
        }
        Ok((kind, text.into()))
    }

    fn plugin_type(&self, name: &[u8], server_version: usize) -> Result<(ColumnType, Vec<u8>), Malformed> {
        let kind = match name {
            b"inet4" => ColumnType::Inet4,
            b"inet6" => ColumnType::Inet6,
            b"uuid" => ColumnType::Uuid { swaps_all: swaps_all_uuids(server_version) },
            b"vector" => {
                return Ok((
                    ColumnType::VarChar,
                    format!("vector({})", self.length / size_of::<f32>()).into(),
                ));
            }
            _ => return Err(Malformed("a column has the type of an unknown plugin")),
        };
        Ok((kind, name.to_vec()))
    }

    fn listed_type(
        &self,
        lists: &[Vec<&[u8]>],
        collation: Collation,
    ) -> Result<(ColumnType, Vec<u8>), Malformed> {
        let is_set = self.code == 248;
        let list =
            lists.get(self.labels.wrapping_sub(1)).ok_or(Malformed("an ENUM or a SET has no members"))?;
        ensure(!list.is_empty() && (!is_set || list.len() <= 64), "a SET has an impossible size")?;
        let mut all = Vec::new();
        let mut text = if is_set { b"set(".to_vec() } else { b"enum(".to_vec() };
        for stored in list {
            // A wide character could contain the separator of the list.
            let label = if collation.min_width() > 1 { from_hexadecimal(stored)? } else { stored.to_vec() };
            if !all.is_empty() {
                text.push(b',');
            }
            if !sql::try_write_quoted(&mut text, collation, &label) {
                sql::write_hexadecimal(&mut text, &label);
            }
            all.push(label);
        }
        text.push(b')');
        let mut keys: Vec<_> = all.iter().map(|label| sort_key(collation, label)).collect();
        keys.sort();
        keys.dedup();
        // An empty label would look like no member, and one of digits like a number.
        let is_word =
            |label: &Vec<u8>| label.iter().any(|byte| byte.is_ascii_alphabetic() || !byte.is_ascii());
        let labels = Labels { are_unmistakable: keys.len() == all.len() && all.iter().all(is_word), all };
        Ok((if is_set { ColumnType::Set(labels) } else { ColumnType::Enum(labels) }, text))
    }

    /// The default that is no expression, as SQL. `record` has the server's form of all defaults.
    pub(super) fn default(
        &self,
        column: &Column,
        record: Cursor<'_>,
        is_null: bool,
    ) -> Result<Option<Vec<u8>>, Malformed> {
        if matches!(self.special, DEFAULT_NOW | BOTH_NOW) {
            return Ok(Some(now(column).into()));
        }
        let is_long = matches!(column.kind, ColumnType::Blob { .. } | ColumnType::Geometry);
        if self.flags & NO_DEFAULT != 0 || column.is_auto_increment || (is_long && !is_null) {
            return Ok(None);
        }
        if is_null {
            return Ok(Some(b"NULL".into()));
        }
        let (mut place, storage) = (record.at(self.offset)?, column.storage());
        let mut bytes = match column.kind {
            ColumnType::VarChar => place.counted(if self.length > 255 { 2 } else { 1 })?.to_vec(),
            _ => place.bytes(storage.length)?.to_vec(),
        };
        if storage.main_type == INTEGER {
            // The server's integers are little-endian, and InnoDB's sort as bytes.
            bytes.reverse();
            bytes[0] ^= if storage.is_unsigned { 0 } else { 0x80 };
        }
        if column.is_compressed {
            bytes = Inflater::inflate_short(&bytes, self.length)?;
        }
        let mut literal = Vec::new();
        match Form::of(column) {
            // Here a number would be taken for a label.
            Form::Listed => sql::write_string(&mut literal, column.collation, &labels(column, &bytes)?),
            _ => write_literal(&mut literal, column, &bytes)?,
        }
        Ok(Some(literal))
    }
}

/// `CURRENT_TIMESTAMP` with the digits of a column.
pub(super) fn now(column: &Column) -> String {
    match column.kind {
        ColumnType::DateTime(fraction) | ColumnType::Timestamp(fraction) if fraction.digits > 0 => {
            format!("current_timestamp({})", fraction.digits)
        }
        _ => "current_timestamp()".to_owned(),
    }
}

fn sort_key(collation: Collation, text: &[u8]) -> Vec<u8> {
    let mut key = Vec::new();
    collation.append_key(text, &mut key);
    key
}

fn from_hexadecimal(digits: &[u8]) -> Result<Vec<u8>, Malformed> {
    let byte = |pair: &[u8]| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok();
    digits.chunks(2).map(byte).collect::<Option<_>>().ok_or(Malformed("a member of an ENUM is unreadable"))
}
