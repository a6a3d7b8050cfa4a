//! What a run did. The JSON form of these types is part of the command line's interface.

use recover_format::page::BinlogPosition;
use recover_format::{Lsn, TrxId};
use recover_trx::RolledBack;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Report {
    pub dry_run: bool,
    /// The directory was already finished. The other fields are those of the run that finished it.
    pub already_done: bool,
    pub checkpoint_lsn: Lsn,
    pub reached_lsn: Lsn,
    pub redo: Redo,
    pub rolled_back: Vec<RolledBack>,
    pub prepared: Vec<Prepared>,
    /// Transactions that should have been rolled back, and that the server now has to.
    pub left_for_server: Vec<LeftForServer>,
    /// Unfinished transactions that stay because no rollback was asked for.
    pub not_rolled_back: Vec<TrxId>,
    /// The tables that were given up.
    pub skipped_tables: Vec<String>,
    pub binlog: Option<BinlogPosition>,
    pub warnings: Vec<String>,
    pub seconds: Seconds,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Redo {
    pub records: u64,
    pub pages: u64,
    pub batches: u64,
    /// Torn pages that the doublewrite buffer had a copy of.
    pub repaired_pages: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Prepared {
    pub id: TrxId,
    /// As `XA COMMIT` takes it.
    pub xid: String,
    pub outcome: PreparedOutcome,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum PreparedOutcome {
    Kept,
    Committed,
    RolledBack,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LeftForServer {
    pub id: TrxId,
    pub reason: String,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Seconds {
    pub survey: f64,
    pub redo: f64,
    pub rollback: f64,
    pub write: f64,
    pub total: f64,
}
