//! The decisions on the prepared transactions, and what they rest on.

use std::collections::BTreeMap;

use recover_binlog::Place;
use recover_format::page::{BinlogPosition, Xid};
use recover_report::PreparedOutcome;
use recover_trx::Transaction;

/// What the binary log says of them.
#[derive(Clone, Default)]
pub(crate) struct Answer {
    /// By number, where each one that has committed ends.
    pub commits: BTreeMap<u64, BinlogPosition>,
    /// Each prepared XA transaction, and whether the log has its commit or its rollback.
    pub xa_ends: Vec<(Xid, Option<bool>)>,
}

/// Where the binary log is to end.
pub(crate) struct Cut(pub Place);

/// What is to become of one prepared transaction.
pub struct Decision {
    /// As the rollback segments show it.
    pub transaction: Transaction,
    /// What to do with it.
    pub outcome: PreparedOutcome,
    /// Where it ends in the binary log, if that commits it.
    pub position: Option<BinlogPosition>,
}

/// The decisions on all prepared transactions.
#[derive(Default)]
pub struct Ruling {
    /// One for each prepared transaction, in the order in which to commit them.
    pub decisions: Vec<Decision>,
    pub(crate) cut: Option<Cut>,
    pub(crate) warnings: Vec<String>,
    /// `--prepared` has done something that the binary log does not have, or is not known to have.
    pub(crate) departs_from_binlog: bool,
}

/// The number by which the binary log knows a transaction that the server prepared on its own behalf.
pub(crate) fn internal_number(transaction: &Transaction) -> Option<u64> {
    transaction.xid.as_ref().and_then(Xid::internal_number)
}

impl Ruling {
    pub(crate) fn keeps_internal(&self) -> bool {
        self.decisions.iter().any(|decision| {
            decision.outcome == PreparedOutcome::Kept && internal_number(&decision.transaction).is_some()
        })
    }

    /// Holds an outcome that `--prepared` has forced against what the binary log says.
    pub(crate) fn compare(
        &mut self,
        transaction: &Transaction,
        outcome: PreparedOutcome,
        answer: Option<&Answer>,
    ) {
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
