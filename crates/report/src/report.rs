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
    /// When `recover archive` saw the log reach that LSN, in RFC 3339.
    pub reached_time: Option<String>,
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
    /// Why `binlog` may not be exact, and what would make it so. `None` if it is exact.
    pub binlog_caveat: Option<String>,
    /// The GTID position that goes with `binlog`, if the binary log is at hand.
    pub gtid_position: Option<String>,
    /// Harm that was there before the run, and that it could not mend.
    pub problems: Vec<Problem>,
    pub warnings: Vec<String>,
    pub seconds: Seconds,
}

/// Something that is lost, in doubt, or will keep a server from starting.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Problem {
    /// As SQL shows it: `schema.table`.
    pub table: Option<String>,
    pub file: Option<String>,
    /// What is wrong.
    pub problem: String,
    /// What to do about it.
    pub remedy: String,
    /// Whether no server starts on the directory until that is done.
    pub prevents_start: bool,
}

impl Problem {
    /// One with `file` that concerns no table, and lets a server start.
    #[doc(hidden)]
    pub fn new(file: String, problem: String, remedy: String) -> Self {
        Self { table: None, file: Some(file), problem, remedy, prevents_start: false }
    }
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

impl Prepared {
    #[doc(hidden)]
    pub fn new(id: TrxId, xid: String, outcome: PreparedOutcome) -> Self {
        Self { id, xid, outcome }
    }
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

impl LeftForServer {
    #[doc(hidden)]
    pub fn new(id: TrxId, reason: String) -> Self {
        Self { id, reason }
    }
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
