//! Putting a table's definition together.

use recover_btree::{BoundingBox, FieldType, Order, RecordLayout, Result, Row, Tree, TreeKind};
use recover_format::{SpaceId, TableId};
use recover_schema::TableName;

use crate::column::{Column, Prefix};
use crate::rows::FieldRow;
use crate::system::{ROLL_POINTER, TRX_ID};
use crate::{Dictionary, IndexRow, TableRow};

const ROW_ID: FieldType = FieldType::fixed(6);

#[derive(Clone, Debug)]
pub struct Table {
    pub id: TableId,
    pub name: String,
    pub clustered: Tree,
    /// Those that the server keeps in step with the rows.
    pub secondary: Vec<Index>,
    /// The hidden first row of a table that has been altered instantly.
    pub metadata: Option<Row>,
    /// Where the rows of a system-versioned table have the time at which they were deleted or replaced.
    pub row_end: Option<usize>,
}

#[derive(Clone, Debug)]
pub struct Index {
    pub name: String,
    pub tree: Tree,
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

#[derive(Clone, Copy, Debug)]
pub struct IndexField {
    pub source: Source,
    pub prefix: Option<Prefix>,
}

/// A field as `SYS_FIELDS` declares it, with its column found.
#[derive(Clone, Copy)]
struct Declared {
    column: usize,
    prefix: u16,
    is_descending: bool,
}

/// A clustered index before instant changes are taken into account.
pub(crate) struct Natural {
    pub layout: RecordLayout,
    /// For each field, the column that it holds in full.
    pub columns: Vec<Option<usize>>,
    key: Vec<Declared>,
}

impl Table {
    /// The table's name with that of one of its indexes, for messages.
    pub fn describe(&self, tree: &Tree) -> String {
        let index = self.secondary.iter().find(|index| index.tree.id == tree.id);
        format!("table {}, index {}", self.name, index.map_or("PRIMARY", |index| &index.name))
    }
}

impl Dictionary<'_> {
    /// Reads a table's definition and opens its tablespace. `None` if it has no data to change.
    pub fn load(&self, row: &TableRow) -> Result<Option<Table>> {
        let indexes = self.indexes(row.id)?;
        let clustered = indexes.iter().find(|index| index.is_clustered());
        let Some((index, root)) =
            clustered.and_then(|index| Some((index, index.root?))).filter(|_| !row.is_discarded)
        else {
            return Ok(None);
        };
        if row.space != SpaceId::SYSTEM && !self.source.open_table(row.space, &TableName::new(&row.name)?)? {
            return Ok(None);
        }
        let columns = self.columns(row.id)?;
        let mut natural = self.natural(row, index, &columns)?;
        let layout = natural.layout.clone();
        let mut clustered =
            Tree { id: index.id, root: row.space.page(root), kind: TreeKind::Clustered, layout };
        let metadata = self.apply_instant_changes(row, &columns, &mut clustered, &mut natural.columns);
        let metadata = metadata
            .map_err(|error| error.owned_by(|| format!("table {}, index PRIMARY", row.display_name())))?;
        let mut secondary = Vec::new();
        for index in indexes.iter().filter(|index| !index.is_clustered() && index.is_maintained()) {
            secondary.extend(self.secondary(row, index, &columns, &natural)?);
        }
        let is_row_end = |column: &Option<usize>| column.is_some_and(|column| columns[column].is_row_end());
        let row_end = natural.columns.iter().position(is_row_end);
        Ok(Some(Table { id: row.id, name: row.display_name(), clustered, secondary, metadata, row_end }))
    }

    /// The clustered index as it is without instant changes. `None` if the table has no data to change.
    pub fn natural_tree(&self, row: &TableRow) -> Result<Option<Tree>> {
        let index = self.indexes(row.id)?.into_iter().find(IndexRow::is_clustered);
        let Some((root, index)) = index.and_then(|index| Some((index.root?, index))) else { return Ok(None) };
        if row.is_discarded || !self.source.open_table(row.space, &TableName::new(&row.name)?)? {
            return Ok(None);
        }
        let layout = self.natural(row, &index, &self.columns(row.id)?)?.layout;
        Ok(Some(Tree { id: index.id, root: row.space.page(root), kind: TreeKind::Clustered, layout }))
    }

