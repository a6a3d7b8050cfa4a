//! Tables whose rows were written between instant changes, against the values that SQL would show.

use proptest::prelude::*;
use proptest::sample::select;
use recover_btree::{
    DELETE_MARK, FieldType, MINIMUM_RECORD, RecordLayout, Route, Row, Tree, TreeKind, Value,
};
use recover_format::page::{BODY, IndexPage, PageHeader, PageType, RecordFormat};
use recover_format::{PageNumber, SpaceId, TableId};

use super::sandbox::{Column, Encoded, Field, PRIMARY, ROOT, Sandbox, TABLE, Writer};
use super::seeded;
use crate::TableRow;

/// The key `id`, and the two system fields.
const LEADING: usize = 3;
const MAP_PAGE: PageNumber = PageNumber(761);

/// A column after the key, in the order of the records.
#[derive(Clone, Copy, Debug)]
struct Physical {
    /// 4 is an INT, and any other a VARBINARY.
    length: u32,
    is_nullable: bool,
    is_dropped: bool,
}

impl Physical {
    fn field(self) -> FieldType {
        let fixed = FieldType::fixed(if self.length == 4 { 4 } else { 0 });
        FieldType { is_nullable: self.is_nullable, is_long: self.length > 255, ..fixed }
    }

    fn column(self, position: usize) -> Column {
        let precise_type = 63 << 16 | if self.is_nullable { 0 } else { 0x100 };
        Column {
            name: format!("c{position}"),
            main_type: if self.length == 4 { 6 } else { 4 },
            precise_type,
            length: self.length,
        }
    }

    /// What the row `id` has in this column. Row 0 stands for the default.
    fn value(self, position: usize, id: usize) -> Option<Vec<u8>> {
        if self.is_nullable && (position + id).is_multiple_of(3) {
            return None;
        }
        Some(vec![(16 * id + position) as u8; self.length.min(140) as usize])
    }
}

#[derive(Clone, Debug)]
struct History {
    format: RecordFormat,
    columns: Vec<Physical>,
    /// How many of them the table was created with. The others were added one by one.
    core: usize,
    /// Whether SQL shows them in the reverse order now.
    is_reordered: bool,
}

fn history() -> impl Strategy<Value = History> {
    let column = (select(&[4, 20, 1000]), any::<bool>(), prop::bool::weighted(0.15))
        .prop_map(|(length, is_nullable, is_dropped)| Physical { length, is_nullable, is_dropped });
    let format = select(&[RecordFormat::Redundant, RecordFormat::Compact]);
    (format, prop::collection::vec(column, 1..13), any::<prop::sample::Index>(), prop::bool::weighted(0.2))
        .prop_map(|(format, columns, core, is_reordered)| History {
            format,
            core: core.index(columns.len()),
            columns,
            is_reordered,
        })
}

impl History {
    fn has_map(&self) -> bool {
        self.is_reordered || self.columns.iter().any(|column| column.is_dropped)
    }

    /// The positions of the columns that SQL shows, in its order.
    fn visible(&self) -> Vec<usize> {
        let mut visible: Vec<_> =
            (0..self.columns.len()).filter(|at| !self.columns[*at].is_dropped).collect();
        if self.is_reordered {
            visible.reverse();
        }
        visible
    }

    /// Writes the rows of `SYS_COLUMNS` for the key and for the columns at `positions`.
    fn write_columns(&self, writer: &Writer<'_>, table: TableId, positions: &[usize]) {
        writer.column(
            table,
            0,
            &Column { name: "id".into(), main_type: 6, precise_type: 0x100, length: 4 },
            0,
        );
        for (shown, position) in positions.iter().enumerate() {
            writer.column(table, 1 + shown, &self.columns[*position].column(*position), 0);
        }
    }

    /// Writes all but the columns. Row `id` was inserted when `id - 1` columns had been added.
    fn write_table(&self, writer: &Writer<'_>) -> TableRow {
        let row = writer.table(self.format);
        writer.index(
            PRIMARY,
            b"PRIMARY",
            3,
            &[Field { column: "id".into(), prefix: 0, is_descending: false }],
        );
        let mut fields = vec![FieldType::fixed(4), FieldType::TRX_ID, FieldType::ROLL_POINTER];
        fields.extend(self.columns.iter().map(|column| column.field()));
        let mut layout = RecordLayout::new(self.format, fields, 1);
        layout.set_core_fields(LEADING + self.core);

        let reference = self.write_map(writer);
        let mut records = Vec::new();
        for id in 0..=self.columns.len() - self.core + 1 {
            let count = if id == 0 { self.columns.len() } else { self.core + id - 1 };
            let stored: Vec<_> =
                (0..count).map(|position| self.columns[position].value(position, id)).collect();
            let key = (id as u32).to_be_bytes();
            let mut values = vec![Value::Inline(&key), Value::Inline(&[0; 6]), Value::Inline(&[0; 7])];
            let mut info_bits = if id == 0 { MINIMUM_RECORD } else { 0 };
            if id == 0 && self.has_map() {
                values.push(Value::External(&reference));
                info_bits |= DELETE_MARK;
            }
            values.extend(stored.iter().map(as_value));
            records.push(Encoded::new(&layout, &values, info_bits));
        }
        let tree = Tree { id: PRIMARY, root: ROOT, kind: TreeKind::Clustered, layout };
        writer.append(&tree, Route::Leftmost, &records);
        let marked = writer.pages.modify(ROOT, |root| {
            PageHeader(&mut *root).set_page_type(PageType::INSTANT_ROOT);
            IndexPage(&mut *root).set_direction_word((tree.layout.core_fields as u16) << 3 | 5);
            if self.has_map() {
                root[self.format.infimum()..][..8].fill(0);
                root[self.format.supremum()..][..8]
                    .copy_from_slice(&(tree.layout.core_null_bytes as u64).to_be_bytes());
            }
            Ok(())
        });
        marked.unwrap();
        row
    }

