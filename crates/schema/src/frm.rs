//! Just enough of `.frm` and `.par` files to tell whether they describe a table that InnoDB has.
//! Integers are little-endian.

use std::collections::BTreeSet;

use crate::shape::{ColumnShape, Shape};

const INNODB: u8 = 12;
const PARTITIONED: u8 = 20;
/// Where the file names the server that wrote it, as in 101119.
const SERVER_VERSION: usize = 51;
const FIELD_SIZE: usize = 17;
const VARCHAR: u8 = 15;
/// The types from TINYINT to INT, BIGINT and MEDIUMINT, with their sizes.
const INTEGERS: [(u8, usize); 5] = [(1, 1), (2, 2), (3, 4), (8, 8), (9, 3)];

struct Field {
    name: String,
    is_nullable: bool,
    /// Known for those types that InnoDB measures alike.
    length: Option<usize>,
}

pub struct Frm {
    fields: Vec<Field>,
    keys: BTreeSet<String>,
    server_version: usize,
}

fn number(bytes: &[u8], offset: usize, size: usize) -> Option<usize> {
    Some(
        bytes
            .get(offset..offset.checked_add(size)?)?
            .iter()
            .rfold(0, |number, byte| number << 8 | usize::from(*byte)),
    )
}

/// A list of names that starts with its own separator.
fn names(bytes: &[u8], count: usize) -> Option<Vec<String>> {
    let Some((separator, rest)) = bytes.split_first().filter(|_| count > 0) else {
        return (count == 0).then(Vec::new);
    };
    let names: Vec<_> = rest.split(|byte| byte == separator).take(count).map(lower_case).collect();
    (names.len() == count).then_some(names)
}

fn lower_case(name: &[u8]) -> String {
    String::from_utf8_lossy(name).to_lowercase()
}

/// What is wrong with a table's file of this length and start, if that shows.
pub fn harm(length: u64, start: &[u8]) -> Option<&'static str> {
    const DECLARED_LENGTH: usize = 10;
    match number(start, DECLARED_LENGTH, 4).filter(|_| start.starts_with(&[0xFE, 1])) {
        None => Some("has no header"),
        // Servers before 10.0 rounded that length up.
        Some(declared)
            if length < declared as u64
                && number(start, SERVER_VERSION, 4).is_none_or(|version| version >= 100_000) =>
        {
            Some("is cut short")
        }
        Some(_) => None,
    }
}

/// Whether InnoDB may have this column although the `.frm` file has not.
fn is_hidden(column: &ColumnShape) -> bool {
    column.name == b"FTS_DOC_ID" || column.name.starts_with(b"DB_ROW_HASH_")
}

pub fn is_view(bytes: &[u8]) -> bool {
    bytes.starts_with(b"TYPE=VIEW")
}

pub fn is_of_other_engine(bytes: &[u8]) -> bool {
    bytes.starts_with(&[0xFE, 1]) && !is_of_innodb(bytes)
}

pub fn is_of_innodb(bytes: &[u8]) -> bool {
    bytes.starts_with(&[0xFE, 1])
        && matches!((bytes.get(3), bytes.get(61)), (Some(&INNODB), _) | (Some(&PARTITIONED), Some(&INNODB)))
}

pub fn is_partitioned(bytes: &[u8]) -> bool {
    bytes.get(3) == Some(&PARTITIONED)
}

/// How many tables of InnoDB a `.par` file stands for.
pub fn partition_count(bytes: &[u8]) -> Option<usize> {
    number(bytes, 8, 4)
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

impl Frm {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let form =
            bytes.get(number(bytes, 64 + number(bytes, 4, 2)?, 4)?..).filter(|_| is_of_innodb(bytes))?;
        let (count, described) = (number(form, 258, 2)?, form.get(288 + number(form, 260, 2)?..)?);
        let (descriptions, listed) = described.split_at_checked(count * FIELD_SIZE)?;
        let field = |(name, description): (String, &[u8])| {
            let integer = INTEGERS.iter().find(|(code, _)| *code == description[13]).map(|(_, size)| *size);
            let length = integer.or(number(description, 3, 2).filter(|_| description[13] == VARCHAR));
            Field { name, is_nullable: description[9] & 0x80 != 0, length }
        };
        let fields =
            names(listed, count)?.into_iter().zip(descriptions.chunks(FIELD_SIZE)).map(field).collect();
        let keys = bytes.get(number(bytes, 6, 2)?..)?;
        let (count, parts) = match (number(keys, 0, 1)?, number(keys, 1, 1)?) {
            (low @ 0x80.., high) => (high << 7 | low & 0x7F, number(keys, 2, 2)?),
            counts => counts,
        };
        Some(Self {
            fields,
            server_version: number(bytes, SERVER_VERSION, 4)?,
            keys: names(keys.get(6 + 8 * count + 9 * parts..)?, count)?.into_iter().collect(),
        })
    }

    /// Whether it has as many columns as `shape`, which a server demands. Their names need not agree.
    pub fn has_columns(&self, shape: &Shape) -> bool {
        let is_listed =
            |column: &ColumnShape| self.fields.iter().any(|field| field.name == lower_case(&column.name));
        let count = shape.columns.iter().filter(|column| !is_hidden(column) || is_listed(column)).count();
        // Before 10.2, InnoDB was not told of virtual columns.
        count == self.fields.len() || (count < self.fields.len() && self.server_version < 100_200)
    }

    /// `None` if it has other columns or indexes than `shape`, and otherwise how many columns differ in type.
    /// `hidden_keys` of its keys may have tables of their own.
    pub fn distance(&self, shape: &Shape, hidden_keys: usize) -> Option<usize> {
        let find =
            |column: &ColumnShape| self.fields.iter().find(|field| field.name == lower_case(&column.name));
        let pairs = shape.columns.iter().filter(|column| find(column).is_some() || !is_hidden(column));
        let pairs = pairs.map(|column| Some((find(column)?, column))).collect::<Option<Vec<_>>>()?;
        let indexes: BTreeSet<_> = shape.indexes.iter().map(|name| lower_case(name)).collect();
        let has_keys = indexes
            .difference(&self.keys)
            .all(|name| name == "gen_clust_index" || name == "fts_doc_id_index");
        let differs = |(field, column): &&(&Field, &ColumnShape)| {
            field.is_nullable != column.is_nullable
                || field.length.is_some_and(|length| length != column.length)
        };
        (pairs.len() == self.fields.len()
            && has_keys
            && self.keys.difference(&indexes).count() == hidden_keys)
            .then(|| pairs.iter().filter(differs).count())
    }
}
