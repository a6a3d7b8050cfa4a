//! The keys of a table.
//!
//! ```text
//! | count: 1 | 5 more bytes | each key and its parts | list of names | a comment for each key that has one |
//!
//! key    | flags: 2 | length: 2 | parts: 1 | algorithm: 1 | KEY_BLOCK_SIZE: 2 |
//! part   | column, from 1: 2 | offset: 2 | 0x80 if DESC: 1 | type: 2 | length in bytes: 2 |
//! ```

use recover_format::Malformed;

use super::cursor::{Cursor, name};
use super::extras::Extras;
use super::{Column, ColumnType};
use crate::sql;

/// With this bit in the count, the next byte has its higher bits.
const MANY_KEYS: usize = 0x80;
const HEADER_SIZE: usize = 6;
const COLUMN_BITS: usize = 0x3FFF;
const DESCENDING: usize = 0x80;

/// Flags (`HA_*`).
const NOT_UNIQUE: usize = 1;
const FULLTEXT: usize = 0x80;
const SPATIAL: usize = 0x400;
const HAS_COMMENT: usize = 0x1000;
const HAS_PARSER: usize = 0x4000;
const IGNORED: u8 = 1;

/// Algorithms (`ha_key_alg`).
const BTREE: usize = 1;
const HASH: usize = 3;
const LONG_HASH: usize = 5;
const VECTOR: usize = 7;

/// What a key is declared as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "each is named after its keyword in SQL")]
pub enum KeyKind {
    Primary,
    Unique,
    /// A `UNIQUE` key on more bytes than an index takes. InnoDB has only an index on a hash of them.
    LongUnique,
    Plain,
    Fulltext,
    Spatial,
    Vector,
}

/// A key of a table (`KEY`).
#[derive(Clone, Debug)]
pub struct Key {
    /// What it is declared as.
    pub kind: KeyKind,
    /// In a system-versioned table, a unique key ends with `row_end`.
    pub parts: Vec<KeyPart>,
    pub(super) name: String,
    /// Its last two parts are then the end and the start of the table's period.
    pub(super) is_without_overlaps: bool,
    /// Such as `USING HASH`, each after a blank.
    pub(super) options: Vec<u8>,
    pub(super) has_parser: bool,
}

/// One column of a key.
#[derive(Clone, Copy, Debug)]
pub struct KeyPart {
    /// Its position in the table.
    pub column: usize,
    /// In bytes, or 0 for the whole column.
    pub prefix: usize,
    /// Whether it has `DESC`.
    pub is_descending: bool,
}

/// `block_size` is the table's `KEY_BLOCK_SIZE`. The engine's options for the columns must have been read.
pub(super) fn parse_keys(
    section: Cursor<'_>,
    columns: &[Column],
    block_size: usize,
    extras: &mut Extras<'_>,
) -> Result<Vec<Key>, Malformed> {
    let mut count = section.number_at(0, 1)?;
    if count >= MANY_KEYS {
        count = count - MANY_KEYS + section.number_at(1, 1)? * MANY_KEYS;
    }
    if count == 0 {
        return Ok(Vec::new());
    }
    let mut rest = section.at(HEADER_SIZE)?;
    let mut keys = Vec::new();
    for _ in 0..count {
        keys.push(parse_key(&mut rest, columns, block_size)?);
    }
    let names = rest.list()?;
    let mut finished = Vec::new();
    for (position, (mut key, flags)) in keys.into_iter().enumerate() {
        key.name = name(names.get(position).ok_or(Malformed("a key has no name"))?)?;
        if key.kind == KeyKind::Unique && key.name == "PRIMARY" {
            key.kind = KeyKind::Primary;
        }
        key.is_without_overlaps = extras.keys_without_overlaps.contains(&position);
        if flags & HAS_COMMENT != 0 {
            key.options.extend(b" COMMENT ");
            sql::write_quoted(&mut key.options, rest.counted(2)?);
        }
        if extras.key_flags.get(position).is_some_and(|flags| flags & IGNORED != 0) {
            key.options.extend(b" IGNORED");
        }
        extras.write_next_options(&mut key.options)?;
        finished.push(key);
    }
    Ok(finished)
}

/// Returns its flags too.
fn parse_key(
    rest: &mut Cursor<'_>,
    columns: &[Column],
    table_block_size: usize,
) -> Result<(Key, usize), Malformed> {
    let (flags, _length) = (rest.number(2)?, rest.number(2)?);
    let (part_count, algorithm, block_size) = (rest.number(1)?, rest.number(1)?, rest.number(2)?);
    let kind = match algorithm {
        VECTOR => KeyKind::Vector,
        LONG_HASH => KeyKind::LongUnique,
        _ if flags & FULLTEXT != 0 => KeyKind::Fulltext,
        _ if flags & SPATIAL != 0 => KeyKind::Spatial,
        _ if flags & NOT_UNIQUE != 0 => KeyKind::Plain,
        _ => KeyKind::Unique,
    };
    let mut parts = Vec::new();
    for _ in 0..part_count {
        let (position, _offset) = ((rest.number(2)? & COLUMN_BITS).wrapping_sub(1), rest.number(2)?);
        let (direction, _type, length) = (rest.number(1)?, rest.number(2)?, rest.number(2)?);
        let column = columns.get(position).ok_or(Malformed("a key names a column that it lacks"))?;
        let is_prefix = match column.kind {
            _ if matches!(kind, KeyKind::Fulltext | KeyKind::Spatial | KeyKind::Vector) => false,
            ColumnType::Blob { .. } | ColumnType::Geometry => true,
            ColumnType::Char | ColumnType::VarChar => length < column.length,
            _ => false,
        };
        let prefix = if is_prefix { length } else { 0 };
        parts.push(KeyPart { column: position, prefix, is_descending: direction & DESCENDING != 0 });
    }
    let mut options = match algorithm {
        BTREE => b" USING BTREE".to_vec(),
        HASH | LONG_HASH => b" USING HASH".to_vec(),
        _ => Vec::new(),
    };
    if block_size != 0 && block_size != table_block_size {
        options.extend(format!(" KEY_BLOCK_SIZE={block_size}").bytes());
    }
    let has_parser = flags & HAS_PARSER != 0;
    Ok((Key { kind, parts, name: String::new(), is_without_overlaps: false, options, has_parser }, flags))
}
