//! The binary log, in which the server notes every change for replicas and for replay.
//!
//! A [`Binlog`] is a series of numbered files, each a sequence of events. The events of one transaction or
//! statement form a [`Group`], which [`Binlog::walk`] finds, each with its [`Place`] and the [`GtidPosition`]
//! after it. Of a [`Statement`] we learn which tables and files it acts on.
//!
//! The log also coordinates two-phase commit: a transaction that the server prepared on its own behalf has
//! committed if its group is there.

mod bodies;
mod error;
mod events;
mod groups;
mod gtid;
mod log;
mod place;
mod start;
mod statement;
#[cfg(test)]
mod tests;
mod words;

pub use error::Error;
pub use groups::{Content, Group};
pub use gtid::GtidPosition;
pub use log::{Binlog, Ending, ServerProcess};
pub use place::{Place, series_of};
pub use start::{StartFault, check_index, has_usable_coordinator_log};
pub use statement::{FileChange, Statement, TableChange};
