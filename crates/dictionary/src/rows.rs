//! The rows of the `SYS_*` tables.

use recover_btree::{PageSource, Result, Row, Tree, Value};
use recover_format::page::RecordFormat;
use recover_format::{IndexId, Malformed, PageNumber, SpaceId, TableId, ensure};

use crate::Table;
use crate::column::Column;
use crate::system::SystemTables;

/// No table has more columns, no index more fields, and no table more indexes.
const MOST_ROWS: usize = 2048;

/// A bit of `SYS_TABLES.TYPE`.
const DATA_DIRECTORY: u64 = 1 << 6;
/// A bit of `SYS_TABLES.MIX_LEN`.
const DISCARDED: u64 = 32;

/// Bits of `SYS_INDEXES.TYPE`.
const CORRUPT: u64 = 16;
const FULLTEXT: u64 = 32;

/// A row of `SYS_TABLES`.
#[derive(Clone, Debug)]
pub struct TableRow {
    pub id: TableId,
    /// `schema/table`, in the file name encoding.
    pub name: Vec<u8>,
    pub space: SpaceId,
    pub(crate) format: RecordFormat,
    pub is_discarded: bool,
    /// It was created with `DATA DIRECTORY`.
    pub is_remote: bool,
}

impl TableRow {
    pub fn new(row: &Row) -> Self {
        let is_compact = row.get(4).integer() >> 31 == 1;
        let space = SpaceId(row.get(9).integer() as u32);
        // Servers that knew only REDUNDANT tables in the system tablespace left garbage in MIX_LEN.
        let has_flags = is_compact || space != SpaceId::SYSTEM;
        Self {
            id: TableId(row.get(3).integer()),
            name: row.get(0).bytes().to_vec(),
            space,
            format: if is_compact { RecordFormat::Compact } else { RecordFormat::Redundant },
            is_discarded: has_flags && row.get(7).integer() & DISCARDED != 0,
            is_remote: row.get(5).integer() & DATA_DIRECTORY != 0,
        }
    }

    pub fn display_name(&self) -> String {
        String::from_utf8_lossy(&self.name).into_owned()
    }
}

/// A row of `SYS_INDEXES`.
#[derive(Clone, Debug)]
pub struct IndexRow {
    pub table: TableId,
    pub id: IndexId,
    pub space: SpaceId,
    pub root: Option<PageNumber>,
    pub(crate) name: Vec<u8>,
    pub(crate) field_count: usize,
    flags: u64,
}

impl IndexRow {
    pub fn new(row: &Row) -> Self {
        Self {
            table: TableId(row.get(0).integer()),
            id: IndexId(row.get(1).integer()),
            name: row.get(4).bytes().to_vec(),
            field_count: row.get(5).integer() as usize,
            flags: row.get(6).integer(),
            space: SpaceId(row.get(7).integer() as u32),
            root: Some(PageNumber(row.get(8).integer() as u32)).filter(|root| root.0 != u32::MAX),
        }
    }

    pub fn is_clustered(&self) -> bool {
        self.flags & 1 != 0
    }

    pub(crate) fn is_unique(&self) -> bool {
        self.flags & 2 != 0
    }

    pub(crate) fn is_spatial(&self) -> bool {
        self.flags & 64 != 0
    }

    /// False if it is marked corrupt, is FULLTEXT, or is still being built: the server keeps none of
    /// those in step with the rows.
    pub fn is_maintained(&self) -> bool {
        self.flags & (CORRUPT | FULLTEXT) == 0 && !self.is_being_built()
    }

    pub fn is_being_built(&self) -> bool {
        self.name.first() == Some(&0xFF)
    }

    /// The server has found it damaged, and refuses to use it.
    pub fn is_marked_corrupt(&self) -> bool {
        self.flags & CORRUPT != 0
    }

    pub fn display_name(&self) -> String {
        String::from_utf8_lossy(&self.name).into_owned()
    }
}

/// A row of `SYS_FIELDS`.
pub(crate) struct FieldRow {
    pub column: Vec<u8>,
    /// In bytes; 0 for the whole column.
    pub prefix: u16,
    pub is_descending: bool,
}

pub struct Dictionary<'a> {
    pub(crate) source: &'a dyn PageSource,
    system: SystemTables,
}

impl<'a> Dictionary<'a> {
    pub fn open(source: &'a dyn PageSource) -> Result<Self> {
        Ok(Self { source, system: SystemTables::read(source)? })
    }

    pub fn system_tables(&self) -> [&Table; 4] {
        [&self.system.tables, &self.system.columns, &self.system.indexes, &self.system.fields]
    }

    /// The unmarked rows that start with `key`.
    fn select<T>(
        &self,
        tree: &Tree,
        key: &[&[u8]],
        mut convert: impl FnMut(&Row) -> Result<T, Malformed>,
    ) -> Result<Vec<T>> {
        let (mut rows, mut row) = (Vec::new(), Row::default());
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

    pub fn find_table(&self, id: TableId) -> Result<Option<TableRow>> {
        let tables = &self.system.tables;
        for name in self.select(&tables.secondary[0].tree, &[&id.0.to_be_bytes()], |row| {
            Ok(row.get(1).bytes().to_vec())
        })? {
            let rows = self.select(&tables.clustered, &[&name], |row| Ok(TableRow::new(row)))?;
            if let Some(row) = rows.into_iter().find(|row| row.id == id) {
                return Ok(Some(row));
            }
        }
        Ok(None)
    }

    pub fn all_tables(&self) -> Result<Vec<TableRow>> {
        self.select(&self.system.tables.clustered, &[], |row| Ok(TableRow::new(row)))
    }

    pub fn indexes(&self, table: TableId) -> Result<Vec<IndexRow>> {
        self.select(&self.system.indexes.clustered, &[&table.0.to_be_bytes()], |row| Ok(IndexRow::new(row)))
    }

    /// The stored columns in order, then the virtual ones.
    pub(crate) fn columns(&self, table: TableId) -> Result<Vec<Column>> {
        self.select(&self.system.columns.clustered, &[&table.0.to_be_bytes()], |row| Ok(Column::new(row)))
    }

    pub(crate) fn fields(&self, index: IndexId) -> Result<Vec<FieldRow>> {
        let mut is_first = true;
        self.select(&self.system.fields.clustered, &[&index.0.to_be_bytes()], |row| {
            // With a prefix or a descending field anywhere in the index, the position moves up 16 bits.
            let position = row.get(1).integer();
            let low = if std::mem::take(&mut is_first) || position > 0xFFFF { position as u16 } else { 0 };
            Ok(FieldRow {
                column: row.get(4).bytes().to_vec(),
                prefix: low & 0x7FFF,
                is_descending: low & 0x8000 != 0,
            })
        })
    }

    /// The error for rows that contradict each other.
    pub(crate) fn inconsistent(&self, table: &TableRow, problem: &str) -> recover_btree::Error {
        let problem =
            format!("the dictionary's definition of {} is inconsistent: {problem}", table.display_name());
        self.source.damage(self.system.tables.clustered.root, &problem)
    }
}
