//! Looking up rows of the `SYS_*` tables.

use recover_btree::{Error, PageSource, Result, Row, Tree, Value};
use recover_format::{IndexId, Malformed, TableId, ensure};

use crate::Table;
use crate::column::Column;
use crate::rows::{FieldRow, IndexRow, TableRow};
use crate::system::{SystemTables, table_ids};

/// No table has more columns, no index more fields, and no table more indexes.
const MOST_ROWS: usize = 2048;

/// The `SYS_*` tables of one installation. Nothing is cached: each call reads their rows as they are then.
pub struct Dictionary<'a> {
    pub(super) source: &'a dyn PageSource,
    pub(super) system: SystemTables,
}

impl<'a> Dictionary<'a> {
    /// Reads the dictionary's header. `source` must have the system tablespace.
    pub fn open(source: &'a dyn PageSource) -> Result<Self> {
        Ok(Self { source, system: SystemTables::read(source)? })
    }

    /// `SYS_TABLES`, `SYS_COLUMNS`, `SYS_INDEXES` and `SYS_FIELDS`, in that order.
    pub fn system_tables(&self) -> [&Table; 4] {
        [&self.system.tables, &self.system.columns, &self.system.indexes, &self.system.fields]
    }

    /// The unmarked rows that start with `key`.
    pub(super) fn select<T>(
        &self,
        tree: &Tree,
        key: &[&[u8]],
        mut convert: impl FnMut(&Row) -> Result<T, Malformed>,
    ) -> Result<Vec<T>> {
        let mut rows = Vec::new();
        let mut row = Row::default();
        let leading: Vec<_> = key.iter().map(|bytes| Value::Inline(bytes)).collect();
        tree.scan(self.source, &leading, |record| {
            row.load(&tree.layout, record)?;
            if !row.is_delete_marked() {
                rows.push(convert(&row)?);
            }
            ensure(
                key.is_empty() || rows.len() <= MOST_ROWS,
                "the dictionary has too many rows for one table",
            )
        })?;
        Ok(rows)
    }

    /// `None` if no table has that id, or its row is delete-marked.
    pub fn find_table(&self, id: TableId) -> Result<Option<TableRow>> {
        let name_of = |row: &Row| Ok(row.get(table_ids::NAME).bytes().to_vec());
        for name in self.select(self.system.table_ids(), &[&id.0.to_be_bytes()], name_of)? {
            let rows = self.select(&self.system.tables.clustered, &[&name], |row| Ok(TableRow::new(row)))?;
            if let Some(row) = rows.into_iter().find(|row| row.id == id) {
                return Ok(Some(row));
            }
        }
        Ok(None)
    }

    /// In the order of their names. The four [system tables](Self::system_tables) are not among them.
    pub fn all_tables(&self) -> Result<Vec<TableRow>> {
        self.select(&self.system.tables.clustered, &[], |row| Ok(TableRow::new(row)))
    }

    /// All indexes of a table, by ascending id.
    pub fn indexes(&self, table: TableId) -> Result<Vec<IndexRow>> {
        self.select(&self.system.indexes.clustered, &[&table.0.to_be_bytes()], |row| Ok(IndexRow::new(row)))
    }

    /// The stored columns in order, then the virtual ones.
    pub(super) fn columns(&self, table: TableId) -> Result<Vec<Column>> {
        self.select(&self.system.columns.clustered, &[&table.0.to_be_bytes()], |row| Ok(Column::new(row)))
    }

    /// The declared fields of an index, in order.
    pub(super) fn fields(&self, index: IndexId) -> Result<Vec<FieldRow>> {
        let mut position = 0;
        self.select(&self.system.fields.clustered, &[&index.0.to_be_bytes()], |row| {
            let field = FieldRow::new(row, position);
            position += 1;
            Ok(field)
        })
    }

    /// The error for rows that contradict each other.
    pub(super) fn inconsistent(&self, table: &TableRow, problem: &str) -> Error {
        let problem =
            format!("the dictionary's definition of {} is inconsistent: {problem}", table.display_name());
        self.source.damage(self.system.tables.clustered.root, &problem)
    }
}
