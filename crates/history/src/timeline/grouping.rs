//! Which commits make one statement. The log does not say, so this goes by four signs:
//!
//! 1. A statement that has work tables or half-built indexes goes on until they are gone.
//! 2. One statement deals with the partitions of a table one right after the other.
//! 3. The archive has [notes](recover_archive::statements) of statements on several tables.
//! 4. `DROP DATABASE` removes `db.opt`, and then the tables.

use std::collections::{BTreeMap, BTreeSet};

use recover_archive::definitions::Versions;
use recover_archive::statements::{Step, Witnessed};
use recover_archive::times::Times;
use recover_format::{IndexId, Lsn, TableId};
use recover_schema::decode_name;
use recover_schema::names::{is_intermediate, whole_table};

use super::commit::{Commit, Verb};
use super::statement::{Statement, StatementKind};

/// In milliseconds. Between two commits a statement does nothing slower than deleting a file.
const LONGEST_PAUSE: i64 = 10_000;
/// Statements that follow each other faster than this can overwrite each other's traces.
const SHORTEST_WITNESSED_PAUSE: i64 = 500;

pub(super) struct Evidence<'a> {
    pub witnessed: Vec<Witnessed>,
    pub times: Times,
    pub versions: Option<&'a Versions>,
    pub first_uses: &'a BTreeMap<TableId, Lsn>,
}

impl Evidence<'_> {
    /// The milliseconds from the end of one statement to the start of `next`, if the archive knows.
    fn pause(&self, previous: &Statement, next: &Commit) -> Option<i64> {
        let time = |lsn| Some(self.times.time_of(lsn)?.as_millisecond());
        Some(time(next.first_lsn? + 1)? - time(previous.end())?)
    }

    /// Whether anything shows that `previous` was over before `next` began.
    fn separates(&self, previous: &Statement, next: &Commit) -> bool {
        let end = previous.end();
        let tables = previous.whole_tables();
        let is_about_it = |step: &Step| tables.iter().any(|table| decode_name(table) == step.table());
        let from = self.witnessed.partition_point(|witnessed| witnessed.seen < end);
        let mut ended = self.witnessed[from..].iter().take_while(|witnessed| witnessed.seen < next.lsn.end);
        let mut ids = previous.commits.iter().flat_map(Commit::tables);
        let is_used_since =
            |id| self.first_uses.get(&id).is_some_and(|lsn| (end..next.lsn.start).contains(lsn));
        ended.any(|witnessed| witnessed.steps.iter().any(is_about_it))
            || next.last_use.is_some_and(|lsn| lsn > end)
            || ids.any(is_used_since)
            || self.pause(previous, next).is_some_and(|pause| pause > LONGEST_PAUSE)
    }
}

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
        let may_be_one = matches!(
            (previous.verb(), next.verb()),
            (Some(Verb::Drop), Some(Verb::Drop)) | (Some(Verb::Rename), Some(Verb::Rename))
        );
        let is_close =
            evidence.pause(previous, &next.commits[0]).is_none_or(|pause| pause < SHORTEST_WITNESSED_PAUSE);
        if may_be_one && is_close && !next.is_witnessed {
            statements[position].may_continue = Some(statements[position - 1].end());
        }
    }
    statements
}

/// Statements by the position at which each was begun. One that has become a part of another is `None`.
type Slots = Vec<Option<Statement>>;

