//! Whether each table in the dictionary has definition files that a server can open it with.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use rayon::prelude::*;
use recover_dictionary::TableRow;
use recover_replay::describes_columns;
use recover_schema::frm;
use recover_schema::names::{quoted_name, visible_name, whole_table};

use crate::closing::Closing;
use crate::error::Result;

const MISSING: &str = "is missing";

impl Closing<'_> {
    pub(crate) fn check_definitions(&mut self) -> Result<()> {
        let mut tables = BTreeMap::<_, Vec<_>>::new();
        for (row, _) in self.settled_tables() {
            if let Some(name) = visible_name(&row.name) {
                tables.entry(name).or_default().push(row.clone());
            }
        }
        let pending = self.pending_statements();
        tables.retain(|name, _| {
            let is_changing = self.changing.iter().any(|changing| whole_table(changing) == name);
            !is_changing && !pending.covers(name)
        });
        let found: Vec<_> =
            tables.par_iter().map(|(name, rows)| (name, self.find_harm(name, rows))).collect();
        let listed: Vec<_> = self.problems.iter().filter_map(|problem| problem.table.clone()).collect();
        for (name, harm) in found {
            let Some((file, harm)) = harm? else { continue };
            let is_left_out = self.base.is_partial() && harm == MISSING;
            if let Some(problem) =
                self.check_half_defined(name, &file, &format!("{} {harm}", self.show(&file)))?
            {
                self.problems.push(problem);
                continue;
            }
            // Files from the other side of DDL in the log have been refused, or accepted with a warning.
            if !is_left_out && self.base.timeline()?.names().contains(name) {
                continue;
            }
            let remedy = format!(
                "Put that file back from a backup, or from an empty table of the same definition; or give the table up \
                 with DROP TABLE {} on the server",
                quoted_name(name)
            );
            let problem = if is_left_out {
                self.left_out(&tables[name][0], file)
            } else {
                self.problem(Some(name), &file, format!("{} {harm}", self.show(&file)), remedy)
            };
            if problem.table.as_ref().is_none_or(|table| !listed.contains(table)) {
                self.problems.push(problem);
            }
        }
        Ok(())
    }

    /// `rows` are the table's, or those of its partitions.
    fn find_harm(&self, name: &str, rows: &[TableRow]) -> Result<Option<(PathBuf, &'static str)>> {
        let [frm_file, par_file] =
            ["frm", "par"].map(|extension| Path::new(name).with_added_extension(extension));
        let Some(bytes) = self.spaces.files().read(&frm_file)? else { return Ok(Some((frm_file, MISSING))) };
        if let Some(harm) = frm::harm(bytes.len() as u64, &bytes) {
            return Ok(Some((frm_file, harm)));
        }
        if !describes_columns(&self.dictionary, rows, &bytes)? {
            return Ok(Some((frm_file, "describes other columns than InnoDB has")));
        }
        let is_partition = |row: &&TableRow| row.display_name().to_uppercase().contains("#P#");
        if !rows.iter().any(|row| is_partition(&row)) || !frm::is_partitioned(&bytes) {
            return Ok(None);
        }
        // Discarded and skipped partitions count too.
        let all =
            self.catalog.live().filter(|row| row.name.starts_with(name.as_bytes())).filter(is_partition);
        let count = all.filter(|row| visible_name(&row.name).as_deref() == Some(name)).count();
        Ok(match self.spaces.files().read(&par_file)? {
            None => Some((par_file, MISSING)),
            Some(bytes) if frm::partition_count(&bytes) != Some(count) => {
                Some((par_file, "describes other partitions than InnoDB has"))
            }
            Some(_) => None,
        })
    }
}
