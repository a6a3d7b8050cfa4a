//! The rows of `SYS_TABLES`, `SYS_INDEXES` and `SYS_FIELDS`. [`crate::system`] draws them.

use recover_btree::Row;
use recover_format::page::RecordFormat;
use recover_format::{IndexId, PageNumber, SpaceId, TableId};

use crate::system::{fields, indexes, tables};

/// The top bit of `SYS_TABLES.N_COLS`: the table is not REDUNDANT (`DICT_N_COLS_COMPACT`).
const COMPACT_BIT: u32 = 31;
/// A bit of `SYS_TABLES.TYPE` (`DICT_TF_MASK_DATA_DIR`).
const DATA_DIRECTORY: u64 = 1 << 6;
/// Another: a long value goes off the page whole (`DICT_TF_MASK_ATOMIC_BLOBS`).
const WHOLE_BLOBS: u64 = 1 << 5;
/// A bit of `SYS_TABLES.MIX_LEN` (`DICT_TF2_DISCARDED`).
const DISCARDED: u64 = 1 << 5;

/// A row of `SYS_TABLES`.
#[derive(Clone, Debug)]
pub struct TableRow {
    /// Undo records name the table by it. Rebuilding or truncating a table gives it a new one.
    pub id: TableId,
    /// `schema/table`, in the file name encoding.
    pub name: Vec<u8>,
    /// Its own tablespace, or the system tablespace.
    pub space: SpaceId,
    pub(crate) format: RecordFormat,
    /// It has no file, after `DISCARD TABLESPACE`.
    pub is_discarded: bool,
    /// It was created with `DATA DIRECTORY`.
    pub is_remote: bool,
    /// `SYS_TABLES.TYPE`.
    pub(crate) flags: u64,
}

impl TableRow {
    /// From a record of the clustered index of `SYS_TABLES`.
    pub fn new(row: &Row) -> Self {
        let is_compact = row.get(tables::COLUMN_COUNT).integer() >> COMPACT_BIT == 1;
        let space = SpaceId(row.get(tables::SPACE).integer() as u32);
        // Servers that knew only REDUNDANT tables in the system tablespace left garbage in MIX_LEN.
        let has_flags = is_compact || space != SpaceId::SYSTEM;
        Self {
            id: TableId(row.get(tables::ID).integer()),
            name: row.get(tables::NAME).bytes().to_vec(),
            space,
            format: if is_compact { RecordFormat::Compact } else { RecordFormat::Redundant },
            is_discarded: has_flags && row.get(tables::MORE_FLAGS).integer() & DISCARDED != 0,
            is_remote: row.get(tables::TYPE).integer() & DATA_DIRECTORY != 0,
            flags: row.get(tables::TYPE).integer(),
        }
    }

    /// Its `ROW_FORMAT`, unless that is the usual `DYNAMIC` or follows from `KEY_BLOCK_SIZE`.
    pub fn older_row_format(&self) -> Option<&'static str> {
        match self.format {
            RecordFormat::Redundant => Some("REDUNDANT"),
            RecordFormat::Compact if self.flags & WHOLE_BLOBS == 0 => Some("COMPACT"),
            RecordFormat::Compact => None,
        }
    }

    /// As a server has them in memory, and without a `DATA DIRECTORY`.
    pub(crate) fn portable_flags(&self) -> u64 {
        self.flags & !DATA_DIRECTORY & !u64::from(self.format == RecordFormat::Redundant)
    }

    /// The name as text, still in the file name encoding.
    pub fn display_name(&self) -> String {
        String::from_utf8_lossy(&self.name).into_owned()
    }
}

/// Bits of `SYS_INDEXES.TYPE` (`DICT_CLUSTERED` and so on).
const CLUSTERED: u64 = 1;
const UNIQUE: u64 = 1 << 1;
const CORRUPT: u64 = 1 << 4;
const FULLTEXT: u64 = 1 << 5;
const SPATIAL: u64 = 1 << 6;
/// The first byte of the name of an index whose creation is not committed (`TEMP_INDEX_PREFIX_STR`).
const BEING_BUILT: u8 = 0xFF;
/// In place of a root (`FIL_NULL`).
const NO_PAGE: u32 = u32::MAX;

