//! Asking the binary log of this crash, and no other, which prepared transactions have committed.
//!
//! The log knows a transaction by a number that starts again in each server process. So the task is to find
//! the files of the process that the data are from.

use std::collections::{BTreeMap, BTreeSet};

use recover_binlog::{Binlog, Content, Ending, Place, has_usable_coordinator_log, series_of};
use recover_format::page::{BinlogPosition, Xid};
use recover_report::PreparedOutcome;
use recover_trx::TransactionSystem;

use crate::error::{Error, Result};
use crate::position::last_logged_position;
use crate::ruling::{Answer, Cut, Ruling};
use crate::series::{Series, positions};
use crate::surroundings::Surroundings;

/// What decides the transactions that the server prepared on its own behalf.
pub(crate) enum Coordinator {
    All(PreparedOutcome),
    Binlog(Answer),
}

/// What one server process has written.
#[derive(Clone, Default)]
struct Process {
    /// The number of its first file among those read.
    first_file: u32,
    is_closed: bool,
    /// Of the prepared transactions.
    commits: BTreeMap<u64, Place>,
    /// The first transaction after InnoDB's position that is not among them.
    first_other: Option<Place>,
    has_later_transactions: bool,
}

struct Reading {
    processes: Vec<Process>,
    xa_ends: Vec<(Xid, Option<bool>)>,
    ending: Ending,
}

fn read(
    series: &Series,
    first: u32,
    after: Place,
    system: &TransactionSystem,
    wanted: &BTreeSet<u64>,
) -> Result<Reading, recover_binlog::Error> {
    let prepared = system.unfinished.iter().filter_map(|transaction| transaction.xid.clone());
    let mut found = BTreeMap::<u32, Process>::new();
    let mut xa_ends = prepared.map(|xid| (xid, None)).collect::<Vec<_>>();
    let ending = series.binlog.walk(first, |group, _| {
        let process = found.entry(group.process).or_default();
        match group.content {
            Content::Transaction(number) if wanted.contains(&number) => {
                process.commits.insert(number, group.end);
                process.has_later_transactions |= group.end > after;
            }
            Content::Transaction(_) if group.end > after => {
                process.first_other.get_or_insert(group.end);
                process.has_later_transactions = true;
            }
            Content::Statement(statement) => {
                process
                    .commits
                    .extend(statement.xid.filter(|xid| wanted.contains(xid)).map(|xid| (xid, group.end)));
            }
            Content::XaEnd { xid, is_commit } if group.end > after => {
                for (_, end) in xa_ends.iter_mut().filter(|(prepared, _)| *prepared == xid) {
                    end.get_or_insert(is_commit);
                }
            }
            _ => {}
        }
        true
    })?;
    let processes = ending.processes.iter().map(|process| Process {
        first_file: process.first_file,
        is_closed: process.is_closed,
        ..found.remove(&process.first_file).unwrap_or_default()
    });
    Ok(Reading { processes: processes.collect(), xa_ends, ending })
}

