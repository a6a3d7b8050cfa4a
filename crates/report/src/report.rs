//! What a run did. The JSON form of these types is part of the command line's interface.

use recover_format::page::BinlogPosition;
use recover_format::{Lsn, TrxId};
use recover_trx::RolledBack;
use serde::{Deserialize, Serialize};

/// What a run did.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Report {
    /// Whether nothing was written.
    pub dry_run: bool,
    /// The directory was already finished. The other fields are those of the run that finished it.
    pub already_done: bool,
    /// Where redo started.
    pub checkpoint_lsn: Lsn,
    /// Where it stopped.
    pub reached_lsn: Lsn,
    /// When `recover archive` saw the log reach that LSN, in RFC 3339.
    pub reached_time: Option<String>,
    /// How much it applied.
    pub redo: Redo,
    /// The transactions that were rolled back.
    pub rolled_back: Vec<RolledBack>,
    /// Those that were prepared, with what became of each.
    pub prepared: Vec<Prepared>,
    /// Transactions that should have been rolled back, and that the server now has to.
    pub left_for_server: Vec<LeftForServer>,
    /// Unfinished transactions that stay because no rollback was asked for.
    pub not_rolled_back: Vec<TrxId>,
    /// The tables that were given up.
    pub skipped_tables: Vec<String>,
    /// From where to replay the binary log on the result.
    pub binlog: Option<BinlogPosition>,
    /// Why `binlog` may not be exact, and what would make it so. `None` if it is exact.
    pub binlog_caveat: Option<String>,
    /// The GTID position that goes with `binlog`, if the binary log is at hand.
    pub gtid_position: Option<String>,
    /// Under Galera, where the node stands, as `mariadbd --wsrep-recover` prints it: `UUID:seqno`.
    pub cluster_position: Option<String>,
    /// The GTID that the server prints after that under `wsrep_gtid_mode`.
    pub cluster_gtid: Option<String>,
    /// Harm that was there before the run, and that it could not mend.
    pub problems: Vec<Problem>,
    /// What the user should know, though the run has done as asked.
    pub warnings: Vec<String>,
    /// How long the phases took.
    pub seconds: Seconds,
}

/// Something that is lost, in doubt, or will keep a server from starting.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Problem {
    /// As SQL shows it: `schema.table`.
    pub table: Option<String>,
    /// The file concerned, relative to the data directory if it is inside.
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

/// How much redo was applied.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Redo {
    /// Changes to pages.
    pub records: u64,
    /// Pages that got any, counted once in each batch.
    pub pages: u64,
    /// Into how many parts the log was divided to fit the memory.
    pub batches: u64,
    /// Torn pages that the doublewrite buffer had a copy of.
    pub repaired_pages: u64,
}

/// A transaction that was between the two phases of its commit.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Prepared {
    /// InnoDB's id for it.
    pub id: TrxId,
    /// As `XA COMMIT` takes it.
    pub xid: String,
    /// What the run has made of it.
    pub outcome: PreparedOutcome,
}

impl Prepared {
    #[doc(hidden)]
    pub fn new(id: TrxId, xid: String, outcome: PreparedOutcome) -> Self {
        Self { id, xid, outcome }
    }
}

/// What has become of a prepared transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum PreparedOutcome {
    /// It is still prepared.
    Kept,
    /// Its changes stay.
    Committed,
    /// Its changes are gone.
    RolledBack,
}

/// A transaction that the server will roll back when it starts.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LeftForServer {
    /// InnoDB's id for it.
    pub id: TrxId,
    /// Why the run could not.
    pub reason: String,
}

impl LeftForServer {
    #[doc(hidden)]
    pub fn new(id: TrxId, reason: String) -> Self {
        Self { id, reason }
    }
}

/// Wall-clock times.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Seconds {
    /// Reading the log, and checking that the target can be reached.
    pub survey: f64,
    /// Applying log and increments.
    pub redo: f64,
    /// Deciding and rolling back transactions.
    pub rollback: f64,
    /// The closing check, and publishing.
    pub write: f64,
    /// The whole call.
    pub total: f64,
}
