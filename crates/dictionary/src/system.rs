//! The four tables that describe all others, and that nothing describes.
//!
//! ```text
//! SYS_TABLES --ID--+--> SYS_COLUMNS <----------by name---+
//!                  +--> SYS_INDEXES --ID--> SYS_FIELDS --+
//! ```
//!
//! They are REDUNDANT tables in the system tablespace. Their numbers are unsigned and big-endian. In the
//! drawings of their rows, `*` stands for the two fields `DB_TRX_ID` and `DB_ROLL_PTR`, which follow the key.

use recover_btree::{FieldType, Order, PageSource, RecordLayout, Result, Tree, TreeKind};
use recover_format::page::{DictionaryHeader, RecordFormat};
use recover_format::{IndexId, PageNumber, SpaceId, TableId};

use crate::{Index, IndexField, Source, Table};

/// The table with a row for each table, partition and sequence (`DICT_TABLES_ID`).
pub const SYS_TABLES: TableId = TableId(1);
/// The table with a row for each column (`DICT_COLUMNS_ID`).
pub const SYS_COLUMNS: TableId = TableId(2);
/// The table with a row for each index (`DICT_INDEXES_ID`).
pub const SYS_INDEXES: TableId = TableId(3);
const SYS_FIELDS: TableId = TableId(4);
/// The clustered indexes have the ids of their tables, and the one secondary index the next.
const TABLE_IDS: IndexId = IndexId(5);

const TEXT: FieldType = FieldType { order: Order::PaddedBinary, ..FieldType::fixed(0) };
const LONG: FieldType = FieldType::fixed(8);
const SHORT: FieldType = FieldType::fixed(4);

/// ```text
///   0      1, 2   3    4        5      6        7         8              9
/// | NAME | *    | ID | N_COLS | TYPE | MIX_ID | MIX_LEN | CLUSTER_NAME | SPACE |
/// ```
pub(crate) mod tables {
    pub(crate) const NAME: usize = 0;
    pub(crate) const ID: usize = 3;
    pub(crate) const COLUMN_COUNT: usize = 4;
    pub(crate) const TYPE: usize = 5;
    /// `MIX_LEN`, which has been given a new use.
    pub(crate) const MORE_FLAGS: usize = 7;
    pub(crate) const SPACE: usize = 9;
}

/// The secondary index of `SYS_TABLES`: `| ID | NAME |`.
pub(crate) mod table_ids {
    pub(crate) const NAME: usize = 1;
}

/// ```text
///   0          1     2, 3   4      5       6        7     8
/// | TABLE_ID | POS | *    | NAME | MTYPE | PRTYPE | LEN | PREC |
/// ```
pub(crate) mod columns {
    pub(crate) const NAME: usize = 4;
    pub(crate) const MAIN_TYPE: usize = 5;
    pub(crate) const PRECISE_TYPE: usize = 6;
    pub(crate) const LENGTH: usize = 7;
}

/// ```text
///   0          1    2, 3   4      5          6      7       8         9
/// | TABLE_ID | ID | *    | NAME | N_FIELDS | TYPE | SPACE | PAGE_NO | MERGE_THRESHOLD |
/// ```
pub(crate) mod indexes {
    pub(crate) const TABLE: usize = 0;
    pub(crate) const ID: usize = 1;
    pub(crate) const NAME: usize = 4;
    pub(crate) const FIELD_COUNT: usize = 5;
    pub(crate) const TYPE: usize = 6;
    pub(crate) const SPACE: usize = 7;
    pub(crate) const ROOT: usize = 8;
    /// Old rows lack it.
    pub(crate) const MERGE_THRESHOLD: usize = 9;
}

/// ```text
///   0          1     2, 3   4
/// | INDEX_ID | POS | *    | COL_NAME |
/// ```
pub(crate) mod fields {
    pub(crate) const POSITION: usize = 1;
    pub(crate) const COLUMN_NAME: usize = 4;
}

pub(crate) struct SystemTables {
    pub tables: Table,
    pub columns: Table,
    pub indexes: Table,
    pub fields: Table,
}

impl SystemTables {
    /// Only their roots are read; the rest is built in.
    pub(crate) fn read(source: &dyn PageSource) -> Result<Self> {
        Ok(Self::of_header(DictionaryHeader(&source.page(DictionaryHeader::ID)?[..])))
    }

    pub(crate) fn of_header(header: DictionaryHeader<&[u8]>) -> Self {
        let rest = [LONG, SHORT, SHORT, LONG, SHORT, TEXT, SHORT];
        let mut tables = table(SYS_TABLES, "SYS_TABLES", header.tables_root(), &[TEXT], &rest);
        tables.secondary.push(index_by_id(header.table_ids_root()));

        let rest = [TEXT, SHORT, SHORT, SHORT, SHORT];
        let columns = table(SYS_COLUMNS, "SYS_COLUMNS", header.columns_root(), &[LONG, SHORT], &rest);

        let rest = [TEXT, SHORT, SHORT, SHORT, SHORT, SHORT];
        let mut indexes = table(SYS_INDEXES, "SYS_INDEXES", header.indexes_root(), &[LONG, LONG], &rest);
        indexes.clustered.layout.core_fields = indexes::MERGE_THRESHOLD;

        let fields = table(SYS_FIELDS, "SYS_FIELDS", header.fields_root(), &[LONG, SHORT], &[TEXT]);
        Self { tables, columns, indexes, fields }
    }

    /// The secondary index of `SYS_TABLES`.
    pub(crate) fn table_ids(&self) -> &Tree {
        &self.tables.secondary[0].tree
    }
}

fn table(id: TableId, name: &str, root: PageNumber, key: &[FieldType], rest: &[FieldType]) -> Table {
    let fields = [key, &[FieldType::TRX_ID, FieldType::ROLL_POINTER], rest].concat();
    let layout = RecordLayout::new(RecordFormat::Redundant, fields, key.len());
    let clustered =
        Tree { id: IndexId(id.0), root: SpaceId::SYSTEM.page(root), kind: TreeKind::Clustered, layout };
    Table {
        id,
        name: name.to_owned(),
        clustered,
        secondary: Vec::new(),
        columns: Vec::new(),
        metadata: None,
        row_end: None,
    }
}

fn index_by_id(root: PageNumber) -> Index {
    let fields = [tables::ID, tables::NAME]
        .map(|position| IndexField { source: Source::Stored(position), prefix: None });
    let layout = RecordLayout::new(RecordFormat::Redundant, vec![LONG, TEXT], fields.len());
    let tree = Tree { id: TABLE_IDS, root: SpaceId::SYSTEM.page(root), kind: TreeKind::Secondary, layout };
    Index { name: "ID_IND".to_owned(), tree, fields: fields.into() }
}
