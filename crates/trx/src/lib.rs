//! Transactions: finding the unfinished ones, and rolling them back as sets.
//!
//! [`TransactionSystem::scan`] reads the rollback segments. [`Rollback::run`] then works table by table:
//!
//! 1. The undo records say which leaves of the clustered index to visit.
//! 2. On those leaves, each row that a doomed transaction wrote is taken back along its own roll
//!    pointers to its last committed version. Only that net result is written.
//! 3. What the versions imply for the secondary indexes is sorted, and each of their leaves is visited
//!    once.
//!
//! Following roll pointers is what makes undo records harmless that were never applied, or that an
//! interrupted rollback has already undone: no row leads to them.

pub mod audit;
mod change_buffer;
mod clustered;
mod ddl;
mod entries;
mod finish;
mod metadata;
pub mod record;
mod rollback;
mod secondary;
mod sort;
mod summary;
mod system;
mod version;

pub use change_buffer::torn_change_buffer_root;
pub use rollback::{Obstacles, Rollback, RolledBack, TableRows};
pub use system::{Transaction, TransactionSystem};
