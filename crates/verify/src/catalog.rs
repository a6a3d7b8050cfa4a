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
use crate::undo::Transactions;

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
        let (mut redefined, mut changing_indexes) = (transactions.renamed.clone(), BTreeSet::new());
        let (mut indexes, mut building) = (Vec::new(), BTreeSet::new());
        each_row(pool, sys_tables, |row| redefined.extend(is_changing(row).then(|| TableRow::new(row).id)))?;
        each_row(pool, sys_columns, |row| {
            redefined.extend(is_changing(row).then(|| TableId(row.get(0).integer())))
        })?;
        each_row(pool, sys_fields, |row| {
            changing_indexes.extend(is_changing(row).then(|| IndexId(row.get(0).integer())));
        })?;
        each_row(pool, sys_indexes, |row| {
            let index = IndexRow::new(row);
            let is_building = index.is_being_built();
            building.extend(is_building.then_some(index.table));
            // The rest of the table does not depend on an index that is still being built.
            if !is_building && (is_changing(row) || changing_indexes.contains(&index.id)) {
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
                let (path, id) = (file.path().display(), file.id());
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
        let is_expected = space.flags().is_ok() || !is_table_file(space) || self.needed.contains(&space.id());
        if !is_expected {
            findings
                .note(format_args!("{}: not checked, because it has no header yet", space.path().display()));
        }
        is_expected
    }
}

pub(crate) fn is_table_file(space: &Space) -> bool {
    space.path().extension().is_some_and(|extension| extension == "ibd")
}

fn each_row(pool: &BufferPool<'_>, table: &Table, mut visit: impl FnMut(&Row)) -> Result<()> {
    let (tree, mut row) = (&table.clustered, Row::default());
    tree.scan(pool, &[], |record| row.load(&tree.layout, record).map(|()| visit(&row)))
}

/// The name that the dictionary would have for the table in this file.
fn name_of(path: &Path) -> Option<Vec<u8>> {
    let (schema, table) = (path.parent()?.file_name()?, path.file_stem()?);
    Some([schema.as_bytes(), b"/", table.as_bytes()].concat())
}

/// The table that one named `FTS_<table id>_...` serves.
fn fulltext_parent(row: &TableRow) -> Option<TableId> {
    let name = row.display_name();
    u64::from_str_radix(name.split_once("/FTS_")?.1.get(..16)?, 16).ok().map(TableId)
}
