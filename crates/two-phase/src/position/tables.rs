//! Pairing the DDL statements of the binary log with their commits in InnoDB.
//!
//! Nothing links the two. But the statements on one table come in the same order in both, and the transactions in
//! between, which both have, divide them into short runs. Within a run they are paired by counting.

use std::collections::BTreeMap;

use recover_binlog::{Content, Place};
use recover_format::Lsn;

use super::effects::TableEffects;
use super::reading::Entry;

/// Stands for any number of commits, and cannot overflow in a sum.
const MANY: usize = 1 << 20;
/// So many transactions may pass a statement between its place in the binary log and its last commit.
const MOST_PASSING: u64 = 1024;

/// What InnoDB shows of one statement on one table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Trace {
    Reached,
    Later,
    /// Nothing: the statement left InnoDB alone, or lies beyond the redo log.
    Silent,
    Unclear,
}

#[derive(Clone, Copy)]
struct Mention {
    entry: usize,
    fewest: usize,
    most: usize,
}

/// How much of the binary log the redo log spans.
pub(super) struct Span {
    pub reached: Lsn,
    /// The LSN of the last commit with a position up to there.
    pub anchor: Lsn,
    /// Statements up to here may be older than the redo log.
    pub opens: Place,
    /// Statements after this may be newer.
    pub covered: Place,
}

pub(super) struct Pairing {
    /// For each entry, the tables that it names.
    pub traces: Vec<Vec<(String, Trace)>>,
    /// Some change since the anchor has no statement.
    pub has_unexplained: bool,
}

pub(super) fn pair(entries: &[Entry], tables: &BTreeMap<String, TableEffects>, span: &Span) -> Pairing {
    let mut mentions = BTreeMap::<&str, Vec<Mention>>::new();
    for (entry, Entry { group, .. }) in entries.iter().enumerate() {
        let Content::Statement(statement) = &group.content else { continue };
        for table in &statement.tables {
            let mention = Mention { entry, fewest: table.fewest_commits, most: table.most_commits };
            mentions.entry(&table.name).or_default().push(mention);
        }
        if let Some(schema) = statement.dropped_schema.as_ref().map(|schema| format!("{schema}/")) {
            for name in tables
                .range(schema.clone()..)
                .map(|(name, _)| name)
                .take_while(|name| name.starts_with(&schema))
            {
                mentions.entry(name).or_default().push(Mention { entry, fewest: 0, most: 1 });
            }
        }
    }
    let mut pairing = Pairing { traces: vec![Vec::new(); entries.len()], has_unexplained: false };
    let nothing = TableEffects::default();
    let mut offered = BTreeMap::new();
    for (name, mut mentions) in mentions {
        let table = tables.get(name).unwrap_or(&nothing);
        if table.has_parts {
            for mention in mentions.iter_mut() {
                mention.most = MANY;
            }
        }
        let count = |lsn: Lsn| table.effects.partition_point(|effect| effect.lsn <= lsn);
        let mut start = 0;
        let mut end = 0;
        let mut late_run = None::<u64>;
        for run in mentions.chunk_by_mut(|left, right| entries[left.entry].run == entries[right.entry].run) {
            let may_switch = |mention: &Mention| matches!(&entries[mention.entry].group.content, Content::Statement(statement) if statement.may_switch_engine);
            if run.iter().any(may_switch) {
                for mention in run.iter_mut() {
                    mention.fewest = 0;
                }
            }
            let first = &entries[run[0].entry].group;
            let last = &entries[run[run.len() - 1].entry].group;
            let previous_end = end;
            end = table.effects.partition_point(|effect| effect.after < last.end).max(start);
            // Commits from before the anchor then belong to the earlier statement, if this run has its own.
            if late_run.is_some() && count(span.anchor) < end {
                start = start.max(count(span.anchor));
            }
            let commits = Commits {
                all: end - start,
                reached: count(span.reached).clamp(start, end) - start,
                old: count(span.anchor).clamp(start, end) - start,
                may_lack_first: first.start <= span.opens,
                may_lack_last: last.end > span.covered,
            };
            let number = entries[run[0].entry].run;
            // All that is reached is left over from the previous run, whose statements may have committed more often.
            let has_only_leftovers = start < previous_end && count(span.reached) <= previous_end;
            let may_be_earlier = (has_only_leftovers
                || late_run.is_some_and(|late| number - late < MOST_PASSING))
                && (commits.reached < commits.all || commits.may_lack_last);
            let is_late = |mention: &Mention| matches!(&entries[mention.entry].group.content, Content::Statement(statement) if statement.may_commit_late);
            late_run = if run.iter().any(is_late) { Some(number) } else { None };
            for (mention, trace) in run.iter().zip(commits.traces(run)) {
                let trace = if may_be_earlier && trace == Trace::Reached { Trace::Unclear } else { trace };
                pairing.traces[mention.entry].push((name.to_owned(), trace));
            }
            // A commit that is left over may be that of the next run's first statement, but of none after that.
            start =
                (start + run.iter().map(|mention| mention.most).sum::<usize>()).min(end).max(previous_end);
        }
        offered.insert(name, end);
    }
    for (name, table) in tables {
        let mut rest = table.effects.iter().skip(offered.get(name.as_str()).copied().unwrap_or(0));
        pairing.has_unexplained |= rest.any(|effect| span.anchor < effect.lsn && effect.lsn <= span.reached);
    }
    pairing
}

