//! The unfinished transactions. A prepared one is between statements, so only the active ones excuse
//! half-done work.

use std::collections::{BTreeMap, BTreeSet};

use recover_buffer_pool::BufferPool;
use recover_format::{TableId, TrxId};
use recover_trx::TransactionSystem;
use recover_trx::audit::touched_tables;

use crate::findings::{Findings, Owner};

#[derive(Default)]
pub(crate) struct Transactions {
    pub highest_id: TrxId,
    active: BTreeSet<TrxId>,
    prepared: BTreeSet<TrxId>,
    active_counts: BTreeMap<TableId, usize>,
    /// Tables that are being filled without undo records.
    pub loading: BTreeSet<TableId>,
    pub renamed: BTreeSet<TableId>,
}

impl Transactions {
    pub(crate) fn read(pool: &BufferPool<'_>, findings: &Findings) -> Self {
        let Some(system) = findings.accept(&Owner::default(), TransactionSystem::scan(pool)) else {
            findings.note(
                "all transactions are taken as committed, because the rollback segments cannot be read",
            );
            return Self { highest_id: TrxId(u64::MAX), ..Self::default() };
        };
        let mut transactions = Self { highest_id: system.highest_id, ..Self::default() };
        for transaction in &system.unfinished {
            let is_active = transaction.xid.is_none();
            if is_active {
                transactions.active.insert(transaction.id);
            } else {
                transactions.prepared.insert(transaction.id);
            }
            let tables = findings.accept(&Owner::default(), touched_tables(pool, transaction));
            for table in tables.unwrap_or_default() {
                if is_active {
                    *transactions.active_counts.entry(table.id).or_default() += 1;
                }
                if is_active && table.was_empty {
                    transactions.loading.insert(table.id);
                }
                if table.is_renamed {
                    transactions.renamed.insert(table.id);
                }
            }
        }
        transactions
    }

    pub(crate) fn is_unfinished(&self, id: TrxId) -> bool {
        self.is_active(id) || self.prepared.contains(&id)
    }

    pub(crate) fn is_active(&self, id: TrxId) -> bool {
        self.active.contains(&id)
    }

    /// How many active transactions have changed a table.
    pub(crate) fn active_in(&self, table: TableId) -> usize {
        self.active_counts.get(&table).copied().unwrap_or(0)
    }
}