/// A row of `SYS_INDEXES`.
#[derive(Clone, Debug)]
pub struct IndexRow {
    /// The table that it belongs to.
    pub table: TableId,
    /// Every page of its tree repeats it.
    pub id: IndexId,
    /// The tablespace of its table.
    pub space: SpaceId,
    /// `None` if it has no tree: it is FULLTEXT, or its pages have been freed.
    pub root: Option<PageNumber>,
    pub(crate) name: Vec<u8>,
    /// How many rows it has in `SYS_FIELDS`.
    pub(crate) field_count: usize,
    pub(crate) flags: u64,
}

impl IndexRow {
    /// From a record of `SYS_INDEXES`.
    pub fn new(row: &Row) -> Self {
        let root = row.get(indexes::ROOT).integer() as u32;
        Self {
            table: TableId(row.get(indexes::TABLE).integer()),
            id: IndexId(row.get(indexes::ID).integer()),
            name: row.get(indexes::NAME).bytes().to_vec(),
            field_count: row.get(indexes::FIELD_COUNT).integer() as usize,
            flags: row.get(indexes::TYPE).integer(),
            space: SpaceId(row.get(indexes::SPACE).integer() as u32),
            root: if root == NO_PAGE { None } else { Some(PageNumber(root)) },
        }
    }

    /// Whether it is the one index of its table that holds the rows.
    pub fn is_clustered(&self) -> bool {
        self.flags & CLUSTERED != 0
    }

    pub(crate) fn is_unique(&self) -> bool {
        self.flags & UNIQUE != 0
    }

    pub(crate) fn is_fulltext(&self) -> bool {
        self.flags & FULLTEXT != 0
    }

    pub(crate) fn is_spatial(&self) -> bool {
        self.flags & SPATIAL != 0
    }

    /// False if it is marked corrupt, is FULLTEXT, or is still being built: the server keeps none of
    /// those in step with the rows.
    pub fn is_maintained(&self) -> bool {
        self.flags & (CORRUPT | FULLTEXT) == 0 && !self.is_being_built()
    }

    /// Whether the `ALTER TABLE` that adds it has not finished.
    pub fn is_being_built(&self) -> bool {
        self.name.first() == Some(&BEING_BUILT)
    }

    /// The server has found it damaged, and refuses to use it.
    pub fn is_marked_corrupt(&self) -> bool {
        self.flags & CORRUPT != 0
    }

    /// The name as text.
    pub fn display_name(&self) -> String {
        String::from_utf8_lossy(&self.name).into_owned()
    }
}

/// The direction in which an index sorts a column.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    Ascending,
    Descending,
}

/// A row of `SYS_FIELDS`. Its `POS` is just the position of the field in its index, unless any field of
/// that index has a prefix or is descending. Then it is, in all of them:
///
/// ```text
/// | position (16 bits) | descending (1) | bytes of the prefix (15) |
/// ```
pub(crate) struct FieldRow {
    pub column: Vec<u8>,
    /// In bytes; 0 for the whole column.
    pub prefix: u16,
    pub direction: Direction,
}

const DESCENDING: u16 = 0x8000;

impl FieldRow {
    /// From the record for the field at `position` of its index.
    pub(crate) fn new(row: &Row, position: usize) -> Self {
        let stored = row.get(fields::POSITION).integer();
        // The two forms agree for a plain first field, and differ in their high half for all later ones.
        let low = if position == 0 || stored > u64::from(u16::MAX) { stored as u16 } else { 0 };
        Self {
            column: row.get(fields::COLUMN_NAME).bytes().to_vec(),
            prefix: low & !DESCENDING,
            direction: if low & DESCENDING == 0 { Direction::Ascending } else { Direction::Descending },
        }
    }
}
