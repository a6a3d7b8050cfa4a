//! Redo: applying the log's records to pages.
//!
//! The log is taken in batches that fit a memory budget. A batch is a set of mapped windows and a hash
//! from each page to references into them; no record is copied. One batch is indexed while the one
//! before is applied, page by page on all threads.

mod batch;
mod delete;
mod effect;
mod insert;
mod redo;

pub use effect::apply_run;
pub use redo::{Error, Totals, redo};
