//! Choosing, among the archived versions of each definition file, the one of the LSN reached.
//!
//! The archiver knows only between which two LSNs a file changed, and a statement changes its file just
//! before or just after it commits. So for a table that window gives a few candidates, in order of
//! likelihood, and InnoDB's dictionary has the last word.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use recover_archive::definitions::{Version, Versions};
use recover_config::Request;
use recover_format::Lsn;
use recover_history::Moment;
use recover_schema::frm::{is_of_other_engine, is_view, partition_count};
use recover_schema::names::sql_name;

use super::engines;
use super::state::{State, file_of};
use crate::error::{Error, Result};

/// How many versions on either side of the likeliest are tried.
const MOST_CANDIDATES: usize = 16;

/// A file's content, and up to which LSN the archiver's notes must be taken to have it.
type Candidate = (Option<Vec<u8>>, Lsn);

struct Restorer<'a> {
    state: &'a State<'a>,
    versions: &'a Versions,
    moment: &'a Moment<'a>,
    /// For tables whose file was seen only after the LSN reached, when that was.
    cutoffs: BTreeMap<String, Lsn>,
}

/// Returns the tables for which no version fits.
pub(super) fn restore(
    state: &State<'_>,
    versions: &Versions,
    moment: &Moment<'_>,
    request: &Request,
    warnings: &mut Vec<String>,
) -> Result<Vec<String>> {
    let mut restorer = Restorer { state, versions, moment, cutoffs: BTreeMap::new() };
    let is_touched =
        |list: &[Version]| moment.divide(list).0.last().is_some_and(|last| last.seen >= state.start);
    let touched = versions.files.iter().filter(|(path, list)| has_extension(path, "frm") && is_touched(list));
    let names: BTreeSet<_> =
        touched.map(|(path, _)| stem(path)).chain(state.changed_tables().cloned()).collect();
    let mut stale = Vec::new();
    for name in names {
        if restorer.restore_table(&name)? || !request.concerns(&name) {
            continue;
        }
        // Without rollback, the dictionary shows a commit that is yet to come.
        if let Some(next) = state.steps_of(&name).1.first().filter(|_| !request.rollback)
            && !request.accept_stale_definitions
        {
            let before = next.first_lsn.max(state.start);
            let after = Some(next.after).filter(|lsn| *lsn < Lsn::MAX);
            return Err(Error::InsideDdl { table: sql_name(&name), reached: state.reached, before, after });
        }
        stale.push(name);
    }
    restorer.restore_other_files()?;
    restorer.remove_folders();
    let close_calls = restorer.close_calls();
    if !close_calls.is_empty() {
        warnings.push(format!(
            "these files changed so close to LSN {} that the order is unknown; check that they are as you want them: {}",
            state.reached,
            close_calls.join(", ")
        ));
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
    /// The contents that a table's file can have had at the LSN reached, the likeliest first.
    fn candidates(&self, name: &str, extension: &str) -> Result<Vec<Candidate>> {
        let state = self.state;
        let path = file_of(name, extension);
        let ((done, coming), (seen, unseen)) =
            (state.steps_of(name), self.moment.divide(self.versions.of(&path)));
        let read = |version: &Version| Ok((self.versions.content(version)?, version.seen));
        let newer_than_base = seen.iter().rev().take_while(|version| version.seen >= state.start);
        // The next statement may have changed the file before it committed anything.
        let count = if coming.is_empty() { 1 } else { MOST_CANDIDATES };
        let mut earlier = newer_than_base.take(count).map(read).collect::<Result<Vec<_>>>()?;
        if earlier.len() < count {
            earlier.push((state.spaces.files().read(&path)?, state.start));
        }
        // The archiver may have been late in seeing what the last statement did.
        let next_commit = coming.first().map_or(Lsn::MAX, |step| step.after);
        let late = unseen.iter().take_while(|version| version.after < next_commit && !done.is_empty());
        let late = late.take(MOST_CANDIDATES).map(read).collect::<Result<Vec<_>>>()?;
        let current = earlier.first().map(|(content, seen)| (content.is_some(), *seen));
        let is_settled = self.is_settled(name, current.unwrap_or((false, state.start)), unseen.first());
        let (likeliest, rest) = earlier.split_at(usize::from(is_settled).min(earlier.len()));
        Ok([likeliest, &late, rest].concat())
    }

    /// Whether the last statement on a table is done with its file by the version seen at `seen`, so that `next` is
    /// the work of a later one. That may be an `ALTER TABLE` which the log has nothing of.
    fn is_settled(&self, name: &str, (has_content, seen): (bool, Lsn), next: Option<&Version>) -> bool {
        let (done, coming) = self.state.steps_of(name);
        let (Some((last, earlier)), Some(next)) = (done.split_last(), next) else { return true };
        if seen >= last.after || next.after > last.over {
            return true;
        }
        let previous_end = earlier.last().map_or(self.state.start, |previous| previous.after);
        let is_next_later =
            next.after > last.after || coming.first().is_some_and(|step| next.seen > step.first_lsn);
        if last.is_definition_first {
            // Its file can be there even before its transaction begins.
            next.after >= last.after
                || seen >= previous_end.max(last.first_lsn)
                || (has_content && is_next_later && seen > previous_end)
        } else {
            // A statement of several commits can change the file before its last.
            has_content && is_next_later && seen > last.first_lsn
        }
    }

    /// The archiver can miss a version that lasts only milliseconds. Then the one that it saw at `seen` may be
    /// the work of a statement after the target, and differ in what the dictionary does not show.
    fn may_be_of_a_later_statement(&self, name: &str, seen: Lsn) -> bool {
        let coming = self.state.steps_of(name).1;
        let later_versions =
            self.versions.of(&file_of(name, "frm")).iter().filter(|version| version.seen > seen);
        coming.first().is_some_and(|next| next.after <= seen)
            && later_versions.count() < coming.iter().filter(|step| step.after < Lsn::MAX).count()
    }

    /// False if no version fits.
    fn restore_table(&mut self, name: &str) -> Result<bool> {
        let state = self.state;
        let frm = file_of(name, "frm");
        let par = file_of(name, "par");
        let candidates = self.candidates(name, "frm")?;
        let Some(stored) = state.stored(name)? else {
            let current = state.spaces.files().read(&frm)?;
            let seen = self.moment.divide(self.versions.of(&frm)).0.last();
            let view = seen
                .map(|version| self.versions.content(version))
                .transpose()?
                .flatten()
                .filter(|bytes| is_view(bytes));
            // The tables of other engines stay as they are in the base.
            if !current.is_some_and(|bytes| is_of_other_engine(&bytes)) {
                state.spaces.files().set(&frm, view)?;
                state.spaces.files().set(&par, None)?;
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
        let Some((distance, content, seen)) = fitting
            .min_by_key(|(distance, ..)| *distance)
            .filter(|_| partitions.is_some() || stored.partitions == 0)
        else {
            return Ok(false);
        };
        let is_changed = !state.steps_of(name).0.is_empty();
        if is_changed && (distance.columns > 0 || self.may_be_of_a_later_statement(name, seen)) {
            return Ok(false);
        }
        if state.spaces.files().read_start(&frm, 64)?.is_some_and(|(_, start)| is_of_other_engine(&start)) {
            engines::remove_files(state, name)?;
        }
        state.spaces.files().set(&frm, content)?;
        state.spaces.files().set(&par, partitions)?;
        self.cutoffs.insert(name.to_owned(), seen);
        Ok(true)
    }

    /// Triggers go with their tables, and `db.opt` with the tables of its schema.
    fn restore_other_files(&self) -> Result<()> {
        let state = self.state;
        for (path, list) in &self.versions.files {
            if has_extension(path, "frm") || has_extension(path, "par") {
                continue;
            }
            let schema = format!("{}/", path.parent().unwrap_or(path).display());
            let in_schema =
                self.cutoffs.range(schema.clone()..).take_while(|(name, _)| name.starts_with(&schema));
            let cutoff = in_schema.map(|(_, seen)| *seen).max().unwrap_or_default();
            let (seen, unseen) = self.moment.divide(list);
            // What a statement changes after the table's file is seen one poll later at most.
            let is_of_last_statement = |version: &&Version| {
                cutoff >= state.reached && !path.ends_with("db.opt") && version.after < state.reached
            };
            let due = unseen.iter().take_while(is_of_last_statement).last().or(seen.last());
            let Some(version) = due.filter(|version| version.seen >= state.start) else { continue };
            let table_is_gone = has_extension(path, "TRG")
                && state.spaces.files().read_start(&path.with_extension("frm"), 0)?.is_none();
            state.spaces.files().set(path, self.versions.content(version)?.filter(|_| !table_is_gone))?;
        }
        Ok(())
    }

    /// A folder goes only if it is empty, so one that is removed a little after the LSN reached keeps its tables.
    fn remove_folders(&self) {
        let State { start, reached, spaces, .. } = *self.state;
        for removal in &self.versions.removed_folders {
            if removal.seen >= start && (removal.seen <= reached || removal.after < reached) {
                spaces.files().remove_folder(&removal.path);
            }
        }
    }

    /// The files that no commit places, and that may have changed on either side of the target.
    fn close_calls(&self) -> Vec<String> {
        let mut paths = Vec::new();
        for (path, list) in &self.versions.files {
            let name = stem(path);
            let steps = self.state.steps.get(&name).map_or(&[][..], Vec::as_slice);
            let is_placed = |version: &Version| {
                steps.iter().any(|step| version.after <= step.after && step.first_lsn <= version.seen)
            };
            if list.iter().any(|version| self.moment.is_close_call(version, list) && !is_placed(version)) {
                paths.push(recover_schema::decode_name(&path.to_string_lossy()));
            }
        }
        paths
    }
}
