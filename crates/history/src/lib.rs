//! What the log says happened, and which points in it a directory can be brought to.
//!
//! A [`Base`] is a directory together with its own log, its increments and any later log, surveyed up to a target.
//! [`transactions`] follows the undo logs through that log, and a [`Timeline`] groups the commits on the dictionary
//! into DDL statements. With these, [`target`] turns a transaction or a time into an LSN, [`reach`] says whether the
//! files can still stop there, and a [`Moment`] says which archived definition files belong to it.

mod base;
mod cluster;
mod damage;
mod error;
mod loading;
mod moment;
pub mod reach;
pub mod target;
mod timeline;
pub mod transactions;
mod uncovered;
pub mod undo_change;

pub use base::{BackupNotes, BackupPages, Base, Marks, Stage, Until};
pub use cluster::find_late_position;
pub use damage::correct_advice;
pub use error::{Error, Gap};
pub use loading::find_loads;
pub use moment::Moment;
pub use timeline::{Import, Split, Statement, StatementKind, Step, Stretch, Timeline};
pub use uncovered::Uncovered;
