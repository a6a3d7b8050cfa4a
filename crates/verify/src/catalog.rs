//! What the dictionary says there is, and which of its tables are in no state to be checked.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use recover_btree::{Result, Row};
use recover_buffer_pool::BufferPool;
use recover_datadir::{Space, TableFiles};
use recover_dictionary::{Dictionary, IndexRow, Table, TableRow};
use recover_format::{IndexId, SpaceId, TableId};
use recover_schema::TableName;

use crate::findings::{Findings, Owner};
use crate::transactions::Transactions;

/// The first field of a row is the table's id in `SYS_COLUMNS`, and the index's in `SYS_FIELDS`.
const PARENT_ID: usize = 0;
/// A table's id in the name of a FULLTEXT table.
const HEX_DIGITS: usize = 16;
const REDEFINED: &str = "an unfinished transaction is changing its definition";

#[derive(Default)]
pub(crate) struct Catalog<'a> {
    /// `None` if it cannot be read.
    pub dictionary: Option<Dictionary<'a>>,
    pub tables: Vec<TableRow>,
    /// Tables whose trees need not be sound or even exist, and why.
    pub unsettled: BTreeMap<TableId, &'static str>,
    /// Every row of `SYS_INDEXES`, delete-marked or not.
    pub indexes: Vec<IndexRow>,
    /// The tablespaces of the other tables.
    needed: BTreeSet<SpaceId>,
    /// The names of the tables whose tablespaces are discarded.
    discarded: BTreeSet<Vec<u8>>,
}

impl<'a> Catalog<'a> {
    pub(crate) fn read(pool: &'a BufferPool<'a>, findings: &Findings, transactions: &Transactions) -> Self {
        findings.accept(&Owner::default(), Self::try_read(pool, transactions)).unwrap_or_else(|| {
            findings.note("no table is checked, because the dictionary cannot be read");
            Self::default()
        })
    }

    fn try_read(pool: &'a BufferPool<'a>, transactions: &Transactions) -> Result<Self> {
        let dictionary = Dictionary::open(pool)?;
        let [sys_tables, sys_columns, sys_indexes, sys_fields] = dictionary.system_tables();
        let is_changing = |row: &Row| transactions.is_unfinished(row.trx_id());
        let mut redefined = transactions.renamed.clone();
        each_row(pool, sys_tables, |row| {
            if is_changing(row) {
                redefined.insert(TableRow::new(row).id);
            }
        })?;
        each_row(pool, sys_columns, |row| {
            if is_changing(row) {
                redefined.insert(TableId(row.get(PARENT_ID).integer()));
            }
        })?;
        let mut changing_indexes = BTreeSet::new();
        each_row(pool, sys_fields, |row| {
            if is_changing(row) {
                changing_indexes.insert(IndexId(row.get(PARENT_ID).integer()));
            }
        })?;
        let mut indexes = Vec::new();
        let mut building = BTreeSet::new();
        each_row(pool, sys_indexes, |row| {
            let index = IndexRow::new(row);
            if index.is_being_built() {
                // The rest of the table does not depend on it.
                building.insert(index.table);
            } else if is_changing(row) || changing_indexes.contains(&index.id) {
                redefined.insert(index.table);
            }
            indexes.push(index);
        })?;

        let tables = dictionary.all_tables()?;
        let mut unsettled: BTreeMap<_, _> = redefined.into_iter().map(|id| (id, REDEFINED)).collect();
        unsettled
            .extend(transactions.loading.iter().map(|id| (*id, "an active transaction is bulk-loading it")));
        for row in &tables {
            if row.is_discarded {
                unsettled.insert(row.id, "its tablespace is discarded");
            } else if TableName::new(&row.name).is_ok_and(|name| name.is_intermediate()) {
                unsettled.insert(row.id, "it is the work table of a DDL statement");
            }
        }
        for row in &tables {
            if fulltext_parent(row).is_some_and(|id| building.contains(&id) || unsettled.contains_key(&id)) {
                unsettled.insert(row.id, "it holds a FULLTEXT index that may be under construction");
            }
        }
        let needed =
            tables.iter().filter(|row| !unsettled.contains_key(&row.id)).map(|row| row.space).collect();
        let discarded = tables.iter().filter(|row| row.is_discarded).map(|row| row.name.clone()).collect();
        Ok(Self { dictionary: Some(dictionary), tables, unsettled, indexes, needed, discarded })
    }

    /// Opens the file of every table, and then those that the dictionary does not lead to.
    pub(crate) fn open_files(&self, pool: &BufferPool<'_>, findings: &Findings) {
        let spaces = pool.spaces();
        for row in self.tables.iter().filter(|row| row.space != SpaceId::SYSTEM && !row.is_discarded) {
            // A failure is reported when the table is loaded, unless it may lack its file.
            let _ = TableName::new(&row.name).map(|name| TableFiles::of(spaces).open(row.space, &name));
        }
        for file in
            findings.accept(&Owner::default(), TableFiles::of(spaces).examine_all()).unwrap_or_default()
        {
            let name = name_of(file.path());
            if name.as_ref().is_some_and(|name| self.discarded.contains(name)) {
                let path = file.path().display();
                findings.note(format_args!("{path}: not checked, because it has not been imported"));
                continue;
            }
            let opened = name.and_then(|name| {
                TableFiles::of(spaces).open(file.id(), &TableName::new(&name).ok()?).ok()?
            });
            if opened.is_none_or(|space| space.path() != file.path()) {
                let path = file.path().display();
                let id = file.id();
                findings.note(format_args!(
                    "{path}: not checked, because it is not the file in use for tablespace {id}"
                ));
            }
        }
    }

    /// False for a file that waits for an IMPORT, and for one that was created just before the crash and that
    /// nothing needs.
    pub(crate) fn wants_checked(&self, space: &Space, findings: &Findings) -> bool {
        if !self.needed.contains(&space.id())
            && name_of(space.path()).is_some_and(|name| self.discarded.contains(&name))
        {
            return false;
        }
        let is_expected =
            space.flags().is_ok() || !is_table_file(space.path()) || self.needed.contains(&space.id());
        if !is_expected {
            findings
                .note(format_args!("{}: not checked, because it has no header yet", space.path().display()));
        }
        is_expected
    }
}

pub(crate) fn is_table_file(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "ibd")
}

fn each_row(pool: &BufferPool<'_>, table: &Table, mut visit: impl FnMut(&Row)) -> Result<()> {
    let tree = &table.clustered;
    let mut row = Row::default();
    tree.scan(pool, &[], |record| row.load(&tree.layout, record).map(|()| visit(&row)))
}

/// The name that the dictionary would have for the table in this file.
fn name_of(path: &Path) -> Option<Vec<u8>> {
    let schema = path.parent()?.file_name()?;
    let table = path.file_stem()?;
    Some([schema.as_bytes(), b"/", table.as_bytes()].concat())
}

/// The table that one named `FTS_<table id>_...` serves.
fn fulltext_parent(row: &TableRow) -> Option<TableId> {
    let name = row.display_name();
    u64::from_str_radix(name.split_once("/FTS_")?.1.get(..HEX_DIGITS)?, 16).ok().map(TableId)
}
