//! Whether each table has its file: with the right id, a valid page 0, its full length, and nothing from the future.

use std::path::PathBuf;

use rayon::prelude::*;
use recover_datadir::{Space, TableFiles};
use recover_dictionary::TableRow;
use recover_format::{PageNumber, SpaceId};
use recover_log::FileOperation;
use recover_report::Problem;
use recover_schema::TableName;
use recover_schema::names::{fulltext_parent, is_intermediate, quoted_name, sql_name};
use recover_tablespace::{Problem as FileProblem, StoredPage};

use crate::closing::Closing;
use crate::error::Result;

impl Closing<'_> {
    pub(crate) fn check_tables(&mut self) -> Result<()> {
        let tables = self.settled_tables();
        for (row, name) in tables.iter().filter(|(row, _)| row.is_remote) {
            if !self.spaces.is_dropped(row.space) {
                TableFiles::of(self.spaces).find_remote(row.space, name)?;
            }
        }
        // Collected in full, so that the refusal is the same on any number of threads.
        let found: Vec<_> = tables.par_iter().map(|(row, name)| self.check_table(row, name)).collect();
        let problems = found.into_iter().filter_map(Result::transpose).collect::<Result<Vec<_>>>()?;
        for id in self.spaces.fixed_spaces() {
            self.check_outside(&*self.spaces.space(id)?)?;
        }
        self.problems.extend(problems);
        Ok(())
    }

    fn check_table(&self, row: &TableRow, name: &TableName) -> Result<Option<Problem>> {
        if let Some(problem) = self.check_half_dropped(row, name)? {
            return Ok(Some(problem));
        }
        if self.spaces.is_dropped(row.space) {
            return self.explain_void(row, name).map(Some);
        }
        let examined = match row.space {
            SpaceId::SYSTEM => self.spaces.space(row.space),
            id => TableFiles::of(self.spaces).examine(id, name),
        };
        let (file, harm) = match examined {
            Ok(space) => match self.check_file(row, &space)? {
                Some(harm) => (space.path().to_owned(), harm),
                None => return Ok(None),
            },
            Err(error) => match *error.0 {
                FileProblem::Missing { path, .. } if self.base.is_partial() => {
                    return Ok(Some(self.left_out(row, path)));
                }
                FileProblem::Missing { path, is_remote: true, .. } => {
                    return Ok(Some(self.unlinked(row, path)));
                }
                FileProblem::Missing { path, .. } => (path, "is missing".to_owned()),
                FileProblem::BadHeader { path, problem } => (path, format!("has no valid header: {problem}")),
                FileProblem::OtherSpace { path, found, .. } => {
                    let harm = format!("is tablespace {found}, and the dictionary expects {}", row.space);
                    self.refuse_if_outside(&path, &harm)?;
                    (path, harm)
                }
                _ => return Err(error.into()),
            },
        };
        let problem = format!("{} {harm}", self.show(&file));
        let table = row.display_name();
        let parent = fulltext_parent(&table).and_then(|id| self.catalog.live().find(|row| row.id == id));
        if let Some(parent) = parent.map(TableRow::display_name) {
            let remedy = format!(
                "That is a part of a FULLTEXT index, and the rows are sound. Put the right file in its place; or run \
                 ALTER TABLE {} FORCE on the server",
                quoted_name(&parent)
            );
            return Ok(Some(self.problem(Some(&parent), &file, problem, remedy)));
        }
        let remedy = format!(
            "Put the right file in its place; or run DROP TABLE {} on the server, and load the table from a backup",
            quoted_name(&table)
        );
        Ok(Some(self.problem(Some(&table), &file, problem, remedy)))
    }

    /// What is wrong with a file that has a valid page 0.
    fn check_file(&self, row: &TableRow, space: &Space) -> Result<Option<String>> {
        let mut pages = vec![PageNumber(0)];
        if row.space != SpaceId::SYSTEM {
            self.check_outside(space)?;
            // A file that the run has opened gets its full length, and lacks nothing by then.
            let length = space.pages_on_disk()?;
            let size = space.size();
            if length < size && self.spaces.space(row.space).is_err() {
                return Ok(Some(format!("is cut short: it has {length} of its {size} pages")));
            }
        }
        let indexes = self.dictionary.indexes(row.id)?;
        pages.extend(indexes.iter().filter(|index| index.is_maintained()).filter_map(|index| index.root));
        let end = self.base.page_lsn();
        for number in pages.into_iter().filter(|number| !space.is_staged(*number)) {
            let mut state = StoredPage::Blank;
            space.walk(number.0..number.0.saturating_add(1), |_, found| state = found)?;
            match state {
                StoredPage::Intact(lsn) if lsn <= end => {}
                StoredPage::Intact(lsn) => {
                    return Ok(Some(format!(
                        "is newer than the log: page {number} has LSN {lsn}, and the log ends at LSN {end}"
                    )));
                }
                _ => {
                    return Ok(Some(format!(
                        "is damaged: page {number}, the root of an index, is blank or torn"
                    )));
                }
            }
        }
        Ok(None)
    }

    /// For a table whose changes the run has dropped for want of its file. That is refused, unless a partial
    /// backup was told to leave it out.
    fn explain_void(&self, row: &TableRow, name: &TableName) -> Result<Problem> {
        let base = self.base;
        let table = sql_name(&row.display_name());
        if TableFiles::of(self.spaces).is_excluded(name) {
            return Ok(self.left_out(row, name.file(&self.base.settings.locations.datadir, "ibd")));
        }
        if let Some(import) = self.absent_imports.iter().find(|import| import.space == row.space) {
            return Err(recover_replay::Error::Import { table, before: import.before }.into());
        }
        let mut events = base.survey().files.iter().filter(|event| event.space == row.space);
        let end_of_work = events.clone().find(|event| {
            matches!(event.operation, FileOperation::Rename { .. })
                && is_intermediate(&String::from_utf8_lossy(&event.path))
        });
        if let Some(event) = end_of_work.filter(|event| event.lsn > base.own_end && base.is_backup()) {
            let before = self.base.timeline()?.safe_before(base.own_end, event.lsn);
            return Err(recover_replay::Error::RebuiltDuringBackup { table, before }.into());
        }
        if base.is_partial() {
            return Ok(self.left_out(row, name.file(&self.base.settings.locations.datadir, "ibd")));
        }
        // Only `DISCARD TABLESPACE` deletes the file of a table that goes on to exist.
        if let Some(deletion) = events.rfind(|event| event.operation == FileOperation::Delete) {
            let problem = self.check_half_discarded(row, name, deletion.lsn)?;
            return problem.ok_or_else(|| recover_replay::Error::Import { table, before: None }.into());
        }
        Err(recover_tablespace::Error::from(TableFiles::of(self.spaces).why_missing(row.space, name)).into())
    }

    pub(crate) fn left_out(&self, row: &TableRow, file: PathBuf) -> Problem {
        let table = row.display_name();
        let remedy = format!(
            "If that was intended, DROP TABLE {} on the server makes InnoDB forget it",
            quoted_name(&table)
        );
        self.problem(Some(&table), &file, "the partial backup has left it out".to_owned(), remedy)
    }

    fn unlinked(&self, row: &TableRow, file: PathBuf) -> Problem {
        let problem = format!("its link leads to {}, which is missing", file.display());
        let remedy = "The link is kept. Mount that folder, or put the file back".to_owned();
        self.problem(Some(&row.display_name()), &file, problem, remedy)
    }
}
