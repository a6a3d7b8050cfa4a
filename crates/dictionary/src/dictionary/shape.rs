//! What the server's own definition of a table must agree with.

use recover_btree::Result;
use recover_format::{IndexId, PageId, SpaceId};
use recover_schema::{ColumnShape, Shape};

use crate::{Dictionary, TableRow};

impl Dictionary<'_> {
    /// The columns and the committed indexes of a table, to be compared with its `.frm` file.
    pub fn shape(&self, row: &TableRow) -> Result<Shape> {
        let columns = self.columns(row.id)?.into_iter().map(|column| ColumnShape {
            is_nullable: column.is_nullable(),
            length: column.length,
            name: column.name,
        });
        let indexes =
            self.indexes(row.id)?.into_iter().filter(|index| !index.is_being_built()).map(|index| index.name);
        Ok(Shape { columns: columns.collect(), indexes: indexes.collect() })
    }

    /// The table, and if possible the index, that a damaged page belongs to. `index` is what its header says.
    pub fn describe_owner(&self, page: PageId, index: IndexId) -> Result<Option<String>> {
        let tables: Vec<_> = self.all_tables()?.into_iter().filter(|row| row.space == page.space).collect();
        for row in &tables {
            if let Some(found) = self.indexes(row.id)?.into_iter().find(|found| found.id == index) {
                return Ok(Some(format!("table {}, index {}", row.display_name(), found.display_name())));
            }
        }
        // The system tablespace is shared, so a page there may be any table's.
        if page.space == SpaceId::SYSTEM {
            return Ok(None);
        }
        Ok(tables.first().map(|row| format!("table {}", row.display_name())))
    }
}
