//! Whether the dictionary knows each InnoDB `.frm` and `.ibd` file.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use recover_datadir::TableFiles;
use recover_replay::fits_dictionary;
use recover_schema::ddl_log::DdlLog;
use recover_schema::names::{
    fulltext_parent, is_intermediate, quoted_name, sql_name, visible_name, whole_table,
};
use recover_schema::{decode_name, frm};

use crate::closing::Closing;
use crate::error::Result;

impl Closing<'_> {
    pub(crate) fn check_orphans(&mut self) -> Result<()> {
        let mut orphans = self.find_orphans()?;
        let pending = self.pending_statements();
        orphans.retain(|name, _| !pending.covers(name));
        if orphans.is_empty() {
            return Ok(());
        }
        let base = self.base;
        let timeline = self.base.timeline()?;
        let in_log = timeline.names();
        for (name, files) in orphans {
            let shown: Vec<_> = files.iter().map(|file| self.show(file)).collect();
            let problem = format!("InnoDB's dictionary does not know {}", shown.join(" and "));
            if let Some(problem) = self.check_half_defined(&name, &files[0], &problem)? {
                self.problems.push(problem);
                continue;
            }
            if in_log.contains(&name) {
                // The files are from the other side of that DDL, which a run with a target has dealt with.
                if base.survey().reached == base.own_end {
                    self.warnings.push(format!("{problem}; the log has DDL for {}", sql_name(&name)));
                }
                continue;
            }
            self.refuse_if_outside(&files[0], "belongs to no table of the source")?;
            let remedy = format!(
                "If ibdata1 was replaced or made anew, put the old one back, with its ib_logfile0. Otherwise move \
                 the files away; the rows of an .ibd file come back with CREATE TABLE {0} and ALTER TABLE {0} \
                 DISCARD and IMPORT TABLESPACE",
                quoted_name(&name)
            );
            self.problems.push(self.problem(Some(&name), &files[0], problem, remedy));
        }
        Ok(())
    }

    /// The files without a table, by the table that they would belong to.
    fn find_orphans(&mut self) -> Result<BTreeMap<String, Vec<PathBuf>>> {
        let mut orphans = BTreeMap::<_, Vec<_>>::new();
        let names = self.catalog.names();
        let skipped = TableFiles::of(self.spaces).skipped();
        let logged: BTreeSet<_> = self.base.survey().files.iter().map(|event| event.space).collect();
        let is_skipped = |row: &&recover_replay::Entry| {
            skipped.iter().any(|name| name.to_string() == row.row.display_name())
        };
        let given_up: BTreeSet<_> =
            self.catalog.0.iter().filter(is_skipped).map(|entry| entry.row.space).collect();
        let live: BTreeSet<_> = self.catalog.live().map(|row| row.space).collect();
        for (name, path) in self.spaces.files().list("ibd")? {
            let name = name.to_string();
            if names.contains(&name) || is_intermediate(&name) {
                continue;
            }
            match TableFiles::of(self.spaces).identify(&path)? {
                // A crash right after its creation leaves such a file, and the server replaces it.
                None => {}
                Some(id) if given_up.contains(&id) || (logged.contains(&id) && !live.contains(&id)) => {}
                Some(_) if fulltext_parent(&name).is_some() => {
                    self.warnings.push(format!("{} is left over from a FULLTEXT index", self.show(&path)));
                }
                Some(_) => orphans.entry(whole_table(&name).to_owned()).or_default().push(path),
            }
        }
        let mut tables = BTreeMap::<_, Vec<_>>::new();
        for row in self.catalog.live() {
            if let Some(name) = visible_name(&row.name) {
                tables.entry(name).or_default().push(row.clone());
            }
        }
        for (name, path) in self.spaces.files().list("frm")? {
            let name = name.to_string();
            let is_changing = self.changing.iter().any(|changing| whole_table(changing) == name);
            if is_intermediate(&name) || is_changing {
                continue;
            }
            if let Some(rows) = tables.get(&name) {
                if self.is_gathered(&path) && !self.has_fitting_definition(rows, &path)? {
                    self.refuse_if_outside(&path, "describes other columns or indexes than the source has")?;
                }
            } else if self
                .spaces
                .files()
                .read_start(&path, 64)?
                .is_some_and(|(_, start)| frm::is_of_innodb(&start))
            {
                orphans.entry(name).or_default().push(path);
            }
        }
        Ok(orphans)
    }

    fn has_fitting_definition(&self, rows: &[recover_dictionary::TableRow], path: &Path) -> Result<bool> {
        let bytes = self.spaces.files().read(path)?.unwrap_or_default();
        Ok(fits_dictionary(&self.dictionary, rows, &bytes)?)
    }

    /// What the server will finish or revert when it starts.
    pub(crate) fn pending_statements(&self) -> Pending {
        let mut pending = Pending::default();
        if self.base.goes_further() {
            return pending;
        }
        let log = DdlLog::read(&self.base.settings.locations.datadir);
        for (_, step) in log.running_steps() {
            for schema in [&step.schema, &step.old_schema] {
                let tables = [&step.table, &step.old_table, &step.extra];
                pending.tables.extend(tables.map(|table| format!("{schema}/{table}")));
            }
            for path in [&step.table, &step.old_table, &step.path] {
                pending.tables.extend(path.strip_prefix("./").map(|name| decode_name(whole_table(name))));
            }
        }
        pending
    }
}

#[derive(Default)]
pub(crate) struct Pending {
    /// As `schema/table`, with the characters that SQL shows.
    tables: BTreeSet<String>,
}

impl Pending {
    pub(crate) fn covers(&self, name: &str) -> bool {
        self.tables.contains(&decode_name(name))
    }
}
