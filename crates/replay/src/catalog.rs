//! Every table that the dictionary has or has just had.

use std::collections::BTreeSet;

use recover_btree::Row;
use recover_buffer_pool::BufferPool;
use recover_dictionary::{Dictionary, TableRow};
use recover_format::{SpaceId, TrxId};

use crate::error::Result;

/// A row of `SYS_TABLES`.
pub struct Entry {
    /// The table's name, ids and flags.
    pub row: TableRow,
    /// False if the table was dropped or renamed, and purge has yet to remove the row.
    pub is_live: bool,
    /// The transaction that wrote the row.
    pub writer: TrxId,
}

/// All rows of `SYS_TABLES`, also those that are marked as deleted.
pub struct Catalog(pub Vec<Entry>);

impl Catalog {
    /// Scans that table.
    pub fn read(pool: &BufferPool<'_>) -> Result<Self> {
        let dictionary = Dictionary::open(pool)?;
        let [tables, ..] = dictionary.system_tables();
        let tree = &tables.clustered;
        let mut row = Row::default();
        let mut entries = Vec::new();
        tree.scan(pool, &[], |record| {
            row.load(&tree.layout, record)?;
            let is_live = !row.is_delete_marked();
            let writer = row.trx_id();
            entries.push(Entry { row: TableRow::new(&row), is_live, writer });
            Ok(())
        })?;
        Ok(Self(entries))
    }

    /// The rows of the tables that exist.
    pub fn live(&self) -> impl Iterator<Item = &TableRow> {
        self.0.iter().filter(|entry| entry.is_live).map(|entry| &entry.row)
    }

    /// The tablespaces that any row names.
    pub fn spaces(&self) -> BTreeSet<SpaceId> {
        self.0.iter().map(|entry| entry.row.space).collect()
    }

    /// InnoDB's names in all rows.
    pub fn names(&self) -> BTreeSet<String> {
        self.0.iter().map(|entry| entry.row.display_name()).collect()
    }
}
