//! Just enough of `.frm` and `.par` files to tell whether they describe a table that InnoDB has.
//! Integers are little-endian.
//!
//! ```text
//! .frm (TABLE_SHARE::init_from_binary_frm_image)
//! 0        64
//! | header | extra2 | form's offset (4) | keys | default record | engine, partitions | form |
//!
//! header
//! 0       3        4               6              10                51               61
//! | fe 01 | engine | extra2 length | keys' offset | file length | … | server version | partitions' engine |
//!
//! keys
//! 0           1            6
//! | key count | part count | for each key 8 bytes, and 9 for each of its parts | names |
//!
//! key
//! 0   4
//! | … | its part count | … |
//!
//! form
//! 0   258           260       288
//! | … | field count | gap | … | gap | a field of 17 bytes for each column | names | …
//!
//! field
//! 0   3            8           13
//! | … | length | … | flags | … | type | … |
//!
//! names, whose first byte is their separator
//! | ff | name | ff | name | ff | 00 |
//! ```
//!
//! The `.frm` file of a view is text instead. A `.par` file has the number of its partitions at offset 8.

use std::collections::BTreeSet;

use crate::shape::{ColumnShape, Shape};

const MAGIC: &[u8] = &[0xFE, 1];
const ENGINE: usize = 3;
const EXTRA2_LENGTH: usize = 4;
const KEYS_OFFSET: usize = 6;
const FILE_LENGTH: usize = 10;
/// As in 101119 for 10.11.19.
const SERVER_VERSION: usize = 51;
const PARTITIONS_ENGINE: usize = 61;
const HEADER_SIZE: usize = 64;

/// Engines (`legacy_db_type`).
const INNODB: u8 = 12;
const PARTITIONED: u8 = 20;

const MARIADB_10_0: usize = 100_000;
const MARIADB_10_2: usize = 100_200;

/// With this bit in the key count, the next byte has the count's higher bits, and the part count follows.
const MANY_KEYS: usize = 0x80;
const KEYS_HEADER_SIZE: usize = 6;
const KEY_PART_COUNT: usize = 4;
const KEY_SIZE: usize = 8;
const KEY_PART_SIZE: usize = 9;

const FIELD_COUNT: usize = 258;
const GAP_LENGTH: usize = 260;
const FORM_HEADER_SIZE: usize = 288;

const FIELD_LENGTH: usize = 3;
const FIELD_FLAGS: usize = 8;
const FIELD_TYPE: usize = 13;
const FIELD_SIZE: usize = 17;
const NULLABLE: usize = 0x8000;

/// Column types (`enum_field_types`).
const TINYINT: u8 = 1;
const SMALLINT: u8 = 2;
const INT: u8 = 3;
const BIGINT: u8 = 8;
const MEDIUMINT: u8 = 9;
const VARCHAR: u8 = 15;

const PARTITION_COUNT: usize = 8;

struct Field {
    name: String,
    is_nullable: bool,
    /// Known for those types that InnoDB measures alike.
    length: Option<usize>,
}

impl Field {
    fn parse(name: String, bytes: &[u8]) -> Option<Self> {
        let length = match *bytes.get(FIELD_TYPE)? {
            TINYINT => Some(1),
            SMALLINT => Some(2),
            MEDIUMINT => Some(3),
            INT => Some(4),
            BIGINT => Some(8),
            VARCHAR => number(bytes, FIELD_LENGTH, 2),
            _ => None,
        };
        Some(Self { name, is_nullable: number(bytes, FIELD_FLAGS, 2)? & NULLABLE != 0, length })
    }

    fn differs_from(&self, column: &ColumnShape) -> bool {
        self.is_nullable != column.is_nullable || self.length.is_some_and(|length| length != column.length)
    }
}

/// The columns and keys of an InnoDB table, as the server defines them. Names are in lower case.
pub struct Frm {
    fields: Vec<Field>,
    keys: BTreeSet<String>,
    server_version: usize,
}

fn number(bytes: &[u8], offset: usize, size: usize) -> Option<usize> {
    let digits = bytes.get(offset..offset.checked_add(size)?)?;
    Some(digits.iter().rfold(0, |number, byte| number << 8 | usize::from(*byte)))
}

/// A list of names that starts with its own separator.
fn names(bytes: &[u8], count: usize) -> Option<Vec<String>> {
    if count == 0 {
        return Some(Vec::new());
    }
    let (separator, rest) = bytes.split_first()?;
    let names: Vec<_> = rest.split(|byte| byte == separator).take(count).map(lower_case).collect();
    if names.len() == count { Some(names) } else { None }
}

fn lower_case(name: &[u8]) -> String {
    String::from_utf8_lossy(name).to_lowercase()
}

/// What is wrong with a table's file of this length and start, if that shows.
pub fn harm(length: u64, start: &[u8]) -> Option<&'static str> {
    match number(start, FILE_LENGTH, 4) {
        Some(declared) if start.starts_with(MAGIC) => {
            // Earlier servers rounded that length up.
            let is_exact = number(start, SERVER_VERSION, 4).is_none_or(|version| version >= MARIADB_10_0);
            if is_exact && length < declared as u64 { Some("is cut short") } else { None }
        }
        _ => Some("has no header"),
    }
}

/// Whether InnoDB may have this column although the `.frm` file has not.
fn is_hidden(column: &ColumnShape) -> bool {
    column.name == b"FTS_DOC_ID" || column.name.starts_with(b"DB_ROW_HASH_")
}

