//! Redo: applying the log's records to pages.
//!
//! The log is taken in batches that fit a memory budget. A batch is a set of mapped windows and a hash
//! from each page to references into them; no record is copied. Its pages are applied in
//! small groups on all threads, and staged at once.

mod batch;
mod delete;
mod effect;
mod insert;
mod redo;

pub use redo::{Error, Totals, redo};
