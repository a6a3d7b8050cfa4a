//! Which commits make one statement. The log does not say, so this goes by four signs:
//!
//! 1. A statement that has work tables or half-built indexes goes on until they are gone.
//! 2. One statement deals with the partitions of a table one right after the other.
//! 3. The archive has [notes](recover_archive::statements) of statements on several tables.
//! 4. `DROP DATABASE` removes `db.opt`, and then the tables.

use std::collections::{BTreeMap, BTreeSet};

use recover_format::IndexId;
use recover_schema::names::{is_intermediate, whole_table};

use super::commit::{Commit, Verb};
use super::evidence::Evidence;
use super::joining::{Slots, join_failed_creation, join_schema_drops, join_witnessed, merge};
use super::statement::Statement;

pub(super) fn group(commits: Vec<Commit>, evidence: &Evidence<'_>) -> Vec<Statement> {
    let mut grouper = Grouper::default();
    for commit in commits {
        grouper.add(commit, evidence);
    }
    for position in grouper.unfinished.keys() {
        if let Some(statement) = &mut grouper.slots[*position] {
            statement.is_unfinished = true;
        }
    }
    let mut slots = grouper.slots;
    for witnessed in &evidence.witnessed {
        join_witnessed(&mut slots, witnessed);
    }
    for witnessed in &evidence.witnessed {
        join_failed_creation(&mut slots, witnessed);
    }
    if let Some(versions) = evidence.versions {
        join_schema_drops(&mut slots, versions, evidence);
    }
    let mut statements: Vec<_> = slots.into_iter().flatten().collect();
    statements.sort_by_key(Statement::before);
    for position in 1..statements.len() {
        let previous = &statements[position - 1];
        let next = &statements[position];
        let may_be_one = match (previous.verb(), next.verb()) {
            (Some(Verb::Drop), Some(Verb::Drop)) | (Some(Verb::Rename), Some(Verb::Rename)) => true,
            (Some(Verb::Drop), Some(Verb::Create)) => previous.whole_tables() == next.whole_tables(),
            _ => false,
        };
        let is_close = next.first_lsn().is_none_or(|lsn| evidence.is_close(previous.end(), lsn));
        if may_be_one && is_close && !next.is_witnessed {
            statements[position].may_continue = Some(statements[position - 1].end());
        }
    }
    statements
}

/// What a statement must still clear away.
#[derive(Default)]
struct Unfinished {
    work_tables: BTreeSet<String>,
    indexes: BTreeSet<IndexId>,
}

/// The names of one statement's work tables end alike: `#sql-alter-5b8c-16`, `#sql-backup-5b8c-16#P#p0`.
fn session_of(work_table: &str) -> Option<&str> {
    Some(whole_table(work_table).split_once("/#sql-")?.1.split_once('-')?.1)
}

#[derive(Default)]
struct Grouper {
    slots: Slots,
    unfinished: BTreeMap<usize, Unfinished>,
    /// The last statement that has named each whole table.
    latest: BTreeMap<String, usize>,
}

impl Grouper {
    fn add(&mut self, commit: Commit, evidence: &Evidence<'_>) {
        let names = commit.names();
        let mut owners = self.unfinished_owners(&commit, &names);
        let latest = names.iter().filter_map(|name| self.latest.get(whole_table(name)).copied()).max();
        if let Some(position) = latest
            && let Some(previous) = &self.slots[position]
            && (self.unfinished.get(&position).is_some_and(|left| !left.work_tables.is_empty())
                || (continues(previous, &commit) && !evidence.separates(previous, &commit)))
        {
            owners.insert(position);
        }
        let mut left = Unfinished::default();
        for other in owners.iter().filter_map(|owner| self.unfinished.remove(owner)) {
            left.work_tables.extend(other.work_tables);
            left.indexes.extend(other.indexes);
        }
        left.work_tables.retain(|name| !commit.lost.contains(name));
        left.work_tables.extend(commit.gained.iter().filter(|name| is_intermediate(name)).cloned());
        for index in commit.indexes() {
            left.indexes.remove(&index);
        }
        left.indexes.extend(commit.begun_indexes());
        let own = self.slots.len();
        self.slots.push(Some(Statement::new(commit)));
        let position = owners.first().copied().unwrap_or(own);
        for other in owners.into_iter().chain([own]) {
            merge(&mut self.slots, position, other);
        }
        let tables =
            names.iter().filter(|name| !name.contains("/#sql")).map(|name| whole_table(name).to_owned());
        self.latest.extend(tables.map(|table| (table, position)));
        if !left.work_tables.is_empty() || !left.indexes.is_empty() {
            self.unfinished.insert(position, left);
        }
    }

    /// The unfinished statements whose work tables or indexes `commit` deals with.
    fn unfinished_owners(&self, commit: &Commit, names: &BTreeSet<String>) -> BTreeSet<usize> {
        let sessions: BTreeSet<_> = names.iter().filter_map(|name| session_of(name)).collect();
        let is_named = |table: &String| {
            names.contains(table) || session_of(table).is_some_and(|it| sessions.contains(it))
        };
        let owners = self.unfinished.iter().filter(|(_, left)| {
            left.work_tables.iter().any(is_named)
                || commit.indexes().any(|index| left.indexes.contains(&index))
        });
        owners.map(|(position, _)| *position).collect()
    }
}

/// Whether `next` does to another part of a table what `previous` has done to some.
fn continues(previous: &Statement, next: &Commit) -> bool {
    let Some(last) = previous.commits.last() else { return false };
    // From 11.2 on, an import can create its table.
    if (last.verb, next.verb) == (Verb::Create, Verb::Import) {
        return true;
    }
    let earlier = last.names();
    let names = next.names();
    let is_part = |name: &String| !name.contains("/#sql") && whole_table(name) != name;
    let wholes = |names: &BTreeSet<String>| -> BTreeSet<String> {
        names.iter().filter(|name| !name.contains("/#sql")).map(|name| whole_table(name).to_owned()).collect()
    };
    last.verb == next.verb
        && last.verb != Verb::Alter
        && earlier.iter().chain(&names).any(is_part)
        && wholes(&earlier) == wholes(&names)
        && previous
            .commits
            .iter()
            .all(|commit| commit.names().iter().all(|name| name.contains("/#sql") || !names.contains(name)))
}
