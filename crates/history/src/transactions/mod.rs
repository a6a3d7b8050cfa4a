//! Transactions as the redo log shows them.
//!
//! The log has no record for "begin" or "commit". But a transaction's undo log is in it: the header with
//! the id, one record for each changed row, and the state that ends it. No page is needed, except for the id
//! of a transaction that began before the log does.

mod events;
mod tracker;

use std::collections::BTreeMap;
use std::ops::Range;

use recover_format::{IndexId, Lsn, TableId, TrxId};
use recover_log::{Log, scan_stretch};
use recover_tablespace::Tablespaces;
use serde::Serialize;

use events::Events;
pub use events::find_dictionary_changes;
use tracker::Tracker;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Outcome {
    Committed,
    RolledBack,
    Prepared,
    Active,
}

/// A change of the primary key counts as a delete and an insert.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct RowCounts {
    pub inserted: u64,
    pub updated: u64,
    pub deleted: u64,
    /// The table was empty, and was loaded without a record for each row.
    pub bulk_load: bool,
}

/// What a transaction did to the dictionary.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DictionaryChange {
    /// A table got this name: it was created or renamed.
    Named(Vec<u8>),
    /// A table lost this name.
    Unnamed(Vec<u8>, Option<TableId>),
    /// The table of this name was altered.
    Altered(Vec<u8>),
    /// The table of this name got its file by `IMPORT TABLESPACE`.
    Imported(Vec<u8>),
    /// The table of this name lost its file by `DISCARD TABLESPACE`.
    Discarded(Vec<u8>),
    /// A column of this table was added, changed or removed.
    Column { table: TableId, is_added: bool },
    /// The same for an index.
    Index { table: TableId, index: IndexId, is_added: bool },
}

impl DictionaryChange {
    /// The name of its table, if it tells that.
    pub fn name(&self) -> Option<&[u8]> {
        match self {
            Self::Named(name)
            | Self::Unnamed(name, _)
            | Self::Altered(name)
            | Self::Imported(name)
            | Self::Discarded(name) => Some(name),
            Self::Column { .. } | Self::Index { .. } => None,
        }
    }

    /// The id of its table, if it tells that.
    pub fn table(&self) -> Option<TableId> {
        match self {
            Self::Column { table, .. } | Self::Index { table, .. } => Some(*table),
            Self::Unnamed(_, table) => *table,
            _ => None,
        }
    }
}

#[derive(Clone, Debug)]
pub struct LoggedTransaction {
    /// `None` if it began before the log, and its undo page has been reused.
    pub id: Option<TrxId>,
    /// `None` if it began before the log. The rows are then only those in the log.
    pub first_lsn: Option<Lsn>,
    /// The mini-transaction that ended it.
    pub ending: Option<Range<Lsn>>,
    pub outcome: Outcome,
    pub tables: BTreeMap<TableId, RowCounts>,
    pub dictionary: Vec<DictionaryChange>,
}

/// Hands `visit` each transaction of `stretches` as it ends, and then the unfinished ones, for as long as it
/// returns true. `spaces` are the files before redo.
pub fn read_transactions<'a>(
    stretches: impl IntoIterator<Item = (&'a Log, Range<Lsn>)>,
    spaces: &Tablespaces,
    chunk_size: u64,
    mut visit: impl FnMut(LoggedTransaction) -> bool,
) -> Result<(), recover_log::Error> {
    let (mut tracker, mut wants_more) = (Tracker::new(spaces), true);
    let undo_spaces = spaces.fixed_spaces();
    for (log, range) in stretches {
        let collect = |events: &mut Events, mini_transaction: &recover_log::MiniTransaction<'_>| {
            events.add(mini_transaction, &undo_spaces)
        };
        scan_stretch(log, &range, chunk_size, collect, |events| {
            wants_more =
                wants_more && events.0.into_iter().filter_map(|event| tracker.note(event)).all(&mut visit);
            wants_more
        })?;
    }
    if wants_more {
        tracker.unfinished().into_iter().all(visit);
    }
    Ok(())
}
