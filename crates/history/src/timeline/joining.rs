//! Joining statements that the archive knows to be one.

use recover_archive::definitions::Versions;
use recover_archive::statements::{Step, Witnessed};
use recover_format::Lsn;
use recover_schema::decode_name;
use recover_schema::names::whole_table;

use super::commit::Verb;
use super::evidence::{Evidence, LONGEST_PAUSE};
use super::statement::{Statement, StatementKind};

/// Statements by the position at which each was begun. One that has become a part of another is `None`.
pub(super) type Slots = Vec<Option<Statement>>;

pub(super) fn merge(slots: &mut Slots, into: usize, from: usize) {
    if let Some(other) = slots[from].take_if(|_| from != into)
        && let Some(statement) = &mut slots[into]
    {
        statement.commits.extend(other.commits);
        statement.commits.sort_by_key(|commit| commit.lsn.end);
        statement.is_unfinished |= other.is_unfinished;
    }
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
        // A rename that the archiver has missed can have given the table the name under which it was then altered.
        Step::Alter(table) if statement.verb() == Some(Verb::Rename) && !statement.lost().any(is_it) => {
            statement.gained().any(|name| is_it(name) && decode_name(name) != *table)
        }
        Step::Alter(_) => statement.whole_tables().iter().any(is_it) || statement.whole_tables().is_empty(),
    }
}

/// Finds the steps of a witnessed statement, last first. Those on other engines' tables have no commits.
pub(super) fn join_witnessed(slots: &mut Slots, witnessed: &Witnessed) {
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
pub(super) fn join_failed_creation(slots: &mut Slots, witnessed: &Witnessed) {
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

pub(super) fn join_schema_drops(slots: &mut Slots, versions: &Versions, evidence: &Evidence<'_>) {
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
