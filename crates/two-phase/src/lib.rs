//! Where InnoDB meets the binary log: what becomes of prepared transactions, and the position of the result.
//!
//! With a binary log, a commit has two phases: InnoDB prepares, the binary log is written, and InnoDB commits.
//! [`Surroundings`] finds the binary log that belongs to a directory. [`Surroundings::decide`] gives a [`Ruling`], with
//! a [`Decision`] for each transaction that a crash has caught in between. Once those are carried out,
//! [`Surroundings::settle`] reports from where the binary log can be replayed, and where a Galera node stands.

mod backup_notes;
mod cluster;
mod coordinator;
mod decide;
mod error;
mod position;
mod ruling;
mod semi_sync;
mod series;
mod settle;
mod start;
mod surroundings;

pub use error::Error;
pub use ruling::{Decision, Ruling};
pub use semi_sync::is_uncut_binlog;
pub use settle::{Preview, preview_position};
pub use surroundings::Surroundings;