    /// Writes the field map, and returns the reference to it.
    fn write_map(&self, writer: &Writer<'_>) -> Vec<u8> {
        let visible = self.visible();
        let mut map = (self.columns.len() as u32).to_be_bytes().to_vec();
        for (position, column) in self.columns.iter().enumerate() {
            let kind = if column.length == 4 { 5 } else { u16::from(column.length > 255) };
            let dropped = 0x8000 | if column.is_nullable { 0 } else { 0x4000 } | kind;
            let shown = visible.iter().position(|shown| *shown == position);
            map.extend(shown.map_or(dropped, |shown| 1 + shown as u16).to_be_bytes());
        }
        let id = SpaceId::SYSTEM.page(MAP_PAGE);
        let mut page = writer.pages.pool.scratch();
        PageHeader(&mut page[..]).initialise(id);
        PageHeader(&mut page[..]).set_page_type(PageType::BLOB);
        let body = [&(map.len() as u32).to_be_bytes()[..], &[0xFF; 4], &map].concat();
        page[BODY..][..body.len()].copy_from_slice(&body);
        writer.pages.pool.put(id, page).unwrap();
        [0, MAP_PAGE.0, BODY as u32, 0, map.len() as u32].map(u32::to_be_bytes).concat()
    }
}

fn as_value(bytes: &Option<Vec<u8>>) -> Value<'_> {
    bytes.as_deref().map_or(Value::Null, Value::Inline)
}

#[test]
fn rows_of_every_age_get_their_own_values_or_the_defaults() {
    let sandbox = Sandbox::new();
    let outcome = seeded(200).run(&history(), |history| {
        let pool = sandbox.pool();
        let writer = Writer::new(&pool);
        history.write_columns(&writer, TABLE, &history.visible());
        let table = writer.dictionary.load(&history.write_table(&writer)).unwrap().unwrap();

        let layout = &table.clustered.layout;
        let dropped = (0..history.columns.len()).filter(|position| history.columns[*position].is_dropped);
        prop_assert_eq!(&layout.dropped, &Vec::from_iter(dropped.map(|position| LEADING + position)));
        prop_assert!(table.metadata.is_some());
        let mut rows = Vec::new();
        let scanned = table.clustered.scan(&pool, &[], |record| {
            let mut row = Row::default();
            row.load(layout, record)?;
            rows.push(row);
            Ok(())
        });
        scanned.unwrap();
        prop_assert_eq!(rows.len(), history.columns.len() - history.core + 1);
        for (row, id) in rows.iter().zip(1..) {
            prop_assert_eq!(row.field_count(), LEADING + history.columns.len());
            for (position, column) in history.columns.iter().enumerate() {
                let is_stored = position < history.core + id - 1;
                let expected = column.value(position, if is_stored { id } else { 0 });
                prop_assert_eq!(row.get(LEADING + position), as_value(&expected));
            }
        }
        Ok(())
    });
    outcome.unwrap();
}

#[test]
fn the_metadata_record_of_an_unfinished_alter_is_read_under_the_old_definition() {
    let sandbox = Sandbox::new();
    let outcome = seeded(100).run(&history(), |mut history| {
        // One statement has added all columns after the core ones, and may have moved any.
        for column in &mut history.columns {
            column.is_dropped = false;
        }
        let pool = sandbox.pool();
        let writer = Writer::new(&pool);
        // Another id stands for the same table before its rows were rolled back.
        let uncommitted = TableId(TABLE.0 + 1);
        history.write_columns(&writer, TABLE, &Vec::from_iter(0..history.core));
        history.write_columns(&writer, uncommitted, &history.visible());
        let row = history.write_table(&writer);

        let dictionary = &writer.dictionary;
        let altered = dictionary.altered_columns(uncommitted).unwrap();
        let tree = dictionary.natural_tree(&row).unwrap().unwrap();
        let metadata = dictionary.altered_metadata(&row, tree, None, &altered).unwrap().unwrap();
        prop_assert_eq!(metadata.committed_fields, LEADING + history.core);
        let first = LEADING + usize::from(history.has_map());
        prop_assert_eq!(metadata.row.field_count(), first + history.columns.len());
        for (position, column) in history.columns.iter().enumerate() {
            let expected = column.value(position, 0);
            prop_assert_eq!(metadata.row.get(first + position), as_value(&expected));
        }
        Ok(())
    });
    outcome.unwrap();
}
