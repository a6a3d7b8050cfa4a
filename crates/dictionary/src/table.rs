//! The definition of a table, as far as reading and changing its indexes needs it.

use recover_btree::{Row, Tree};
use recover_collation::Collation;
use recover_format::TableId;

/// A table whose indexes can be read and changed (`dict_table_t`). Each partition is a table of its own.
#[derive(Clone, Debug)]
pub struct Table {
    /// The id by which undo records name it.
    pub id: TableId,
    /// `schema/table`, in the file name encoding.
    pub name: String,
    /// The index that holds the rows.
    pub clustered: Tree,
    /// Those that the server keeps in step with the rows.
    pub secondary: Vec<Index>,
    /// For each field of a row, the stored column that it holds in full.
    pub columns: Vec<Option<usize>>,
    /// The hidden first row of a table that has been altered instantly.
    pub metadata: Option<Row>,
    /// Where the rows of a system-versioned table have the time at which they were deleted or replaced.
    pub row_end: Option<usize>,
}

/// A secondary index.
#[derive(Clone, Debug)]
pub struct Index {
    /// As SQL shows it.
    pub name: String,
    /// Its entries. All their fields are part of the key, even in a unique index.
    pub tree: Tree,
    /// For each field of an entry, how a row gives its value.
    pub fields: Vec<IndexField>,
}

/// Where a field of a secondary index gets its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// From this position of the clustered record.
    Stored(usize),
    /// From this virtual column, whose values only the undo log has.
    Virtual(usize),
}

/// How a row gives the value of one field of a secondary index.
#[derive(Clone, Copy, Debug)]
pub struct IndexField {
    /// The column.
    pub source: Source,
    /// `None` if the index holds all of that value.
    pub prefix: Option<Prefix>,
}

impl Table {
    /// The table's name with that of one of its indexes, for messages.
    pub fn describe(&self, tree: &Tree) -> String {
        let index = self.secondary.iter().find(|index| index.tree.id == tree.id);
        format!("table {}, index {}", self.name, index.map_or("PRIMARY", |index| &index.name))
    }
}

/// The leading part of a column that an index holds.
#[derive(Clone, Copy, Debug)]
pub struct Prefix {
    /// It is never longer.
    pub bytes: usize,
    /// Set if characters differ in width.
    pub(crate) collation: Option<Collation>,
}

impl Prefix {
    /// What the index holds of `value`: as many characters as are sure to fit [`Self::bytes`].
    pub fn cut<'a>(&self, value: &'a [u8]) -> &'a [u8] {
        let length = self.collation.map_or(self.bytes, |collation| {
            collation.prefix_length(value, self.bytes / collation.max_width())
        });
        &value[..length.min(value.len())]
    }
}
