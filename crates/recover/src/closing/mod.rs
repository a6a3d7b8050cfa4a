//! The closing check: dictionary, files and definitions are held against each other before anything is published.
//!
//! Harm that the run would cause is refused. Harm that was there before becomes a [`Problem`] in the report.

mod aria;
mod corrupted;
mod definitions;
pub(crate) mod identity;
mod orphans;
mod outside;
mod system_files;
mod tables;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use recover_buffer_pool::BufferPool;
use recover_datadir::{TableFiles, Tablespaces};
use recover_dictionary::{Dictionary, TableRow};
use recover_format::{SpaceId, TrxId};
use recover_schema::TableName;
use recover_schema::names::{
    fulltext_parent, is_intermediate, quoted_name, sql_name, visible_name, warn_of_unknown,
};
use recover_trx::{TransactionSystem, torn_change_buffer_root};

use crate::attempt::Attempt;
use crate::catalog::Catalog;
use crate::error::Result;
use crate::imports::AbsentImport;
use crate::{Destination, Problem, Report};

pub(crate) use corrupted::has_corrupted_pages;

struct Closing<'a> {
    attempt: &'a Attempt<'a>,
    spaces: &'a Tablespaces,
    dictionary: Dictionary<'a>,
    catalog: Catalog,
    absent_imports: &'a [AbsentImport],
    /// The names in rows of the dictionary that an unfinished transaction has written.
    changing: BTreeSet<String>,
    problems: Vec<Problem>,
    warnings: Vec<String>,
}

/// Call this once all changed pages are staged. It is the last step that changes the names of files.
pub(crate) fn check(
    attempt: &Attempt<'_>,
    pool: &BufferPool<'_>,
    absent_imports: &[AbsentImport],
    report: &mut Report,
) -> Result<()> {
    let (dictionary, catalog) = (Dictionary::open(pool)?, Catalog::read(pool)?);
    // A server reads all of the dictionary sooner or later.
    for table in dictionary.system_tables() {
        table.clustered.scan(pool, &[], |_| Ok(()))?;
        table.secondary.iter().try_for_each(|index| index.tree.scan(pool, &[], |_| Ok(())))?;
    }
    let unfinished: BTreeSet<_> =
        TransactionSystem::scan(pool)?.unfinished.iter().map(|transaction| transaction.id).collect();
    let changing = catalog.0.iter().filter(|entry| unfinished.contains(&entry.writer));
    let mut closing = Closing {
        attempt,
        spaces: attempt.spaces,
        changing: changing.map(|entry| entry.row.display_name()).collect(),
        dictionary,
        catalog,
        absent_imports,
        problems: Vec::new(),
        warnings: Vec::new(),
    };
    if torn_change_buffer_root(pool).is_some() {
        let file = attempt.settings.locations.system_files.first().cloned().unwrap_or_default();
        let problem = "the root of the change buffer is torn".to_owned();
        let problem = closing.problem(None, &file, problem, "Run recover without --no-rollback".to_owned());
        closing.problems.push(Problem { prevents_start: true, ..problem });
    }
    closing.check_tables()?;
    closing.check_corrupted_pages()?;
    closing.check_skipped();
    if attempt.base.goes_further() {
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

impl Closing<'_> {
    fn is_for_output(&self) -> bool {
        matches!(self.attempt.options.destination, Destination::Directory(_))
    }

    /// A path as the report shows it.
    fn show(&self, path: &Path) -> String {
        path.strip_prefix(&self.attempt.settings.locations.datadir).unwrap_or(path).display().to_string()
    }

    /// `table` is InnoDB's name.
    fn problem(&self, table: Option<&str>, file: &Path, problem: String, remedy: String) -> Problem {
        Problem {
            table: table.map(sql_name),
            file: Some(self.show(file)),
            problem,
            remedy,
            prevents_start: false,
        }
    }

    /// The tables that must have their pages. The server clears the others away, or they were given up.
    fn settled_tables(&self) -> Vec<(&TableRow, TableName)> {
        let mut tables = Vec::new();
        for row in self.catalog.live().filter(|row| !row.is_discarded) {
            let text = row.display_name();
            if let Ok(name) = TableName::new(&row.name)
                && !is_intermediate(&text)
                && !self.changing.contains(&text)
                && (row.space == SpaceId::SYSTEM || !TableFiles::of(self.spaces).skips(&name))
            {
                tables.push((row, name));
            }
        }
        let ids: BTreeSet<_> = tables.iter().map(|(row, _)| row.id).collect();
        tables.retain(|(row, _)| fulltext_parent(&row.display_name()).is_none_or(|id| ids.contains(&id)));
        tables
    }

    fn check_skipped(&mut self) {
        let skipped: Vec<_> = TableFiles::of(self.spaces).skipped().iter().map(ToString::to_string).collect();
        let known = self.catalog.names();
        for typed in &self.attempt.options.skip_tables {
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
