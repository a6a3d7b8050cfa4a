//! What becomes of each prepared transaction.

use std::collections::BTreeSet;

use recover_config::PreparedPolicy;
use recover_report::PreparedOutcome;
use recover_trx::{Transaction, TransactionSystem};

use crate::cluster::{last_in_sequence, position_of};
use crate::coordinator::Coordinator;
use crate::error::Result;
use crate::ruling::{Decision, Ruling, internal_number};
use crate::surroundings::Surroundings;

impl Surroundings<'_> {
    /// Goes by `--prepared`, and otherwise as the server would. Nothing is changed yet.
    pub fn decide(&self, system: &TransactionSystem) -> Result<Ruling> {
        let prepared: Vec<_> =
            system.unfinished.iter().filter(|transaction| transaction.xid.is_some()).collect();
        // A node without a binary log goes by the order of the cluster.
        let is_by_cluster =
            |transaction: &Transaction| position_of(transaction).is_some() && !self.may_have_binlog(system);
        let last_in_sequence = last_in_sequence(system);
        let by_coordinator = system.unfinished.iter().filter(|transaction| !is_by_cluster(transaction));
        let internal: BTreeSet<_> = by_coordinator.filter_map(internal_number).collect();
        let forced = match self.settings.request.prepared {
            _ if !self.settings.request.rollback => Some(PreparedOutcome::Kept),
            PreparedPolicy::Keep => Some(PreparedOutcome::Kept),
            PreparedPolicy::Commit => Some(PreparedOutcome::Committed),
            PreparedPolicy::Rollback => Some(PreparedOutcome::RolledBack),
            _ => None,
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
                _ if is_by_cluster(transaction) => {
                    // Later releases prepare a write set without its GTID, and then never commit it this way.
                    let follows = position_of(transaction).is_some_and(|position| {
                        position.number <= last_in_sequence && position.gtid().is_some()
                    });
                    // At a target it had not committed, and the cluster can send it again.
                    let is_committed = follows && !self.base.is_cut();
                    (
                        if is_committed { PreparedOutcome::Committed } else { PreparedOutcome::RolledBack },
                        None,
                    )
                }
                (None, _) => (PreparedOutcome::Kept, None),
                (Some(_), Coordinator::All(outcome)) => (*outcome, None),
                (Some(number), Coordinator::Binlog(answer)) => match answer.commits.get(&number) {
                    Some(position) => (PreparedOutcome::Committed, Some(position.clone())),
                    None => (PreparedOutcome::RolledBack, None),
                },
            };
            let outcome = forced.unwrap_or(natural);
            if outcome == PreparedOutcome::Committed
                && forced.is_some()
                && position_of(transaction).is_some_and(|position| position.number > last_in_sequence)
            {
                ruling.warnings.push(format!(
                    "--prepared has committed transaction {} ahead of a write set that this node lacks, so the data are \
                     at no position of the cluster; remove grastate.dat before the node joins it",
                    transaction.id
                ));
            }
            if forced.is_some() && outcome != PreparedOutcome::Kept {
                let answer = if let Coordinator::Binlog(answer) = &coordinator { Some(answer) } else { None };
                ruling.compare(transaction, outcome, answer);
            }
            let position = position.filter(|_| outcome == PreparedOutcome::Committed);
            ruling.decisions.push(Decision { transaction: transaction.clone(), outcome, position });
        }
        ruling.decisions.sort_by_key(|decision| {
            (decision.position.clone(), position_of(&decision.transaction).map(|position| position.number))
        });
        if ruling.keeps_internal() && !internal.is_empty() {
            ruling.warnings.push(format!(
                "{} of the server's own two-phase transactions stay prepared; it starts only with the binary log or tc.log that decides them",
                internal.len()
            ));
        }
        Ok(ruling)
    }

    fn may_have_binlog(&self, system: &TransactionSystem) -> bool {
        self.settings.binlog.is_on.unwrap_or_else(|| match &self.series {
            Ok(series) => series.binlog.is_in_use() || !series.is_in_copy,
            Err(_) => system.binlog.is_some() || self.settings.request.binlog_dir.is_some(),
        })
    }
}
