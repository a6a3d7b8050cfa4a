//! Putting a table's definition together.

use recover_btree::{BoundingBox, FieldType, Order, RecordLayout, Result, Tree, TreeKind};
use recover_format::SpaceId;
use recover_format::page::RecordFormat;
use recover_schema::TableName;

use crate::column::Column;
use crate::rows::{Direction, FieldRow};
use crate::{Dictionary, Index, IndexField, IndexRow, Source, Table, TableRow};

/// `DB_ROW_ID`, the key of a table without a primary key.
const ROW_ID: FieldType = FieldType::fixed(6);
/// The first field of an R-tree. Its length is stored, though it never varies.
const BOX: FieldType = FieldType {
    order: Order::BoundingBox,
    fixed_length: 0,
    is_long: true,
    ..FieldType::fixed(BoundingBox::SIZE as u16)
};

/// A field as `SYS_FIELDS` declares it, with its column found.
#[derive(Clone, Copy)]
pub(super) struct Declared {
    pub column: usize,
    pub prefix: u16,
    pub direction: Direction,
}

/// A clustered index before instant changes are taken into account.
pub(super) struct Natural {
    pub layout: RecordLayout,
    /// For each field, the column that it holds in full.
    pub columns: Vec<Option<usize>>,
    key: Vec<Declared>,
}

impl Natural {
    /// The key, the two system fields, and then each stored column that the key does not hold in full.
    pub(super) fn new(
        format: RecordFormat,
        key: Vec<Declared>,
        is_unique: bool,
        columns: &[Column],
    ) -> Result<Self> {
        let mut fields = Vec::new();
        let mut held = Vec::new();
        for field in &key {
            fields.push(columns[field.column].key_field(format, field.prefix, field.direction)?);
            held.push(if field.prefix == 0 { Some(field.column) } else { None });
        }
        if !is_unique || key.is_empty() {
            fields.push(ROW_ID);
        }
        let key_fields = fields.len();
        fields.extend([FieldType::TRX_ID, FieldType::ROLL_POINTER]);
        held.resize(fields.len(), None);
        for (position, column) in columns.iter().enumerate() {
            if !column.is_virtual() && !held[..key_fields].contains(&Some(position)) {
                fields.push(column.field(format)?);
                held.push(Some(position));
            }
        }
        Ok(Self { layout: RecordLayout::new(format, fields, key_fields), columns: held, key })
    }
}

impl Dictionary<'_> {
    /// Reads a table's definition and opens its tablespace. `None` if it has no data to change.
    pub fn load(&self, row: &TableRow) -> Result<Option<Table>> {
        let indexes = self.indexes(row.id)?;
        let Some(index) = indexes.iter().find(|index| index.is_clustered()) else { return Ok(None) };
        let Some(root) = index.root else { return Ok(None) };
        if !self.open_pages(row)? {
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
            if let Some(index) = self.secondary(row, index, &columns, &natural)? {
                secondary.push(index);
            }
        }
        let is_row_end = |column: &Option<usize>| column.is_some_and(|column| columns[column].is_row_end());
        let row_end = natural.columns.iter().position(is_row_end);
        let (name, columns) = (row.display_name(), natural.columns);
        Ok(Some(Table { id: row.id, name, clustered, secondary, columns, metadata, row_end }))
    }

    /// The clustered index as it is without instant changes. `None` if the table has no data to change.
    pub fn natural_tree(&self, row: &TableRow) -> Result<Option<Tree>> {
        let Some(index) = self.indexes(row.id)?.into_iter().find(IndexRow::is_clustered) else {
            return Ok(None);
        };
        let Some(root) = index.root else { return Ok(None) };
        if !self.open_pages(row)? {
            return Ok(None);
        }
        let layout = self.natural(row, &index, &self.columns(row.id)?)?.layout;
        Ok(Some(Tree { id: index.id, root: row.space.page(root), kind: TreeKind::Clustered, layout }))
    }

    /// Whether the table has pages that can be read.
    fn open_pages(&self, row: &TableRow) -> Result<bool> {
        if row.is_discarded {
            return Ok(false);
        }
        Ok(row.space == SpaceId::SYSTEM || self.source.open_table(row.space, &TableName::new(&row.name)?)?)
    }

    pub(super) fn declared(
        &self,
        row: &TableRow,
        index: &IndexRow,
        columns: &[Column],
    ) -> Result<Vec<Declared>> {
        let mismatch = || self.inconsistent(row, "the fields of an index do not match its columns");
        let mut declared = Vec::new();
        for FieldRow { column: name, prefix, direction } in self.fields(index.id)? {
            let exact = columns.iter().position(|column| column.name == name);
            // Renaming a column to another case has not always reached SYS_FIELDS.
            let found =
                exact.or_else(|| columns.iter().position(|column| column.name.eq_ignore_ascii_case(&name)));
            declared.push(Declared { column: found.ok_or_else(mismatch)?, prefix, direction });
        }
        if declared.len() == index.field_count { Ok(declared) } else { Err(mismatch()) }
    }

    fn natural(&self, row: &TableRow, index: &IndexRow, columns: &[Column]) -> Result<Natural> {
        Natural::new(row.format, self.declared(row, index, columns)?, index.is_unique(), columns)
    }

    /// The declared fields, and then what they lack of the clustered key. `None` if the index has no tree.
    fn secondary(
        &self,
        row: &TableRow,
        index: &IndexRow,
        columns: &[Column],
        clustered: &Natural,
    ) -> Result<Option<Index>> {
        let Some(root) = index.root else { return Ok(None) };
        let declared = self.declared(row, index, columns)?;
        let mut types = Vec::new();
        let mut fields = Vec::new();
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
                types.push(BOX);
                fields.push(IndexField { source, prefix: None });
            } else {
                types.push(column.key_field(row.format, field.prefix, field.direction)?);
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
            // A pointer has only the box.
            layout.pointer_fields = 1;
        }
        let tree = Tree { id: index.id, root: row.space.page(root), kind, layout };
        Ok(Some(Index { name: index.display_name(), tree, fields }))
    }
}
