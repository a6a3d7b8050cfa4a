//! What is told of one transaction.

use std::collections::BTreeMap;
use std::ops::Range;

use recover_format::{Lsn, TableId, TrxId};
use serde::Serialize;

use super::dictionary::DictionaryChange;

/// How far a transaction has got where the log ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Outcome {
    /// Its changes stand.
    Committed,
    /// The server has undone all its changes.
    RolledBack,
    /// It is between the two phases of a commit, and may still go either way.
    Prepared,
    /// It is unfinished, so recovery rolls it back.
    Active,
}

/// What a transaction did to one table. A change of the primary key counts as a delete and an insert.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct RowCounts {
    /// Rows added, apart from those of a bulk load.
    pub inserted: u64,
    /// Updates: a row counts once for each.
    pub updated: u64,
    /// Rows removed.
    pub deleted: u64,
    /// The table was empty, and was loaded without a record for each row.
    pub bulk_load: bool,
}

/// A transaction that has written to the log.
#[derive(Clone, Debug)]
pub struct LoggedTransaction {
    /// `None` if it began before the log, and its undo page has been reused.
    pub id: Option<TrxId>,
    /// `None` if it began before the log. The rows are then only those in the log.
    pub first_lsn: Option<Lsn>,
    /// The mini-transaction that ended it.
    pub ending: Option<Range<Lsn>>,
    /// As far as the log was read.
    pub outcome: Outcome,
    /// The changes that stand; or, if it was rolled back, all that it had made.
    pub tables: BTreeMap<TableId, RowCounts>,
    /// In the order of their undo records, without those that were undone.
    pub dictionary: Vec<DictionaryChange>,
}