/// Whether an `.frm` file that starts with these bytes defines a view.
pub fn is_view(bytes: &[u8]) -> bool {
    bytes.starts_with(b"TYPE=VIEW")
}

/// Whether it defines a table that is not InnoDB's. The header is enough to tell.
pub fn is_of_other_engine(bytes: &[u8]) -> bool {
    bytes.starts_with(MAGIC) && !is_of_innodb(bytes)
}

/// Whether it defines a table that is InnoDB's, or whose partitions are. The header is enough to tell.
pub fn is_of_innodb(bytes: &[u8]) -> bool {
    bytes.starts_with(MAGIC)
        && matches!(
            (bytes.get(ENGINE), bytes.get(PARTITIONS_ENGINE)),
            (Some(&INNODB), _) | (Some(&PARTITIONED), Some(&INNODB))
        )
}

/// Whether its table has partitions, and so a `.par` file.
pub fn is_partitioned(bytes: &[u8]) -> bool {
    bytes.get(ENGINE) == Some(&PARTITIONED)
}

/// How many tables of InnoDB a `.par` file stands for.
pub fn partition_count(bytes: &[u8]) -> Option<usize> {
    number(bytes, PARTITION_COUNT, 4)
}

/// How many the partitioning clause of an `.frm` file spells out, or 0 without one.
pub fn declared_partitions(frm: &[u8]) -> usize {
    let text = String::from_utf8_lossy(frm);
    let Some((_, clause)) = text.split_once(" PARTITION BY ") else { return 0 };
    let clause = clause.split('\0').next().unwrap_or_default();
    let number_after = |lead| {
        let digits =
            clause.split_once(lead)?.1.split(|character: char| !character.is_ascii_digit()).next()?;
        digits.parse::<usize>().ok()
    };
    match clause.matches("SUBPARTITION `").count() {
        0 => number_after("\nPARTITIONS ")
            .unwrap_or(clause.matches("PARTITION `").count().max(1))
            .saturating_mul(number_after("SUBPARTITIONS ").unwrap_or(1)),
        listed => listed,
    }
}

fn parse_fields(frm: &[u8]) -> Option<Vec<Field>> {
    let form_offset = number(frm, HEADER_SIZE + number(frm, EXTRA2_LENGTH, 2)?, 4)?;
    let form = frm.get(form_offset..)?;
    let count = number(form, FIELD_COUNT, 2)?;
    let after_gap = form.get(FORM_HEADER_SIZE + number(form, GAP_LENGTH, 2)?..)?;
    let (fields, listed) = after_gap.split_at_checked(count * FIELD_SIZE)?;
    let named = names(listed, count)?.into_iter().zip(fields.chunks(FIELD_SIZE));
    named.map(|(name, field)| Field::parse(name, field)).collect()
}

fn parse_key_names(frm: &[u8]) -> Option<Vec<String>> {
    let keys = frm.get(number(frm, KEYS_OFFSET, 2)?..)?;
    let mut count = number(keys, 0, 1)?;
    if count >= MANY_KEYS {
        count = count - MANY_KEYS + number(keys, 1, 1)? * MANY_KEYS;
    }
    // The total of parts in the header is no guide: it counts one more for each UNIQUE key that is a hash.
    let mut end = KEYS_HEADER_SIZE;
    for _ in 0..count {
        end += KEY_SIZE + number(keys, end + KEY_PART_COUNT, 1)? * KEY_PART_SIZE;
    }
    names(keys.get(end..)?, count)
}

impl Frm {
    /// `None` if the file is damaged, or is not that of an InnoDB table.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        if !is_of_innodb(bytes) {
            return None;
        }
        Some(Self {
            fields: parse_fields(bytes)?,
            keys: parse_key_names(bytes)?.into_iter().collect(),
            server_version: number(bytes, SERVER_VERSION, 4)?,
        })
    }

    fn field_of(&self, column: &ColumnShape) -> Option<&Field> {
        let name = lower_case(&column.name);
        self.fields.iter().find(|field| field.name == name)
    }

    /// Whether it has as many columns as `shape`, which a server demands. Their names need not agree.
    pub fn has_columns(&self, shape: &Shape) -> bool {
        let counts = |column: &&ColumnShape| !is_hidden(column) || self.field_of(column).is_some();
        let count = shape.columns.iter().filter(counts).count();
        // Earlier servers did not tell InnoDB of virtual columns.
        count == self.fields.len() || (count < self.fields.len() && self.server_version < MARIADB_10_2)
    }

    /// `None` if it has other columns or indexes than `shape`, and otherwise how many columns differ in type.
    /// `hidden_keys` of its keys may have tables of their own.
    pub fn distance(&self, shape: &Shape, hidden_keys: usize) -> Option<usize> {
        let mut shared = 0;
        let mut differing = 0;
        for column in &shape.columns {
            match self.field_of(column) {
                Some(field) => {
                    shared += 1;
                    differing += usize::from(field.differs_from(column));
                }
                None if is_hidden(column) => {}
                None => return None,
            }
        }
        let indexes: BTreeSet<_> = shape.indexes.iter().map(|name| lower_case(name)).collect();
        let is_implicit = |name: &String| name == "gen_clust_index" || name == "fts_doc_id_index";
        let has_same_keys = indexes.difference(&self.keys).all(is_implicit)
            && self.keys.difference(&indexes).count() == hidden_keys;
        if shared == self.fields.len() && has_same_keys { Some(differing) } else { None }
    }
}
