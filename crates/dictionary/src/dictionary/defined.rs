//! Tables as an `.frm` file defines them: held against the dictionary, or read without one.

use recover_btree::{Error, PageSource, Result, Tree, TreeKind};
use recover_format::page::{DictionaryHeader, IndexPage};
use recover_format::{PageNumber, SpaceId, TableId};
use recover_schema::definition::{Definition, KeyKind};

use super::load::{Declared, Natural};
use crate::column::Column;
use crate::rows::Direction;
use crate::system::SystemTables;
use crate::{Dictionary, Table, TableRow};

/// In a file of its own, the clustered index is the first to be created.
const FIRST_ROOT: PageNumber = PageNumber(3);

fn stored_columns(definition: &Definition) -> Vec<Column> {
    definition.columns.iter().filter(|column| column.is_stored()).map(Column::of_definition).collect()
}

impl Dictionary<'_> {
    /// Whether the stored columns of `definition` are those of a table, in their order and in the meaning of their bytes.
    pub fn is_defined_by(&self, row: &TableRow, definition: &Definition) -> Result<bool> {
        let (own, defined) = (self.stored_columns(row)?, stored_columns(definition));
        let has_all = own.len() == defined.len() || self.has_hidden_column(row, definition)?;
        Ok(has_all && own.iter().zip(&defined).all(|(own, defined)| own.is_like(defined)))
    }

    /// Whether the table ends with an `FTS_DOC_ID` that `definition` lacks. That outlives the last FULLTEXT index.
    pub fn has_hidden_column(&self, row: &TableRow, definition: &Definition) -> Result<bool> {
        let own = self.stored_columns(row)?;
        let surplus = own.get(stored_columns(definition).len()..);
        Ok(matches!(surplus, Some([last]) if last.name == Column::document_id().name))
    }

    fn stored_columns(&self, row: &TableRow) -> Result<Vec<Column>> {
        Ok(self.columns(row.id)?.into_iter().filter(|column| !column.is_virtual()).collect())
    }
}

impl Table {
    /// The rows in the one file that `source` has, going by an `.frm` file alone. It gets no secondary indexes.
    pub fn of_lone_file(
        source: &dyn PageSource,
        space: SpaceId,
        name: &str,
        definition: &Definition,
    ) -> Result<Self> {
        let root = source.page(space.page(FIRST_ROOT))?;
        // Nothing is looked up in it. Its part is to read what instant changes have left in the table.
        let system = SystemTables::of_header(DictionaryHeader(&vec![0; root.len()][..]));
        let dictionary = Dictionary { source, system };
        let (format, id) = (IndexPage(&root[..]).format(), IndexPage(&root[..]).index_id());
        let row = TableRow {
            id: TableId(0),
            name: name.into(),
            space,
            format,
            is_discarded: false,
            is_remote: false,
            flags: 0,
        };
        let mut key = Vec::new();
        for part in definition.clustered_key().iter().flat_map(|key| &key.parts) {
            let column = definition.columns[..part.column].iter().filter(|column| column.is_stored()).count();
            let direction = if part.is_descending { Direction::Descending } else { Direction::Ascending };
            key.push(Declared { column, prefix: part.prefix as u16, direction });
        }
        let plain = stored_columns(definition);
        let mut choices = [plain.clone(), [plain, vec![Column::document_id()]].concat()];
        if definition.has_key(KeyKind::Fulltext) {
            choices.reverse();
        }
        let mut outcome = Err(Error::unsupported("its records do not have the columns of its .frm file"));
        for columns in choices.iter().filter(|columns| key.iter().all(|field| field.column < columns.len())) {
            let Natural { layout, columns: mut held, .. } = Natural::new(format, key.clone(), true, columns)?;
            let mut clustered = Tree { id, root: space.page(FIRST_ROOT), kind: TreeKind::Clustered, layout };
            let Ok(metadata) = dictionary.apply_instant_changes(&row, columns, &mut clustered, &mut held)
            else {
                continue;
            };
            let first_leaf = clustered.first_leaf(source, &[]);
            let is_sure = first_leaf.as_ref().is_ok_and(|leaf| leaf.is_empty())
                || dictionary.parse_exactly(&clustered).is_some();
            let (name, secondary) = (name.to_owned(), Vec::new());
            let table =
                Self { id: row.id, name, clustered, secondary, columns: held, metadata, row_end: None };
            if is_sure {
                return Ok(table);
            }
            // A first leaf that is torn says nothing against the likelier choice.
            if first_leaf.is_err() && outcome.is_err() {
                outcome = Ok(table);
            }
        }
        outcome
    }
}
