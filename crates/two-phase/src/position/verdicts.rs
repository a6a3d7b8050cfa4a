//! Whether the result holds each group of the binary log.

use std::collections::{BTreeMap, BTreeSet};

use recover_binlog::{Content, Group, Place, Statement};

use super::evidence::{Evidence, Verdict};
use super::reading::Entry;
use super::tables::Trace;
use super::xa::judge_xa;

/// Whether a group changes rows outside InnoDB. A sequence is InnoDB's, though its writes are not transactional.
pub(super) fn writes_other_engines(group: &Group, innodb_tables: &BTreeSet<String>) -> bool {
    match &group.content {
        Content::Writes(tables) if !tables.is_empty() => {
            tables.iter().any(|name| !innodb_tables.contains(name))
        }
        Content::Writes(_) | Content::Transaction(_) => {
            !group.is_transactional || group.tables.iter().any(|name| !innodb_tables.contains(name))
        }
        _ => false,
    }
}

impl Evidence<'_> {
    /// For what only the directory's own files can hold.
    pub(super) fn of_own_files(&self, group: &Group) -> Verdict {
        if group.end <= self.own.certainly {
            Verdict::Held
        } else if group.end <= self.own.possibly {
            Verdict::Unknown
        } else {
            Verdict::Missing
        }
    }

    pub(super) fn judge(
        &self,
        entries: &[Entry],
        traces: &[Vec<(String, Trace)>],
        limit: Place,
    ) -> Vec<Verdict> {
        let by_files = self.judge_files(entries, limit);
        let by_xa = judge_xa(self, entries);
        let mut verdicts = Vec::new();
        let mut mentions = BTreeMap::<&str, usize>::new();
        let mut totals = BTreeMap::<&str, usize>::new();
        for (_, names) in entries.iter().zip(traces).filter(|(entry, _)| entry.group.end <= limit) {
            for (name, _) in names.iter() {
                *totals.entry(name).or_default() += 1;
            }
        }
        for (index, Entry { group, .. }) in entries.iter().enumerate() {
            let is_own = group.end <= self.own.certainly;
            verdicts.push(match &group.content {
                Content::Transaction(_) if group.end <= self.anchor || (self.holds)(group) => Verdict::Held,
                Content::Transaction(_) => Verdict::Later,
                Content::Writes(_) if writes_other_engines(group, self.innodb_tables) => {
                    self.of_own_files(group)
                }
                Content::Writes(_) => Verdict::Harmless,
                Content::XaPrepare(_) | Content::XaEnd { .. } => {
                    by_xa.get(&index).copied().unwrap_or(Verdict::Held)
                }
                Content::Statement(_) if is_own && self.goes_further => Verdict::Held,
                Content::Statement(statement) => {
                    let mut found: Vec<_> = by_files.get(&index).cloned().unwrap_or_default();
                    let has = |wanted| traces[index].iter().any(|(_, trace)| *trace == wanted);
                    if has(Trace::Reached) || has(Trace::Later) {
                        found.clear();
                    }
                    for (name, trace) in &traces[index] {
                        let count = mentions.entry(name).or_default();
                        *count += 1;
                        let rest = (totals.get(name.as_str()).unwrap_or(&0) + 1).saturating_sub(*count);
                        found.push(self.of_table(group, statement, name, *trace, (*count, rest)));
                    }
                    match combine(&found) {
                        Some(verdict) => verdict,
                        None if statement.is_harmless => Verdict::Harmless,
                        None => self.of_own_files(group),
                    }
                }
            });
        }
        verdicts
    }

    /// Of the statements on that table before the next transaction, `count` end with this one and `rest` start with it.
    fn of_table(
        &self,
        group: &Group,
        statement: &Statement,
        name: &str,
        trace: Trace,
        (count, rest): (usize, usize),
    ) -> Verdict {
        let is_early = group.end <= self.anchor;
        let frm = self.files.state(&format!("{name}.frm"));
        let is_innodb = self.innodb_tables.contains(name);
        // A statement that need not commit may have changed the .frm file alone, and the commit be another's.
        let may_be_in_file =
            statement.tables.iter().any(|table| table.name == name && table.fewest_commits == 0)
                && frm.versions >= count
                && frm.last_seen >= self.trail.last.as_ref().map(|last| last.lsn);
        match trace {
            Trace::Reached => Verdict::Held,
            Trace::Later | Trace::Unclear if is_early => Verdict::Held,
            Trace::Later if may_be_in_file => Verdict::Unordered,
            Trace::Later => Verdict::Later,
            Trace::Unclear if group.end <= self.own.certainly && self.trail.next.is_none() => Verdict::Held,
            Trace::Unclear => Verdict::Unordered,
            Trace::Silent if statement.is_harmless || statement.dropped_schema.is_some() => Verdict::Harmless,
            Trace::Silent if group.end <= self.own.certainly => Verdict::Held,
            // Redo brings it, but no commit shows when.
            Trace::Silent if statement.alters_sequence && is_innodb => {
                if is_early {
                    Verdict::Held
                } else {
                    Verdict::Unordered
                }
            }
            Trace::Silent if self.has_unexplained && !is_early => Verdict::Unknown,
            Trace::Silent if statement.is_drop && !frm.is_in_base && !frm.is_in_result => Verdict::Harmless,
            Trace::Silent if group.start <= self.opens && is_innodb => Verdict::Unordered,
            Trace::Silent if !is_innodb && statement.is_elusive && frm.last_seen.is_some() => {
                Verdict::Unknown
            }
            Trace::Silent if !is_innodb => self.of_own_files(group),
            // It changed only the .frm file, which an archive brings.
            Trace::Silent if !self.goes_further => Verdict::Unordered,
            Trace::Silent if frm.versions >= count || (is_early && frm.last_seen.is_some()) => Verdict::Held,
            Trace::Silent => {
                let is_unchanged = frm
                    .last_seen
                    .is_none_or(|seen| self.trail.last.as_ref().is_some_and(|last| seen < last.lsn));
                if (is_unchanged || frm.later_versions >= rest) && !statement.is_elusive {
                    Verdict::Missing
                } else {
                    Verdict::Unordered
                }
            }
        }
    }

    /// By entry, a verdict for each file that it names. What comes after `limit` is not in the files.
    fn judge_files(&self, entries: &[Entry], limit: Place) -> BTreeMap<usize, Vec<Verdict>> {
        let mut verdicts = BTreeMap::<_, Vec<_>>::new();
        let mut by_file = BTreeMap::<&str, Vec<_>>::new();
        for (index, Entry { group, .. }) in entries.iter().enumerate() {
            let Content::Statement(statement) = &group.content else { continue };
            for file in &statement.files {
                if group.end <= self.own.certainly {
                    verdicts.entry(index).or_default().push(Verdict::Held)
                } else if group.end > limit {
                    verdicts.entry(index).or_default().push(Verdict::Missing)
                } else {
                    by_file.entry(&file.name).or_default().push((index, group, file.exists_after))
                }
            }
        }
        for (name, statements) in by_file {
            let (state, (_, first, exists_after_first)) = (self.files.state(name), statements[0]);
            let may_be_in_base = first.end <= self.own.possibly;
            let before = if may_be_in_base { !exists_after_first } else { state.is_in_base };
            let exists: Vec<_> =
                std::iter::once(before).chain(statements.iter().map(|statement| statement.2)).collect();
            let early = statements.iter().filter(|(_, group, _)| group.end <= self.anchor).count();
            let takes_it = |entry: &&Entry| match &entry.group.content {
                Content::Statement(Statement { dropped_schema: Some(schema), .. }) => {
                    name.split('/').next() == Some(schema) && !name.ends_with("/db.opt")
                }
                Content::Statement(statement) => statement.is_drop && name.ends_with(".trn"),
                _ => false,
            };
            let drops = entries[statements[0].0..]
                .iter()
                .take_while(|entry| entry.group.end <= limit)
                .filter(takes_it)
                .count();
            let done = match state.last_seen.is_none() && !may_be_in_base {
                true => Some((0, 0)),
                false => state.statements_done(&exists, early, drops),
            };
            for (number, (index, group, exists_after)) in statements.into_iter().enumerate() {
                verdicts.entry(index).or_default().push(match done {
                    // The file may have been replaced, which its existence does not show.
                    _ if may_be_in_base
                        && group.end > self.anchor
                        && exists_after
                        && self.may_replace(group) =>
                    {
                        Verdict::Unordered
                    }
                    _ if !exists_after && !exists[number] => Verdict::Harmless,
                    Some((fewest, _)) if number < fewest => Verdict::Held,
                    Some((_, most)) if number >= most => Verdict::Missing,
                    Some(_) => Verdict::Unordered,
                    None => Verdict::Unknown,
                });
            }
        }
        verdicts
    }

    fn may_replace(&self, group: &Group) -> bool {
        matches!(&group.content, Content::Statement(statement) if statement.may_replace)
    }
}

/// For a statement, from its parts.
fn combine(parts: &[Verdict]) -> Option<Verdict> {
    let has = |verdict| parts.contains(&verdict);
    if has(Verdict::Held) && (has(Verdict::Later) || has(Verdict::Missing)) {
        return Some(Verdict::Unknown);
    }
    [Verdict::Unknown, Verdict::Held, Verdict::Later, Verdict::Unordered, Verdict::Missing, Verdict::Harmless]
        .into_iter()
        .find(|verdict| has(*verdict))
}
