//! The four tables that describe all others, and that nothing describes.

use recover_btree::{FieldType, Order, PageSource, RecordLayout, Result, Tree, TreeKind};
use recover_format::page::{DictionaryHeader, RecordFormat};
use recover_format::{IndexId, PageNumber, SpaceId, TableId};

use crate::{Index, IndexField, Source, Table};

pub const SYS_TABLES: TableId = TableId(1);
pub const SYS_COLUMNS: TableId = TableId(2);
pub const SYS_INDEXES: TableId = TableId(3);
const SYS_FIELDS: TableId = TableId(4);

const NAME: FieldType = FieldType { order: Order::PaddedBinary, ..FieldType::fixed(0) };
const ID: FieldType = FieldType::fixed(8);
const NUMBER: FieldType = FieldType::fixed(4);
pub(crate) const TRX_ID: FieldType = FieldType::fixed(6);
pub(crate) const ROLL_POINTER: FieldType = FieldType::fixed(7);

pub(crate) struct SystemTables {
    pub tables: Table,
    pub columns: Table,
    pub indexes: Table,
    pub fields: Table,
}

impl SystemTables {
    pub(crate) fn read(source: &dyn PageSource) -> Result<Self> {
        let page = source.page(DictionaryHeader::ID)?;
        let header = DictionaryHeader(&page[..]);
        let mut tables = table(
            SYS_TABLES,
            "SYS_TABLES",
            header.tables_root(),
            &[NAME],
            &[ID, NUMBER, NUMBER, ID, NUMBER, NAME, NUMBER],
        );
        let layout = RecordLayout::new(RecordFormat::Redundant, vec![ID, NAME], 2);
        tables.secondary.push(Index {
            name: "ID_IND".to_owned(),
            tree: Tree {
                id: IndexId(5),
                root: SpaceId::SYSTEM.page(header.table_ids_root()),
                kind: TreeKind::Secondary,
                layout,
            },
            fields: [3, 0]
                .map(|position| IndexField { source: Source::Stored(position), prefix: None })
                .into(),
        });
        let mut indexes = table(
            SYS_INDEXES,
            "SYS_INDEXES",
            header.indexes_root(),
            &[ID, ID],
            &[NAME, NUMBER, NUMBER, NUMBER, NUMBER, NUMBER],
        );
        // Old rows lack MERGE_THRESHOLD.
        indexes.clustered.layout.core_fields -= 1;
        Ok(Self {
            tables,
            columns: table(
                SYS_COLUMNS,
                "SYS_COLUMNS",
                header.columns_root(),
                &[ID, NUMBER],
                &[NAME, NUMBER, NUMBER, NUMBER, NUMBER],
            ),
            indexes,
            fields: table(SYS_FIELDS, "SYS_FIELDS", header.fields_root(), &[ID, NUMBER], &[NAME]),
        })
    }
}

fn table(id: TableId, name: &str, root: PageNumber, key: &[FieldType], rest: &[FieldType]) -> Table {
    let layout =
        RecordLayout::new(RecordFormat::Redundant, [key, &[TRX_ID, ROLL_POINTER], rest].concat(), key.len());
    let clustered =
        Tree { id: IndexId(id.0), root: SpaceId::SYSTEM.page(root), kind: TreeKind::Clustered, layout };
    Table { id, name: name.to_owned(), clustered, secondary: Vec::new(), metadata: None, row_end: None }
}
