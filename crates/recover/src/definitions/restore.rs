//! Choosing, among the archived versions of each definition file, the one of the LSN reached.
//!
//! The archiver knows only between which two LSNs a file changed, and a statement changes its file just
//! before or just after it commits. So for a table that window gives a few candidates, in order of
//! likelihood, and InnoDB's dictionary has the last word.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use recover_format::Lsn;

use super::frm::{is_of_innodb, is_view, partition_count};
use super::{State, file_of};
use crate::Options;
use crate::archive::definitions::{Version, Versions};
use crate::error::{Cause, Result};

/// A file's content, and up to which LSN the archiver's notes must be taken to have it.
type Candidate = (Option<Vec<u8>>, Lsn);

struct Restorer<'a> {
    state: &'a State<'a>,
    versions: &'a Versions,
    /// For tables whose file was seen only after the LSN reached, when that was.
    cutoffs: BTreeMap<String, Lsn>,
}

/// Returns the tables for which no version fits.
pub(super) fn restore(
    state: &State<'_>,
    versions: &Versions,
    options: &Options,
    warnings: &mut Vec<String>,
) -> Result<Vec<String>> {
    let mut restorer = Restorer { state, versions, cutoffs: BTreeMap::new() };
    let is_touched = |list: &[Version]| {
        list.iter().any(|version| state.start < version.seen && version.seen <= state.reached)
    };
    let touched = versions.files.iter().filter(|(path, list)| has_extension(path, "frm") && is_touched(list));
    let names: BTreeSet<_> =
        touched.map(|(path, _)| stem(path)).chain(state.changed_tables().cloned()).collect();
    let mut stale = Vec::new();
    for name in names {
        if restorer.restore_table(&name)? {
            continue;
        }
        // Between the commits of one statement, or before that of one that is under way.
        if let (Some(next), false) = (state.steps_of(&name).1.first(), options.accept_stale_definitions)
            && let Some((before, after)) = restorer.statement_around(&name, next.after, options.rollback)
        {
            return Err(Cause::InsideDdl { table: name, reached: state.reached, before, after: Some(after) });
        }
        stale.push(name);
    }
    let close_calls = restorer.restore_other_files()?;
    if !close_calls.is_empty() && options.target != crate::Target::End {
        warnings.push(format!("these files changed so close to LSN {} that the order is unknown, and have their later content: {}", state.reached, close_calls.join(", ")));
    }
    Ok(stale)
}

fn has_extension(path: &Path, extension: &str) -> bool {
    path.extension().is_some_and(|found| found == extension)
}

fn stem(path: &Path) -> String {
    path.with_extension("").to_string_lossy().into_owned()
}

