//! Deciding what becomes of prepared transactions.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use recover_binlog::{Binlog, has_usable_coordinator_log};
use recover_format::page::{BinlogPosition, Xid};
use recover_trx::{Transaction, TransactionSystem};

use crate::base::Base;
use crate::error::{Cause, Result};
use crate::{Options, PreparedOutcome, PreparedPolicy};

#[derive(Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error(
        "{count} transaction(s) were prepared for the binary log, which alone knows whether they committed, but \
         {problem}. Name its folder with --binlog-dir, or decide with --prepared commit, rollback or keep"
    )]
    Undecided { count: usize, problem: String },
}

pub(crate) struct Decision {
    pub transaction: Transaction,
    pub outcome: PreparedOutcome,
    /// Where it ends in the binary log, if that commits it.
    pub position: Option<BinlogPosition>,
}

/// What decides the transactions that the server prepared on its own behalf.
enum Coordinator {
    All(PreparedOutcome),
    /// The numbers of those that have committed.
    Binlog(BTreeMap<u64, BinlogPosition>),
}

/// A decision for each prepared transaction, in the order in which to commit them.
pub(crate) fn decide(
    options: &Options,
    base: &Base,
    system: &TransactionSystem,
    warnings: &mut Vec<String>,
) -> Result<Vec<Decision>> {
    let number = |transaction: &Transaction| transaction.xid.as_ref().and_then(Xid::internal_number);
    let internal: BTreeSet<_> = system.unfinished.iter().filter_map(number).collect();
    let forced = match options.prepared {
        _ if !options.rollback => Some(PreparedOutcome::Kept),
        PreparedPolicy::Auto => None,
        PreparedPolicy::Keep => Some(PreparedOutcome::Kept),
        PreparedPolicy::Commit => Some(PreparedOutcome::Committed),
        PreparedPolicy::Rollback => Some(PreparedOutcome::RolledBack),
    };
    let coordinator = match forced {
        _ if internal.is_empty() => Coordinator::All(PreparedOutcome::Kept),
        None => find_coordinator(options, base, system, &internal)?,
        // The binary log is asked only so that the position keeps matching the rows.
        Some(PreparedOutcome::Committed) => find_coordinator(options, base, system, &internal)
            .unwrap_or(Coordinator::All(PreparedOutcome::Committed)),
        Some(outcome) => Coordinator::All(outcome),
    };
    if !internal.is_empty()
        && matches!(
            (forced, &coordinator),
            (None | Some(PreparedOutcome::Kept), Coordinator::All(PreparedOutcome::Kept))
        )
    {
        warnings.push(format!(
            "{} of the server's own two-phase transactions stay prepared; it starts only with the binary log or tc.log that decides them",
            internal.len()
        ));
    }
    let prepared = system.unfinished.iter().filter(|transaction| transaction.xid.is_some());
    let mut decisions: Vec<_> = prepared
        .map(|transaction| {
            let (outcome, position) = match (number(transaction), &coordinator) {
                (None, _) => (PreparedOutcome::Kept, None),
                (Some(_), Coordinator::All(outcome)) => (*outcome, None),
                (Some(number), Coordinator::Binlog(commits)) => match commits.get(&number) {
                    Some(position) => (PreparedOutcome::Committed, Some(position.clone())),
                    None => (PreparedOutcome::RolledBack, None),
                },
            };
            Decision { transaction: transaction.clone(), outcome: forced.unwrap_or(outcome), position }
        })
        .collect();
    decisions.sort_by(|left, right| left.position.cmp(&right.position));
    Ok(decisions)
}

fn binlog_folder(options: &Options) -> &Path {
    options.binlog_dir.as_deref().unwrap_or(&options.datadir)
}

fn find_coordinator(
    options: &Options,
    base: &Base,
    system: &TransactionSystem,
    internal: &BTreeSet<u64>,
) -> Result<Coordinator> {
    // At that moment they had not committed, whatever a later binary log says.
    if base.is_cut() {
        return Ok(Coordinator::All(PreparedOutcome::RolledBack));
    }
    let undecided = |problem: String| Cause::from(Refusal::Undecided { count: internal.len(), problem });
    let (folder, engine) = (binlog_folder(options), system.binlog.as_ref());
    let binlog = Binlog::find(folder, engine).map_err(|error| undecided(error.to_string()))?;
    match binlog {
        _ if !binlog.as_ref().is_some_and(Binlog::is_in_use)
            && has_usable_coordinator_log(&options.datadir) =>
        {
            Ok(Coordinator::All(PreparedOutcome::Kept))
        }
        Some(binlog) => binlog
            .find_commits(internal, engine)
            .map(Coordinator::Binlog)
            .map_err(|error| undecided(error.to_string())),
        None => Err(undecided(format!("there is no binary log in {}", folder.display()))),
    }
}

/// After a stop before the end, a binary log that runs on would feed replicas what the data lack.
pub(crate) fn check_binlog_end(options: &Options, engine: Option<&BinlogPosition>) -> Option<String> {
    let folders = [&options.datadir].into_iter().chain(&options.binlog_dir);
    let binlog = folders
        .filter_map(|folder| Binlog::find(folder, engine).ok()?)
        .find(|binlog| binlog.runs_past(engine))?;
    Some(format!(
        "the binary log, up to {}, has transactions that the recovered data lack; move it away or run RESET MASTER before replicas connect",
        binlog.last_file().display()
    ))
}
