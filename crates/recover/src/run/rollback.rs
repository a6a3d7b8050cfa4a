//! Ending the transactions that redo has left unfinished.

use recover_btree::Pages;
use recover_buffer_pool::BufferPool;
use recover_format::Lsn;
use recover_history::Base;
use recover_report::{LeftForServer, Phase, Prepared, PreparedOutcome, Progress, Report};
use recover_trx::{Obstacles, Rollback, TransactionSystem, torn_change_buffer_root};
use recover_two_phase::{Decision, Surroundings};

use crate::cause::{Cause, Result};

/// Returns the LSN that the new log must start at, or `None` if `obstacles` has grown.
pub(super) fn roll_back(
    base: &Base,
    pool: &BufferPool<'_>,
    obstacles: &mut Obstacles,
    progress: &dyn Progress,
    report: &mut Report,
) -> Result<Option<Lsn>> {
    let settings = &base.settings;
    let mut system = TransactionSystem::scan(pool)?;
    let pages = Pages { pool, lsn: base.page_lsn() + 1, trx_id: system.highest_id };
    let surroundings = Surroundings::new(base, &system);
    let mut ruling = surroundings.decide(&system).map_err(Cause::of_two_phase)?;
    let is_only_read = settings.request.reading.is_some();
    for decision in ruling
        .decisions
        .iter_mut()
        .filter(|decision| is_only_read && decision.outcome == PreparedOutcome::Kept)
    {
        decision.outcome = PreparedOutcome::RolledBack;
        report.warnings.push(format!(
            "transaction {} is prepared and has not committed, so its changes are left out. --prepared commit takes them in",
            decision.transaction.id
        ));
    }

    let mut doomed: Vec<_> =
        system.unfinished.iter().filter(|transaction| transaction.xid.is_none()).cloned().collect();
    if !settings.request.rollback {
        report.not_rolled_back = doomed.drain(..).map(|transaction| transaction.id).collect();
    }
    for Decision { transaction, outcome, position } in &ruling.decisions {
        if *outcome == PreparedOutcome::Committed {
            system.commit(pages, transaction, position.as_ref())?;
        } else if *outcome == PreparedOutcome::RolledBack {
            system.unprepare(pages, transaction)?;
            doomed.push(transaction.clone());
        }
    }
    doomed.sort_by_key(|transaction| transaction.id);

    // A rollback begins by mending that page, which must be done without transactions too.
    let must_mend = settings.request.rollback && torn_change_buffer_root(pool).is_some();
    let has_work =
        must_mend || doomed.iter().any(|transaction| !obstacles.left.contains_key(&transaction.id));
    if has_work {
        let rollback = Rollback {
            pages,
            system: &system,
            memory: settings.budget.sorting,
            storage: settings.storage.clone(),
            temporary_folder: settings.temporary_folder.clone(),
            encrypts_spills: pool.spaces().has_key_file(),
            announce: &|records| progress.begin(Phase::Rollback, records),
            progress: &|records| progress.advance(records),
        };
        let Some(rolled_back) = rollback.run(&doomed, obstacles)? else { return Ok(None) };
        report.rolled_back = rolled_back;
    }

    if is_only_read {
        return Ok(Some(pages.lsn));
    }
    for (id, reason) in &obstacles.left {
        report.left_for_server.push(LeftForServer::new(*id, reason.clone()));
    }
    for Decision { transaction, outcome, .. } in &ruling.decisions {
        if let Some(xid) = &transaction.xid {
            report.prepared.push(Prepared::new(transaction.id, xid.to_string(), *outcome));
        }
    }
    report.prepared.sort_by_key(|prepared| prepared.id);
    surroundings.settle(&system, &ruling, pool, report).map_err(Cause::of_two_phase)?;
    if base.has_blocks() {
        system.renew_positions(pages, report.binlog.as_ref())?;
    }
    let is_decided = ruling.decisions.iter().any(|decision| decision.outcome != PreparedOutcome::Kept);
    Ok(Some(if is_decided || has_work { pages.lsn } else { base.page_lsn() }))
}
