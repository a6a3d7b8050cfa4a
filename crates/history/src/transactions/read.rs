//! From stretches of log to transactions.

use std::ops::Range;

use recover_datadir::Tablespaces;
use recover_format::Lsn;
use recover_log::{Log, MiniTransaction, scan_stretch};

use super::events::Events;
use super::logged::LoggedTransaction;
use super::tracker::Tracker;

/// Why the transactions of a log cannot be told.
#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    /// The log is unreadable or damaged.
    #[error(transparent)]
    Log(#[from] recover_log::Error),
    /// The file that holds an undo page from before the log cannot be read.
    #[error(transparent)]
    UndoPage(#[from] recover_tablespace::Error),
}

/// Hands `visit` each transaction of `stretches` as it ends, and then the unfinished ones, for as long as it
/// returns true. `spaces` are the files before redo.
pub fn read_transactions<'a>(
    stretches: impl IntoIterator<Item = (&'a Log, Range<Lsn>)>,
    spaces: &Tablespaces,
    chunk_size: u64,
    mut visit: impl FnMut(LoggedTransaction) -> bool,
) -> Result<(), ReadError> {
    let mut tracker = Tracker::new(spaces);
    let undo_spaces = spaces.fixed_spaces();
    let collect = |events: &mut Events, mini_transaction: &MiniTransaction<'_>| {
        events.add(mini_transaction, &undo_spaces)
    };
    for (log, range) in stretches {
        let mut wants_more = Ok(true);
        scan_stretch(log, &range, chunk_size, collect, |events| {
            wants_more = tracker.follow(events.0, &mut visit);
            matches!(wants_more, Ok(true))
        })?;
        if !wants_more? {
            return Ok(());
        }
    }
    for transaction in tracker.unfinished()? {
        if !visit(transaction) {
            break;
        }
    }
    Ok(())
}
