//! All that an `.frm` file says of a table.

mod column;
mod create;
mod cursor;
mod extras;
mod fields;
mod keys;
mod parse;

pub use column::{Column, ColumnType, Fraction, Generated, Labels, Storage, Visibility};
pub use create::Additions;
pub use keys::{Key, KeyKind, KeyPart};
use recover_collation::Collation;

/// A table as the server defines it (`TABLE_SHARE`). Foreign keys and the next `AUTO_INCREMENT` are InnoDB's.
#[derive(Clone, Debug)]
pub struct Definition {
    /// In the order of `SELECT *`, invisible and internal ones included.
    pub columns: Vec<Column>,
    /// The primary key first, if there is one.
    pub keys: Vec<Key>,
    /// Whether it is a sequence, whose one row is its state.
    pub is_sequence: bool,
    /// The columns of a system-versioned table that say when a row was current.
    pub versioning: Option<Period>,
    /// The `PARTITION BY` clause, or nothing.
    pub partitioning: Vec<u8>,
    collation: Collation,
    /// An application-time period, with its name.
    period: Option<(String, Period)>,
    /// Each with its name.
    checks: Vec<(String, Vec<u8>)>,
    /// Such as `KEY_BLOCK_SIZE=4`, each after a blank.
    options: Vec<u8>,
    declares_row_format: bool,
}

/// The positions of the two columns that bound a span of time.
#[derive(Clone, Copy, Debug)]
pub struct Period {
    /// That of its start.
    pub start: usize,
    /// That of its end.
    pub end: usize,
}

impl Definition {
    /// The key by which InnoDB orders the rows. Without one, it gives each row a hidden number.
    pub fn clustered_key(&self) -> Option<&Key> {
        let key = self.keys.first()?;
        let is_whole = |part: &KeyPart| {
            let column = &self.columns[part.column];
            !column.is_nullable && column.is_stored() && (part.prefix == 0 || part.prefix == column.longest())
        };
        let is_fit =
            key.kind == KeyKind::Primary || (key.kind == KeyKind::Unique && key.parts.iter().all(is_whole));
        if is_fit { Some(key) } else { None }
    }

    /// Whether any key is of this kind.
    pub fn has_key(&self, kind: KeyKind) -> bool {
        self.keys.iter().any(|key| key.kind == kind)
    }

    /// Whether the column at `position` is one of the two that system versioning fills.
    pub fn is_version_column(&self, position: usize) -> bool {
        self.versioning.is_some_and(|period| position == period.start || position == period.end)
    }

    /// The stored generated columns that a session in another time zone may compute differently.
    pub fn zoned_columns(&self) -> Vec<&Column> {
        let stamps = self.columns.iter().filter(|column| matches!(column.kind, ColumnType::Timestamp(_)));
        let mut signs: Vec<_> = stamps.map(|column| crate::sql::identifier(&column.name)).collect();
        signs.extend(["unix_timestamp(", "from_unixtime("].map(String::from));
        let is_zoned = |column: &&Column| {
            let expression = String::from_utf8_lossy(&column.expression);
            column.generated == Some(Generated::Stored) && signs.iter().any(|sign| expression.contains(sign))
        };
        self.columns.iter().filter(is_zoned).collect()
    }

    /// Whether a column has a time in the format of before MariaDB 10.1, which no statement declares.
    pub fn has_old_times(&self) -> bool {
        self.columns.iter().any(|column| match column.kind {
            ColumnType::Time(fraction) | ColumnType::DateTime(fraction) | ColumnType::Timestamp(fraction) => {
                fraction.is_old
            }
            _ => false,
        })
    }

    /// Whether `CREATE TABLE` would add an index for the foreign key `name` on `columns`, since its own has been dropped.
    pub fn lacks_index_for(&self, name: &str, columns: &[String]) -> bool {
        let is_it = |key: &Key| {
            let own = key.parts.iter().map(|part| self.columns[part.column].name.to_lowercase());
            key.name.to_lowercase() == name.to_lowercase()
                || own.take(columns.len()).eq(columns.iter().map(|column| column.to_lowercase()))
        };
        !self.keys.iter().any(is_it)
    }

    /// Whether a default draws from the sequence with this quoted name.
    pub fn uses_sequence(&self, quoted_name: &str) -> bool {
        let mut defaults = self.columns.iter().filter_map(|column| column.default.as_deref());
        defaults.any(|default| String::from_utf8_lossy(default).contains(quoted_name))
    }
}
