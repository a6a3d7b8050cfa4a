//! Where InnoDB meets the binary log: what becomes of prepared transactions, and the position of the result.

mod backup_notes;
mod coordinator;
mod position;
mod semi_sync;
mod series;
mod start;

use std::collections::BTreeSet;

use recover_buffer_pool::BufferPool;
use recover_format::page::{BinlogPosition, Xid};
use recover_trx::{Transaction, TransactionSystem};

use crate::base::Base;
use crate::error::Result;
use crate::settings::Settings;
use crate::{Options, PreparedOutcome, PreparedPolicy, Report};
use coordinator::{Answer, Coordinator};
use semi_sync::Cut;
pub(crate) use semi_sync::is_uncut_binlog;
use series::Series;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error(
        "{count} transaction(s) were prepared for the binary log, which alone knows whether they committed, but \
         {problem}. Name its folder with --binlog-dir, or decide with --prepared commit, rollback or keep"
    )]
    Undecided { count: usize, problem: String },
    #[error(
        "with init_rpl_role=SLAVE the server cuts its binary log at {cut}, but what follows at {obstacle} cannot \
         be rolled back, so the server would not start either. Decide with --prepared commit"
    )]
    CannotCut { cut: String, obstacle: String },
}

pub(crate) struct Decision {
    pub transaction: Transaction,
    pub outcome: PreparedOutcome,
    /// Where it ends in the binary log, if that commits it.
    pub position: Option<BinlogPosition>,
}

#[derive(Default)]
pub(crate) struct Ruling {
    /// One for each prepared transaction, in the order in which to commit them.
    pub decisions: Vec<Decision>,
    cut: Option<Cut>,
    warnings: Vec<String>,
    /// `--prepared` has done something that the binary log does not have, or is not known to have.
    departs_from_binlog: bool,
}

/// A directory after redo, and the binary log that goes with it.
pub(crate) struct Surroundings<'a> {
    options: &'a Options,
    settings: &'a Settings,
    base: &'a Base,
    /// Or else why there is none.
    series: std::result::Result<Series, String>,
}

fn internal_number(transaction: &Transaction) -> Option<u64> {
    transaction.xid.as_ref().and_then(Xid::internal_number)
}

impl<'a> Surroundings<'a> {
    pub(crate) fn new(
        options: &'a Options,
        settings: &'a Settings,
        base: &'a Base,
        system: &TransactionSystem,
    ) -> Self {
        let series = Series::find(options.binlog_dir.as_deref(), settings, system);
        let mut surroundings = Self { options, settings, base, series };
        // Offsets can coincide in a binary log that was begun anew.
        if let (Ok(given), true) =
            (&surroundings.series, options.binlog_dir.is_some() && !base.goes_further())
            && let Ok(own) = Series::find(None, settings, system)
            && surroundings.is_own(&own)
            && given.replaces(&own, system)
        {
            surroundings.series = Err(format!(
                "the binary log in {} differs from the data directory's own (if it was reset after the copy was made, \
                 leave out --binlog-dir; if the directory's is a leftover, move that out of the copy)",
                given.binlog.folder.display()
            ));
        }
        surroundings
    }

    pub(crate) fn decide(&self, system: &TransactionSystem) -> Result<Ruling> {
        let prepared: Vec<_> =
            system.unfinished.iter().filter(|transaction| transaction.xid.is_some()).collect();
        let internal: BTreeSet<_> = system.unfinished.iter().filter_map(internal_number).collect();
        let forced = match self.options.prepared {
            _ if !self.options.rollback => Some(PreparedOutcome::Kept),
            PreparedPolicy::Auto => None,
            PreparedPolicy::Keep => Some(PreparedOutcome::Kept),
            PreparedPolicy::Commit => Some(PreparedOutcome::Committed),
            PreparedPolicy::Rollback => Some(PreparedOutcome::RolledBack),
        };
        let mut ruling = Ruling::default();
        let coordinator = match forced {
            None if !internal.is_empty() => self.find_coordinator(system, &internal, &mut ruling)?,
            None | Some(PreparedOutcome::Kept) => Coordinator::All(PreparedOutcome::Kept),
            Some(_) if prepared.is_empty() => Coordinator::All(PreparedOutcome::Kept),
            // The binary log is asked only to warn, and so that the position keeps matching the rows.
            Some(outcome) => {
                self.ask_binlog(system, &internal)?.map_or(Coordinator::All(outcome), Coordinator::Binlog)
            }
        };
        for transaction in prepared {
            let (natural, position) = match (internal_number(transaction), &coordinator) {
                (None, _) => (PreparedOutcome::Kept, None),
                (Some(_), Coordinator::All(outcome)) => (*outcome, None),
                (Some(number), Coordinator::Binlog(answer)) => match answer.commits.get(&number) {
                    Some(position) => (PreparedOutcome::Committed, Some(position.clone())),
                    None => (PreparedOutcome::RolledBack, None),
                },
            };
            let outcome = forced.unwrap_or(natural);
            if forced.is_some() && outcome != PreparedOutcome::Kept {
                let answer = if let Coordinator::Binlog(answer) = &coordinator { Some(answer) } else { None };
                ruling.compare(transaction, outcome, answer);
            }
            let position = position.filter(|_| outcome == PreparedOutcome::Committed);
            ruling.decisions.push(Decision { transaction: transaction.clone(), outcome, position });
        }
        ruling.decisions.sort_by(|left, right| left.position.cmp(&right.position));
        if ruling.keeps_internal() {
            ruling.warnings.push(format!(
                "{} of the server's own two-phase transactions stay prepared; it starts only with the binary log or tc.log that decides them",
                internal.len()
            ));
        }
        Ok(ruling)
    }

