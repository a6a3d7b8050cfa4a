//! What becomes of each prepared transaction.

use std::collections::BTreeSet;

use recover_config::PreparedPolicy;
use recover_report::PreparedOutcome;
use recover_trx::TransactionSystem;

use crate::coordinator::Coordinator;
use crate::error::Result;
use crate::ruling::{Decision, Ruling, internal_number};
use crate::surroundings::Surroundings;

impl Surroundings<'_> {
    /// Goes by `--prepared`, and otherwise as the server would. Nothing is changed yet.
    pub fn decide(&self, system: &TransactionSystem) -> Result<Ruling> {
        let prepared: Vec<_> =
            system.unfinished.iter().filter(|transaction| transaction.xid.is_some()).collect();
        let internal: BTreeSet<_> = system.unfinished.iter().filter_map(internal_number).collect();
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
}
