//! The checks in their order, and those steps that settle the names of files.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use recover_btree::Row;
use recover_buffer_pool::BufferPool;
use recover_datadir::TableFiles;
use recover_dictionary::Dictionary;
use recover_format::{SpaceId, TableId, TrxId};
use recover_history::Base;
use recover_replay::{AbsentImport, Catalog};
use recover_report::{Problem, Report};
use recover_schema::TableName;
use recover_schema::names::{quoted_name, sql_name, visible_name, warn_of_unknown};
use recover_trx::{TransactionSystem, torn_change_buffer_root};

use crate::closing::Closing;
use crate::error::Result;

/// Call this once all changed pages are staged. It is the last step that changes the names of files.
pub fn check(
    base: &Base,
    pool: &BufferPool<'_>,
    absent_imports: &[AbsentImport],
    report: &mut Report,
) -> Result<()> {
    let dictionary = Dictionary::open(pool)?;
    // A server reads all of the dictionary sooner or later.
    for table in dictionary.system_tables() {
        table.clustered.scan(pool, &[], |_| Ok(()))?;
        for index in &table.secondary {
            index.tree.scan(pool, &[], |_| Ok(()))?;
        }
    }
    let (mut closing, unfinished) = begin(base, pool, absent_imports)?;
    if torn_change_buffer_root(pool).is_some() {
        let file = base.settings.locations.system_files.first().cloned().unwrap_or_default();
        let problem = "the root of the change buffer is torn".to_owned();
        let mut problem =
            closing.problem(None, &file, problem, "Run recover without --no-rollback".to_owned());
        problem.prevents_start = true;
        closing.problems.push(problem);
    }
    closing.check_tables()?;
    closing.check_corrupted_pages()?;
    closing.check_skipped();
    if base.goes_further() {
        closing.finish_drops(&unfinished)?;
    }
    closing.settle_links()?;
    closing.check_orphans()?;
    closing.check_definitions()?;
    closing.check_linked_schemas();
    closing.check_system_files()?;
    closing.check_aria()?;
    report.problems.extend(closing.problems);
    report.warnings.extend(closing.warnings);
    Ok(())
}

/// The part of [`check`] that says whether the rows of the tables that are asked for can be read.
pub fn check_readable(
    base: &Base,
    pool: &BufferPool<'_>,
    absent_imports: &[AbsentImport],
) -> Result<Vec<Problem>> {
    let (mut closing, _) = begin(base, pool, absent_imports)?;
    closing.check_tables()?;
    closing.check_corrupted_pages()?;
    Ok(closing.problems)
}

/// Also returns the unfinished transactions.
fn begin<'a>(
    base: &'a Base,
    pool: &'a BufferPool<'a>,
    absent_imports: &'a [AbsentImport],
) -> Result<(Closing<'a>, BTreeSet<TrxId>)> {
    let (dictionary, catalog) = (Dictionary::open(pool)?, Catalog::read(pool)?);
    let unfinished: BTreeSet<_> =
        TransactionSystem::scan(pool)?.unfinished.iter().map(|transaction| transaction.id).collect();
    let changing = find_changing(pool, &dictionary, &catalog, &unfinished)?;
    let (spaces, problems, warnings) = (pool.spaces(), Vec::new(), Vec::new());
    Ok((
        Closing { base, spaces, changing, dictionary, catalog, absent_imports, problems, warnings },
        unfinished,
    ))
}

/// The tables whose rows in the dictionary an unfinished transaction has written.
fn find_changing(
    pool: &BufferPool<'_>,
    dictionary: &Dictionary<'_>,
    catalog: &Catalog,
    unfinished: &BTreeSet<TrxId>,
) -> Result<BTreeSet<String>> {
    /// In the rows of both tables.
    const TABLE_ID: usize = 0;
    if unfinished.is_empty() {
        return Ok(BTreeSet::new());
    }
    let [_, columns, indexes, ..] = dictionary.system_tables();
    let (mut ids, mut row) = (BTreeSet::new(), Row::default());
    for tree in [&columns.clustered, &indexes.clustered] {
        tree.scan(pool, &[], |record| {
            row.load(&tree.layout, record)?;
            if unfinished.contains(&row.trx_id()) {
                ids.insert(TableId(row.get(TABLE_ID).integer()));
            }
            Ok(())
        })?;
    }
    let changing =
        catalog.0.iter().filter(|entry| unfinished.contains(&entry.writer) || ids.contains(&entry.row.id));
    Ok(changing.map(|entry| entry.row.display_name()).collect())
}

impl Closing<'_> {
    fn check_skipped(&mut self) {
        let skipped: Vec<_> = TableFiles::of(self.spaces).skipped().iter().map(ToString::to_string).collect();
        let known = self.catalog.names();
        for typed in &self.base.settings.request.skip_tables {
            if warn_of_unknown("", typed, skipped.iter().map(String::as_str)).is_some() {
                let unknown = warn_of_unknown("--skip-table", typed, known.iter().map(String::as_str));
                self.warnings.push(unknown.unwrap_or_else(|| {
                    format!("--skip-table {typed} names no table with a file of its own, and has no effect")
                }));
            }
        }
    }

    /// The server deletes a table's file just after the drop has committed. Purge would catch up on that, but
    /// the folder of a dropped schema would stay.
    fn finish_drops(&self, unfinished: &BTreeSet<TrxId>) -> Result<()> {
        let (dropped, others): (Vec<_>, Vec<_>) =
            self.catalog.0.iter().partition(|entry| !entry.is_live && !unfinished.contains(&entry.writer));
        let mut kept: BTreeSet<_> = others.iter().map(|entry| entry.row.space).collect();
        kept.insert(SpaceId::SYSTEM);
        for entry in dropped.iter().filter(|entry| !kept.contains(&entry.row.space)) {
            if !self.spaces.is_dropped(entry.row.space)
                && let Ok(name) = TableName::new(&entry.row.name)
            {
                TableFiles::of(self.spaces).delete(entry.row.space, &[name])?;
            }
        }
        Ok(())
    }

    fn settle_links(&mut self) -> Result<()> {
        let mut names = BTreeMap::new();
        for row in self.catalog.live().filter(|row| row.is_remote) {
            names.insert(row.space, TableName::new(&row.name)?);
        }
        for path in TableFiles::of(self.spaces).settle_links(&names)? {
            self.warnings.push(format!(
                "{} is outside the copy, and a server started on the copy would write to it; see --map-data-directory",
                path.display()
            ));
        }
        for name in names.values() {
            let text = name.to_string();
            if visible_name(text.as_bytes()).is_some_and(|visible| visible == text)
                && self.spaces.files().read_start(&Path::new(&text).with_added_extension("ibd"), 0)?.is_some()
            {
                self.warnings.push(format!(
                    "{} was created with DATA DIRECTORY, and its file is now in the data directory. A server can crash \
                     when it rebuilds such a table in place; to prevent that, run ALTER TABLE {} FORCE, ALGORITHM=COPY",
                    sql_name(&text),
                    quoted_name(&text)
                ));
            }
        }
        Ok(())
    }
}