    /// Fills in the report, and brings the binary log and a backup's notes of it in line with the result.
    pub(crate) fn settle(
        &self,
        system: &TransactionSystem,
        ruling: &Ruling,
        pool: &BufferPool<'_>,
        report: &mut Report,
    ) -> Result<()> {
        report.warnings.extend(ruling.warnings.iter().cloned());
        let position = self.locate(system, ruling, pool)?;
        report.warnings.extend(position.warning.clone());
        if let (Some(cut), Ok(series)) = (&ruling.cut, &self.series) {
            cut.carry_out(series, self.settings, pool.spaces(), report)?;
        } else if let (true, Ok(series)) = (position.is_overtaken, &self.series) {
            report.warnings.push(format!(
                "the binary log, up to {}, has transactions that the recovered data lack; move it away or run RESET MASTER before replicas connect",
                series.binlog.path(series.binlog.last).display()
            ));
        }
        self.update_backup_notes(&position, ruling, pool.spaces(), report)?;
        self.check_start(system, position.checkpoint, report);
        (report.binlog, report.gtid_position) = (position.binlog, position.gtids);
        report.binlog_caveat = position.doubt.map(|doubt| doubt.text);
        Ok(())
    }
}

/// For `inspect`: what a recovery to the end of the log would report as its position, its GTID position and its
/// caveat. `pool` has the pages after redo.
pub(crate) fn preview_position(
    options: &Options,
    settings: &Settings,
    base: &Base,
    system: &TransactionSystem,
    pool: &BufferPool<'_>,
) -> Result<(Option<BinlogPosition>, Option<String>, Option<String>)> {
    let surroundings = Surroundings::new(options, settings, base, system);
    let position = surroundings.locate(system, &surroundings.decide(system)?, pool)?;
    Ok((position.binlog, position.gtids, position.doubt.map(|doubt| doubt.text)))
}

impl Ruling {
    fn keeps_internal(&self) -> bool {
        self.decisions.iter().any(|decision| {
            decision.outcome == PreparedOutcome::Kept && internal_number(&decision.transaction).is_some()
        })
    }

    /// Holds an outcome that `--prepared` has forced against what the binary log says.
    fn compare(&mut self, transaction: &Transaction, outcome: PreparedOutcome, answer: Option<&Answer>) {
        let is_commit = outcome == PreparedOutcome::Committed;
        let Some(answer) = answer else {
            self.departs_from_binlog |= is_commit || internal_number(transaction).is_none();
            return;
        };
        let logged = match internal_number(transaction) {
            Some(number) => Some(answer.commits.contains_key(&number)),
            None => answer
                .xa_ends
                .iter()
                .find(|(xid, _)| Some(xid) == transaction.xid.as_ref())
                .and_then(|end| end.1),
        };
        let said = match logged {
            Some(logged) if logged == is_commit => return,
            Some(true) => "has it as committed",
            Some(false) if is_commit => "does not have it as committed",
            _ => "does not end it",
        };
        // What is rolled back against the binary log can still be replayed from it.
        self.departs_from_binlog |= is_commit || internal_number(transaction).is_none();
        self.warnings.push(format!(
            "--prepared has {} transaction {}, but the binary log {said}; replicas will differ from these data",
            if is_commit { "committed" } else { "rolled back" },
            transaction.id
        ));
    }
}
