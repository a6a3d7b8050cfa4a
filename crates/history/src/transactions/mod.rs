//! Transactions as the redo log shows them.
//!
//! The log has no record for "begin" or "commit". But a transaction's undo log is in it: the header with
//! the id, one record for each changed row, and the state that ends it. No page is needed, except for the id
//! of a transaction that began before the log does.
//!
//! [`read_transactions`] picks the changes to undo pages out of the log on all threads, and then follows them in
//! order. Each transaction comes out as a [`LoggedTransaction`], with its [`RowCounts`] and its
//! [`DictionaryChange`]s.

mod dictionary;
mod events;
mod logged;
mod open;
mod read;
mod stored;
#[cfg(test)]
mod tests;
mod tracker;

pub use dictionary::{DictionaryChange, find_dictionary_changes};
pub use logged::{LoggedTransaction, Outcome, RowCounts};
pub use read::{ReadError, read_transactions};
