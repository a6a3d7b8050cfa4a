//! Transactions: finding the unfinished ones, and rolling them back as sets.
//!
//! InnoDB changes a row in place, after it has noted the old values in an [undo record](record). Redo restores
//! rows and undo records alike, committed or not. What is left to do is to take the unfinished work back.
//!
//! [`TransactionSystem::scan`] reads the rollback segments, and finds each unfinished [`Transaction`]. A server
//! would now undo their records one by one, newest first, with a search in every index for each. [`Rollback::run`]
//! reaches the same rows with one visit to each leaf. It does the dictionary first, and then table by table:
//!
//! 1. The undo records say which leaves of the clustered index to visit.
//! 2. On those leaves, each row that a *doomed* transaction wrote, one that is being rolled back, is taken back
//!    along its own roll pointers to its last committed version. Only that net result is written.
//! 3. What the versions imply for the secondary indexes is sorted, and each of their leaves is visited once.
//!
//! Following roll pointers is what makes undo records harmless that were never applied, or that an interrupted
//! rollback has already undone: no row leads to them. At the end the undo logs are emptied. A transaction that only
//! the server can undo is noted in [`Obstacles`], and left whole.
//!
//! | To learn | Read |
//! |---|---|
//! | where transactions are kept, and how they end | `system/` |
//! | the bytes of an undo record | `record/` |
//! | the order of the work | `rollback.rs`, then `table.rs` |
//! | how one row goes back | `clustered.rs`, with `chain.rs`, `version.rs` and `dependencies.rs` |
//! | how secondary indexes follow | `entries.rs`, `secondary.rs`, `change_buffer/` |
//! | how DDL is undone | `ddl.rs`, `metadata.rs` |

pub mod audit;
mod chain;
mod change_buffer;
mod clustered;
mod context;
mod ddl;
mod dependencies;
mod entries;
mod metadata;
pub mod record;
mod rollback;
mod secondary;
mod summary;
mod system;
mod table;
mod version;
pub mod versions;

pub use change_buffer::torn_change_buffer_root;
pub use rollback::{Obstacles, Rollback, RolledBack, TableRows};
pub use system::{SegmentPosition, Transaction, TransactionSystem};
