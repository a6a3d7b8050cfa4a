//! A binary log in the copy that was copied later than the data, and so has statements that they lack.

use std::collections::BTreeSet;

use recover_binlog::{Content, Statement};

use super::evidence::{Evidence, Verdict};
use super::reading::Entry;
use super::tables::Trace;

impl Evidence<'_> {
    /// Corrects `verdicts`, which take the files to be as new as the binary log, if there is a sign against that.
    /// Returns the first statement that the data visibly lack.
    pub(super) fn allow_for_later_binlog(
        &mut self,
        entries: &[Entry],
        traces: &[Vec<(String, Trace)>],
        verdicts: &mut [Verdict],
    ) -> Option<usize> {
        let is_proven = |index: &usize| {
            let group = &entries[*index].group;
            let is_xa = matches!(group.content, Content::XaPrepare(_) | Content::XaEnd { .. });
            group.end <= self.anchor
                || (self.holds)(group)
                || (is_xa && verdicts[*index] == Verdict::Held)
                || traces[*index].iter().any(|(_, trace)| *trace == Trace::Reached)
        };
        let open = (0..entries.len()).rfind(is_proven).map_or(0, |index| index + 1);
        let absent = self.first_absent(&entries[open..], &traces[open..]).map(|index| open + index);
        if absent.is_none() && !verdicts[open..].contains(&Verdict::Later) {
            return None;
        }
        self.own.certainly = entries[open].group.start;
        for (index, verdict) in verdicts.iter_mut().enumerate().skip(open) {
            if absent.is_some_and(|absent| index >= absent) {
                *verdict = Verdict::Later;
            } else if *verdict == Verdict::Held {
                *verdict = Verdict::Unknown;
            }
        }
        absent
    }

    fn first_absent(&self, entries: &[Entry], traces: &[Vec<(String, Trace)>]) -> Option<usize> {
        // Going backwards: the files and schemas that a later statement may have made or removed.
        let mut settled = BTreeSet::new();
        let mut schemas = BTreeSet::new();
        let mut has_drop = false;
        let mut first = None;
        for (index, Entry { group, .. }) in entries.iter().enumerate().rev() {
            let Content::Statement(statement) = &group.content else { continue };
            let mut is_absent = group.start > self.opens && self.lacks_commit(statement, &traces[index]);
            let mut files: Vec<_> =
                statement.files.iter().map(|file| (file.name.clone(), Some(file.exists_after))).collect();
            if statement.is_create || statement.is_drop || statement.tables.len() > 1 {
                let exists =
                    if statement.is_create || statement.is_drop { Some(statement.is_create) } else { None };
                files.extend(statement.tables.iter().map(|table| (format!("{}.frm", table.name), exists)));
            }
            for (name, exists) in files {
                let may_be_taken = schemas.contains(name.split('/').next().unwrap_or_default())
                    || (has_drop && name.ends_with(".trn"));
                let differs = exists.is_some_and(|exists| exists != self.files.state(&name).is_in_base);
                is_absent |= settled.insert(name) && differs && !may_be_taken;
            }
            schemas.extend(statement.dropped_schema.as_deref());
            has_drop |= statement.is_drop;
            if is_absent {
                first = Some(index);
            }
        }
        first
    }

    /// InnoDB commits such a statement before the server logs it.
    fn lacks_commit(&self, statement: &Statement, traces: &[(String, Trace)]) -> bool {
        let is_silent =
            |name: &String| traces.iter().any(|(other, trace)| other == name && *trace == Trace::Silent);
        !statement.may_switch_engine
            && !statement.may_commit_late
            && statement.tables.iter().any(|table| {
                table.fewest_commits > 0 && self.innodb_tables.contains(&table.name) && is_silent(&table.name)
            })
    }
}