/// The commits that may be those of one run of statements.
struct Commits {
    all: usize,
    /// How many of them come before the LSN reached, and how many even before the anchor.
    reached: usize,
    old: usize,
    may_lack_first: bool,
    may_lack_last: bool,
}

impl Commits {
    fn traces(&self, run: &[Mention]) -> Vec<Trace> {
        let Self { all, reached, .. } = *self;
        let (fewest, most) =
            run.iter().fold((0, 0), |(fewest, most), next| (fewest + next.fewest, most + next.most));
        let mut fewest_before = 0;
        let mut most_before = 0;
        let mut traces = Vec::new();
        for mention in run {
            // How many commits belong to the statements before this one, counted from either end of the run.
            let low_from_start = if self.may_lack_first { 0 } else { fewest_before };
            let high_from_start = most_before;
            let low_from_end = all.saturating_sub(most - most_before);
            let high_from_end =
                if self.may_lack_last { all } else { all.saturating_sub(fewest - fewest_before) };
            let (low, mut high) = match all > most {
                true => (high_from_start, low_from_end),
                false => (low_from_start.max(low_from_end), high_from_start.min(high_from_end)),
            };
            if self.may_lack_last {
                // Commits from before the anchor may be those of statements that failed or were not logged.
                high = high.max(self.old + fewest_before);
            }
            let must_commit = (all >= most && mention.most > 0)
                || (mention.fewest > 0 && (low > 0 || !self.may_lack_first));
            let is_short = all < fewest && !self.may_lack_first && !self.may_lack_last;
            let is_unclaimed = mention.most > 0 && all > reached + fewest - fewest_before;
            traces.push(if all == 0 {
                Trace::Silent
            } else if is_short && reached > 0 {
                // Some are on a table of another engine that had the same name.
                Trace::Unclear
            } else if high < reached && low + mention.fewest > reached && !self.may_lack_first {
                Trace::Unclear
            } else if high < reached {
                Trace::Reached
            } else if low > reached || (low == reached && must_commit) {
                Trace::Later
            } else if low == reached && all > reached && (mention.most == MANY || is_unclaimed) {
                // Those to come may be its own. On partitions a statement may commit any number of times.
                Trace::Unclear
            } else if low == reached && !self.may_lack_first {
                Trace::Silent
            } else {
                Trace::Unclear
            });
            (fewest_before, most_before) = (fewest_before + mention.fewest, most_before + mention.most);
        }
        traces
    }
}
