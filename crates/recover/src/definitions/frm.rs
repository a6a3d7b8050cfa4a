//! Just enough of `.frm` and `.par` files to tell whether they describe a table that InnoDB has.
//! Integers are little-endian.

use std::collections::BTreeSet;

use recover_dictionary::{ColumnShape, Shape};

const INNODB: u8 = 12;
const PARTITIONED: u8 = 20;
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

pub(super) struct Frm {
    fields: Vec<Field>,
    keys: BTreeSet<String>,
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

pub(super) fn is_view(bytes: &[u8]) -> bool {
    bytes.starts_with(b"TYPE=VIEW")
}

pub(super) fn is_of_other_engine(bytes: &[u8]) -> bool {
    bytes.starts_with(&[0xFE, 1]) && !is_of_innodb(bytes)
}

pub(crate) fn is_of_innodb(bytes: &[u8]) -> bool {
    bytes.starts_with(&[0xFE, 1])
        && matches!((bytes.get(3), bytes.get(61)), (Some(&INNODB), _) | (Some(&PARTITIONED), Some(&INNODB)))
}

/// How many tables of InnoDB a `.par` file stands for.
pub(super) fn partition_count(bytes: &[u8]) -> Option<usize> {
    number(bytes, 8, 4)
}

/// How many the partitioning clause of an `.frm` file spells out, or 0 without one.
pub(super) fn declared_partitions(frm: &[u8]) -> usize {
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
    pub(super) fn parse(bytes: &[u8]) -> Option<Self> {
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
            keys: names(keys.get(6 + 8 * count + 9 * parts..)?, count)?.into_iter().collect(),
        })
    }

    /// `None` if it has other columns or indexes than `shape`, and otherwise how many columns differ in type.
    /// `hidden_keys` of its keys may have tables of their own.
    pub(super) fn distance(&self, shape: &Shape, hidden_keys: usize) -> Option<usize> {
        let find =
            |column: &ColumnShape| self.fields.iter().find(|field| field.name == lower_case(&column.name));
        let is_hidden =
            |column: &ColumnShape| column.name == b"FTS_DOC_ID" || column.name.starts_with(b"DB_ROW_HASH_");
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
