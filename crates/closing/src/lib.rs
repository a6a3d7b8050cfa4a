//! The closing check: dictionary, files and definitions are held against each other before anything is published.
//!
//! Harm that the run would cause is an [`Error`]. Harm that was there before becomes a
//! [`Problem`](recover_report::Problem) in the report. [`check_identity`] comes between redo and rollback. After
//! rollback, [`check`] looks at every table, and [`check_lengths`] and [`check_suspects`] at pages that may be missing.

mod aria;
mod check;
mod closing;
mod completeness;
mod corrupted;
mod definitions;
mod error;
mod identity;
mod interrupted;
mod orphans;
mod outside;
mod system_files;
mod tables;

pub use check::{check, check_readable};
pub use completeness::{check_lengths, check_suspects, each_used_page};
pub use corrupted::backup_pages;
pub use error::Error;
pub use identity::{Counters, check_identity};
