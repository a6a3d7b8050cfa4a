//! Ending the transactions that redo has left unfinished.

use recover_btree::Pages;
use recover_buffer_pool::BufferPool;
use recover_format::Lsn;
use recover_trx::{Obstacles, Rollback, TransactionSystem, torn_change_buffer_root};

use super::Attempt;
use crate::error::Result;
use crate::prepared::{Decision, Surroundings};
use crate::{LeftForServer, Phase, Prepared, PreparedOutcome, Report};

impl Attempt<'_> {
    pub(super) fn roll_back(
        &self,
        pool: &BufferPool<'_>,
        obstacles: &mut Obstacles,
        report: &mut Report,
    ) -> Result<Option<Lsn>> {
        let (options, reached) = (self.options, self.base.page_lsn());
        let mut system = TransactionSystem::scan(pool)?;
        let pages = Pages { pool, lsn: reached + 1, trx_id: system.highest_id };
        let surroundings = Surroundings::new(options, self.settings, self.base, &system);
        let ruling = surroundings.decide(&system)?;
        let decisions = &ruling.decisions;
        let mut doomed: Vec<_> =
            system.unfinished.iter().filter(|transaction| transaction.xid.is_none()).cloned().collect();
        if !options.rollback {
            report.not_rolled_back = doomed.drain(..).map(|transaction| transaction.id).collect();
        }
        for Decision { transaction, outcome, position } in decisions {
            match outcome {
                PreparedOutcome::Kept => {}
                PreparedOutcome::Committed => system.commit(pages, transaction, position.as_ref())?,
                PreparedOutcome::RolledBack => {
                    system.unprepare(pages, transaction)?;
                    doomed.push(transaction.clone());
                }
            }
        }
        doomed.sort_by_key(|transaction| transaction.id);
        let rollback = Rollback {
            pages,
            system: &system,
            memory: options.budget().sorting,
            storage: options.storage.clone(),
            temporary_folder: options.temporary_folder(),
            encrypts_spills: self.spaces.has_key_file(),
            announce: &|records| self.progress.begin(Phase::Rollback, records),
            progress: &|records| self.progress.advance(records),
        };
        // A rollback begins by mending that page, which must be done without transactions too.
        let must_mend = options.rollback && torn_change_buffer_root(pool).is_some();
        let has_work =
            must_mend || doomed.iter().any(|transaction| !obstacles.left.contains_key(&transaction.id));
        let outcome = if has_work { rollback.run(&doomed, obstacles)? } else { Some(Vec::new()) };
        let Some(rolled_back) = outcome else { return Ok(None) };
        report.left_for_server = obstacles
            .left
            .iter()
            .map(|(id, reason)| LeftForServer { id: *id, reason: reason.clone() })
            .collect();
        report.rolled_back = rolled_back;
        report.prepared = decisions
            .iter()
            .filter_map(|Decision { transaction, outcome, .. }| {
                Some(Prepared {
                    id: transaction.id,
                    xid: transaction.xid.as_ref()?.to_string(),
                    outcome: *outcome,
                })
            })
            .collect();
        report.prepared.sort_by_key(|prepared| prepared.id);
        surroundings.settle(&system, &ruling, pool, report)?;
        let is_decided = decisions.iter().any(|decision| decision.outcome != PreparedOutcome::Kept);
        Ok(Some(if is_decided || has_work { pages.lsn } else { reached }))
    }
}