fn merge(slots: &mut Slots, into: usize, from: usize) {
    if let Some(other) = slots[from].take_if(|_| from != into)
        && let Some(statement) = &mut slots[into]
    {
        statement.commits.extend(other.commits);
        statement.commits.sort_by_key(|commit| commit.lsn.end);
        statement.is_unfinished |= other.is_unfinished;
    }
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

fn does(statement: &Statement, step: &Step) -> bool {
    let is_it = |name: &String| decode_name(whole_table(name)) == step.table();
    match step {
        Step::Create(_) => statement.verb() == Some(Verb::Create) && statement.gained().any(is_it),
        Step::Drop(_) => statement.verb() == Some(Verb::Drop) && statement.lost().any(is_it),
        Step::Rename(_) => statement.verb() == Some(Verb::Rename) && statement.lost().any(is_it),
        Step::Build(_) => statement.verb().is_none() && statement.gained().any(is_it),
        // The note of an `ALTER` on partitions can seem to be under way until the server stops.
        Step::Alter(_) if statement.is_witnessed && statement.verb() == Some(Verb::Drop) => false,
        Step::Alter(_) => statement.whole_tables().iter().any(is_it) || statement.whole_tables().is_empty(),
    }
}

/// Finds the steps of a witnessed statement, last first. Those on other engines' tables have no commits.
fn join_witnessed(slots: &mut Slots, witnessed: &Witnessed) {
    let window = witnessed.after + 1..=witnessed.seen;
    let mut candidates = Vec::new();
    for (position, statement) in slots.iter().enumerate() {
        if let Some(statement) = statement.as_ref().filter(|statement| window.contains(&statement.end())) {
            candidates.push((statement.end(), position));
        }
    }
    candidates.sort();
    let mut found = Vec::new();
    for step in witnessed.steps.iter().rev() {
        let is_match =
            |(_, position): &(Lsn, usize)| slots[*position].as_ref().is_some_and(|it| does(it, step));
        if let Some(at) = candidates.iter().rposition(is_match) {
            found.push(candidates[at].1);
            candidates.truncate(at);
        }
    }
    let Some(first) = found.last().copied() else { return };
    let is_joined = found.len() > 1;
    for other in found {
        merge(slots, first, other);
    }
    let Some(statement) = &mut slots[first] else { return };
    statement.is_witnessed = true;
    statement.over = witnessed.seen;
    statement.witnessed_kind = match &witnessed.steps[..] {
        [Step::Drop(_), Step::Create(_)] if is_joined => Some(StatementKind::CreateOrReplaceTable),
        [Step::Alter(_) | Step::Build(_), ..] => Some(StatementKind::AlterTable),
        _ => None,
    };
}

/// A `CREATE TABLE … SELECT` that fails drops its table again before it is over, and makes no note of that.
fn join_failed_creation(slots: &mut Slots, witnessed: &Witnessed) {
    let Some(Step::Create(table)) = witnessed.steps.last() else { return };
    let window = witnessed.after + 1..=witnessed.seen;
    let find = |from: usize, is_wanted: &dyn Fn(&Statement) -> bool| {
        let is_it = |slot: &Option<Statement>| {
            slot.as_ref().is_some_and(|it| window.contains(&it.end()) && is_wanted(it))
        };
        Some(from + slots[from..].iter().position(is_it)?)
    };
    let is_table = |name: &String| decode_name(whole_table(name)) == *table;
    let Some(first) = find(0, &|it| it.is_witnessed && it.gained().any(is_table)) else { return };
    let is_clearing_up = |it: &Statement| {
        !it.is_witnessed && it.commits[0].last_use.is_none() && does(it, &Step::Drop(table.clone()))
    };
    let Some(second) = find(first, &is_clearing_up) else { return };
    merge(slots, first, second);
    if let Some(statement) = &mut slots[first] {
        statement.witnessed_kind.get_or_insert(StatementKind::CreateTable);
    }
}

fn join_schema_drops(slots: &mut Slots, versions: &Versions, evidence: &Evidence<'_>) {
    for (schema, removal, recreation) in versions.schema_drops() {
        let is_in_schema = |name: &String| name.split_once('/').is_some_and(|(found, _)| found == schema);
        let mut first = None::<usize>;
        for position in 0..slots.len() {
            let Some(statement) = &slots[position] else { continue };
            let is_in_window = removal.after < statement.end() && statement.before() < recreation;
            if !is_in_window || !statement.whole_tables().iter().any(is_in_schema) {
                continue;
            }
            let is_drop = statement.verb() == Some(Verb::Drop);
            // What had ended before the file was found missing may be another statement.
            let is_earlier = statement.end() <= removal.seen;
            match first.and_then(|first| slots[first].as_ref()) {
                _ if !is_drop && is_earlier => first = None,
                _ if !is_drop => break,
                Some(previous)
                    if previous.is_witnessed && previous.end() <= removal.seen && statement.is_witnessed =>
                {
                    first = Some(position);
                }
                Some(previous)
                    if evidence
                        .pause(previous, &statement.commits[0])
                        .is_some_and(|it| it > LONGEST_PAUSE) =>
                {
                    break;
                }
                Some(_) => merge(slots, first.unwrap_or(position), position),
                None => first = Some(position),
            }
        }
        if let Some(statement) = first.and_then(|first| slots[first].as_mut()) {
            statement.is_witnessed = true;
            statement.witnessed_kind = Some(StatementKind::DropDatabase);
            statement.dropped_schema = Some((schema.clone(), removal.after));
        }
    }
}