    fn declared(&self, row: &TableRow, index: &IndexRow, columns: &[Column]) -> Result<Vec<Declared>> {
        let find = |FieldRow { column, prefix, is_descending }| {
            let exact = columns.iter().position(|found| found.name == column);
            // Renaming a column to another case has not always reached SYS_FIELDS.
            let column = exact
                .or_else(|| columns.iter().position(|found| found.name.eq_ignore_ascii_case(&column)))?;
            Some(Declared { column, prefix, is_descending })
        };
        let fields = self.fields(index.id)?.into_iter().map(find).collect::<Option<Vec<_>>>();
        let fields = fields.filter(|fields| fields.len() == index.field_count);
        fields.ok_or_else(|| self.inconsistent(row, "the fields of an index do not match its columns"))
    }

    fn natural(&self, row: &TableRow, index: &IndexRow, columns: &[Column]) -> Result<Natural> {
        let key = self.declared(row, index, columns)?;
        let mut fields = Vec::new();
        for field in &key {
            let field_type =
                columns[field.column].key_field(row.format, field.prefix, field.is_descending)?;
            fields.push((field_type, (field.prefix == 0).then_some(field.column)));
        }
        fields.extend((!index.is_unique() || key.is_empty()).then_some((ROW_ID, None)));
        let key_fields = fields.len();
        fields.extend([(TRX_ID, None), (ROLL_POINTER, None)]);
        for (position, column) in columns.iter().enumerate().filter(|(_, column)| !column.is_virtual()) {
            if !fields[..key_fields].iter().any(|(_, whole)| *whole == Some(position)) {
                fields.push((column.field(row.format, 0)?, Some(position)));
            }
        }
        let (fields, columns) = fields.into_iter().unzip();
        Ok(Natural { layout: RecordLayout::new(row.format, fields, key_fields), columns, key })
    }

    fn secondary(
        &self,
        row: &TableRow,
        index: &IndexRow,
        columns: &[Column],
        clustered: &Natural,
    ) -> Result<Option<Index>> {
        let Some(root) = index.root else { return Ok(None) };
        let declared = self.declared(row, index, columns)?;
        let (mut types, mut fields) = (Vec::new(), Vec::new());
        for field in &declared {
            let column = &columns[field.column];
            let source = if column.is_virtual() {
                Source::Virtual(columns[..field.column].iter().filter(|column| column.is_virtual()).count())
            } else {
                let position = clustered.columns.iter().position(|whole| *whole == Some(field.column));
                Source::Stored(
                    position.ok_or_else(|| self.inconsistent(row, "an indexed column is not stored"))?,
                )
            };
            if index.is_spatial() {
                let length = BoundingBox::SIZE as u16;
                types.push(FieldType {
                    order: Order::BoundingBox,
                    fixed_length: 0,
                    is_long: true,
                    ..FieldType::fixed(length)
                });
                fields.push(IndexField { source, prefix: None });
            } else {
                types.push(column.key_field(row.format, field.prefix, field.is_descending)?);
                fields.push(IndexField { source, prefix: column.prefix(field.prefix)? });
            }
        }
        for position in 0..clustered.layout.key_fields {
            let holds_column =
                |key: &Declared| declared.iter().any(|field| field.column == key.column && field.prefix == 0);
            if index.is_spatial() || !clustered.key.get(position).is_some_and(holds_column) {
                types.push(clustered.layout.fields[position]);
                fields.push(IndexField { source: Source::Stored(position), prefix: None });
            }
        }
        let mut layout = RecordLayout::new(row.format, types, fields.len());
        let kind = if index.is_spatial() { TreeKind::Spatial } else { TreeKind::Secondary };
        if kind == TreeKind::Spatial {
            layout.pointer_fields = 1;
        }
        let tree = Tree { id: index.id, root: row.space.page(root), kind, layout };
        Ok(Some(Index { name: index.display_name(), tree, fields }))
    }
}