impl Restorer<'_> {
    fn versions_of(&self, path: &Path) -> &[Version] {
        self.versions.files.get(path).map_or(&[], Vec::as_slice)
    }

    /// The contents that a table's file can have had at the LSN reached, the likeliest first.
    fn candidates(&self, name: &str, extension: &str) -> Result<Vec<Candidate>> {
        let (state, path) = (self.state, file_of(name, extension));
        let ((done, coming), list) = (state.steps_of(name), self.versions_of(&path));
        let (seen, unseen) = list.split_at(list.partition_point(|version| version.seen <= state.reached));
        let read = |version: &Version| Ok((self.versions.content(version)?, version.seen));
        let last_seen =
            seen.last().map_or_else(|| Ok((state.spaces.read_file(&path)?, state.start)), read)?;
        // The archiver may have been late in seeing what the last statement did.
        let next_commit = coming.first().map_or(Lsn::MAX, |step| step.after);
        let mut candidates = unseen
            .iter()
            .take_while(|version| version.after < next_commit && !done.is_empty())
            .take(16)
            .map(read)
            .collect::<Result<Vec<_>>>()?;
        let is_settled = done.last().is_none_or(|last| {
            last_seen.1 >= last.after
                || (extension == "frm"
                    && done.iter().all(|step| step.is_creation)
                    && last_seen.1 > state.start)
        });
        candidates.insert(if is_settled { 0 } else { candidates.len() }, last_seen);
        Ok(candidates)
    }

    /// False if no version fits.
    fn restore_table(&mut self, name: &str) -> Result<bool> {
        let (state, frm, par) = (self.state, file_of(name, "frm"), file_of(name, "par"));
        let candidates = self.candidates(name, "frm")?;
        let Some(stored) = state.stored(name)? else {
            let current = state.spaces.read_file(&frm)?;
            let seen = self.versions_of(&frm).iter().rfind(|version| version.seen <= state.reached);
            let view = seen
                .map(|version| self.versions.content(version))
                .transpose()?
                .flatten()
                .filter(|bytes| is_view(bytes));
            // The tables of other engines stay as they are in the base.
            if current.is_none_or(|bytes| is_of_innodb(&bytes) || is_view(&bytes)) {
                state.spaces.set_file(&frm, view)?;
                state.spaces.set_file(&par, None)?;
                let removal = candidates.iter().find(|(content, _)| content.is_none());
                self.cutoffs.extend(removal.map(|(_, seen)| (name.to_owned(), *seen)));
            }
            return Ok(true);
        };
        let fitting = candidates
            .into_iter()
            .filter_map(|(content, seen)| Some((stored.distance(content.as_ref()?)?, content, seen)));
        let partitions = self
            .candidates(name, "par")?
            .into_iter()
            .filter_map(|(content, _)| content)
            .find(|bytes| partition_count(bytes) == Some(stored.partitions));
        let Some((_, content, seen)) = fitting
            .min_by_key(|(distance, ..)| *distance)
            .filter(|_| partitions.is_some() || stored.partitions == 0)
        else {
            return Ok(false);
        };
        state.spaces.set_file(&frm, content)?;
        state.spaces.set_file(&par, partitions)?;
        self.cutoffs.insert(name.to_owned(), seen);
        Ok(true)
    }

    /// The LSNs before and after the commits that one version of the table's file goes with, if the LSN
    /// reached lies among them. Without rollback, the dictionary also shows a commit that is yet to come.
    fn statement_around(&self, name: &str, next_commit: Lsn, is_rolled_back: bool) -> Option<(Lsn, Lsn)> {
        let (done, coming) = self.state.steps_of(name);
        let list = self.versions_of(&file_of(name, "frm"));
        let previous = list
            .iter()
            .rfind(|version| version.seen <= self.state.reached)
            .map_or(Lsn(0), |version| version.seen);
        let following =
            list.iter().find(|version| version.seen >= next_commit).map_or(Lsn::MAX, |version| version.seen);
        let first = done.iter().find(|step| step.after > previous).map(|step| step.before);
        let last = coming.iter().rfind(|step| step.after <= following).map_or(next_commit, |step| step.after);
        first.or((!is_rolled_back).then_some(previous.max(self.state.start))).map(|first| (first, last))
    }

    /// Triggers go with their tables, and `db.opt` with the tables of its schema. Returns those that may
    /// have changed only after the LSN reached: a statement need not write any log.
    fn restore_other_files(&self) -> Result<Vec<String>> {
        let (state, mut close_calls) = (self.state, Vec::new());
        for (path, list) in self
            .versions
            .files
            .iter()
            .filter(|(path, _)| !has_extension(path, "frm") && !has_extension(path, "par"))
        {
            let schema = format!("{}/", path.parent().unwrap_or(path).display());
            let in_schema =
                self.cutoffs.range(schema.clone()..).take_while(|(name, _)| name.starts_with(&schema));
            let cutoff = in_schema.map(|(_, seen)| *seen).fold(state.reached, Lsn::max);
            // What a statement changes after the table's file is seen one poll later at most.
            let is_due = |version: &&Version| {
                version.seen <= cutoff || (cutoff > state.reached && version.after < state.reached)
            };
            let due = list.iter().rfind(is_due).filter(|version| version.seen >= state.start);
            let Some(version) = due else { continue };
            let content = self.versions.content(version)?;
            let table_is_gone =
                has_extension(path, "TRG") && state.spaces.read_file(&path.with_extension("frm"))?.is_none();
            let content = content.filter(|_| !table_is_gone);
            if version.seen >= state.reached && content != state.spaces.read_file(path)? {
                close_calls.push(path.display().to_string());
            }
            state.spaces.set_file(path, content)?;
        }
        Ok(close_calls)
    }
}