impl Surroundings<'_> {
    pub(crate) fn find_coordinator(
        &self,
        system: &TransactionSystem,
        wanted: &BTreeSet<u64>,
        ruling: &mut Ruling,
    ) -> Result<Coordinator> {
        // At that moment they had not committed, whatever a later binary log says.
        if self.base.is_cut() {
            return Ok(Coordinator::All(PreparedOutcome::RolledBack));
        }
        let has_binlog = self.settings.binlog.is_on == Some(true)
            || self.series.as_ref().is_ok_and(|series| series.binlog.is_in_use());
        if !has_binlog && has_usable_coordinator_log(&self.settings.locations.datadir) {
            return Ok(Coordinator::All(PreparedOutcome::Kept));
        }
        let undecided = |problem| Error::Undecided { count: wanted.len(), problem };
        let mut answer = self.ask_binlog(system, wanted)?.map_err(undecided)?;
        if let (Ok(series), true) =
            (&self.series, self.settings.binlog.drops_unacknowledged && !self.base.goes_further())
        {
            ruling.cut = Cut::find(series, &mut answer)?;
        }
        Ok(Coordinator::Binlog(answer))
    }

    /// The inner error says why the binary log cannot tell.
    pub(crate) fn ask_binlog(
        &self,
        system: &TransactionSystem,
        wanted: &BTreeSet<u64>,
    ) -> Result<Result<Answer, String>> {
        Ok(match &self.series {
            Ok(series) => self.ask_series(series, system, wanted, last_logged_position(self.base, system)?),
            Err(problem) => Err(problem.clone()),
        })
    }

    /// `latest` is the position of InnoDB's last commit, if its redo log has that.
    fn ask_series(
        &self,
        series: &Series,
        system: &TransactionSystem,
        wanted: &BTreeSet<u64>,
        latest: Option<BinlogPosition>,
    ) -> Result<Answer, String> {
        let binlog = &series.binlog;
        let anchor = match &latest {
            Some(latest) => binlog.xid_at(latest).and_then(|_| binlog.place_of(latest)),
            None => series.last_live_place(system, None),
        };
        let first = anchor.map_or(binlog.first, |place| place.file);
        let after = anchor.unwrap_or_default();
        let mut reading = read(series, first, after, system, wanted).map_err(|error| error.to_string())?;
        if let Some(earlier) = reading.ending.checkpoint.filter(|file| *file < first) {
            reading = read(series, earlier, after, system, wanted).map_err(|error| error.to_string())?;
        }
        if reading.ending.is_rotated && !binlog.is_in_use() {
            return Err(
                recover_binlog::Error::Missing(binlog.path(binlog.last.saturating_add(1))).to_string()
            );
        }
        self.check_lineage(series, system, latest.as_ref(), anchor, &reading)?;
        let process = choose_process(series, anchor.is_some(), &reading.processes)?;
        if let Some(anchor) = anchor.filter(|anchor| process.first_file <= anchor.file)
            && !process.has_later_transactions
        {
            self.check_same_run(series, system, anchor)?;
        }
        // After a restore the binary log is replayed, which is exact only if no transaction is passed over.
        let limit = process.first_other.filter(|_| self.base.goes_further() || self.base.is_cut());
        let commits = process.commits.iter().filter(|(_, end)| limit.is_none_or(|limit| **end < limit));
        Ok(Answer {
            commits: commits.map(|(number, end)| (*number, series.position(*end))).collect(),
            xa_ends: reading.xa_ends,
        })
    }

    /// A log that ended in a crash looks current for good if the server then went on with another `log_bin`.
    /// `anchor` is InnoDB's last commit in it.
    fn check_same_run(
        &self,
        series: &Series,
        system: &TransactionSystem,
        anchor: Place,
    ) -> Result<(), String> {
        let binlog = &series.binlog;
        let is_named = self.settings.binlog.base.is_some() && self.settings.request.binlog_dir.is_none();
        for segment in &system.positions {
            let place = segment.position.as_ref().and_then(|position| binlog.place_of(position));
            if !is_named && place == Some(anchor) && system.has_restarted_since(segment) {
                return Err(format!(
                    "the server has been started again since it wrote {}, and then had another log_bin",
                    binlog.path(binlog.last).display()
                ));
            }
        }
        Ok(())
    }

    /// Whether InnoDB's positions allow that the server was writing this binary log.
    fn check_lineage(
        &self,
        series: &Series,
        system: &TransactionSystem,
        latest: Option<&BinlogPosition>,
        anchor: Option<Place>,
        reading: &Reading,
    ) -> Result<(), String> {
        let binlog = &series.binlog;
        let is_named = self.settings.binlog.base.is_some();
        let is_rival = |log: &&Binlog| log.is_in_use() && log.begun(log.last) >= binlog.begun(binlog.last);
        if let Some(rival) = series.neighbours.iter().find(is_rival).filter(|_| !is_named) {
            return Err(format!(
                "both {} and {} were in use, and no --defaults-file with log_bin says which came last",
                rival.path(rival.last).display(),
                binlog.path(binlog.last).display()
            ));
        }
        let own_name =
            positions(system).find(|position| anchor.is_some() && binlog.place_of(position) == anchor);
        let is_foreign = |position: &&BinlogPosition| match own_name {
            _ if series.neighbours.iter().any(|log| log.place_of(position).is_some()) => false,
            Some(own) => series_of(own) != series_of(position),
            None => binlog.place_of(position).is_none(),
        };
        let foreign = match latest {
            Some(latest) if is_foreign(&latest) => Some(latest),
            Some(_) => None,
            None => positions(system).find(is_foreign),
        };
        if let Some(position) = foreign.filter(|_| !is_named) {
            return Err(format!(
                "the server has also written {}, so {} may be left over from an earlier log_bin",
                position.file,
                binlog.path(binlog.last).display()
            ));
        }
        // After a RESET MASTER the log has no transaction that InnoDB has committed without noting it.
        let has_others = reading.processes.iter().any(|process| process.first_other.is_some());
        let lost = latest.or(system.binlog.as_ref()).filter(|_| anchor.is_none() && has_others);
        match lost.and_then(|position| binlog.place_of(position)) {
            Some(place) if place.file > binlog.last => {
                Err(recover_binlog::Error::Missing(binlog.path(place.file)).to_string())
            }
            Some(place) if place.file >= binlog.first => {
                Err(format!("InnoDB's last commit, at {}, is not in that binary log", series.show(place)))
            }
            _ => Ok(()),
        }
    }
}

/// The process that prepared the transactions. `is_anchored` says that the first holds a commit that InnoDB has.
fn choose_process<'a>(
    series: &Series,
    is_anchored: bool,
    processes: &'a [Process],
) -> Result<&'a Process, String> {
    if let Some(last) = processes.last().filter(|last| series.is_in_copy && !last.is_closed) {
        return Ok(last);
    }
    // One that stopped in order had committed all that it logged. If the data lack some, they are a snapshot of it.
    let mut candidates = processes
        .iter()
        .filter(|process| !process.is_closed || (is_anchored && process.has_later_transactions));
    let path = series.binlog.path(series.binlog.last);
    let Some(first) = candidates.next() else {
        return Err(format!("{} was closed before the server that prepared them started", path.display()));
    };
    if first.commits.is_empty() && !first.is_closed && candidates.any(|later| !later.commits.is_empty()) {
        return Err(format!(
            "the binary log up to {} spans several runs of the server, which use the same numbers for different transactions",
            path.display()
        ));
    }
    Ok(first)
}
