//! Redo: applying the log's records to pages.
//!
//! [`redo()`] takes the segments of a [`recover_log::Survey`] in batches that fit a memory budget. A batch is a set
//! of mapped segments and a hash from each page to references into them; no record is copied. Its pages are
//! applied in small groups on all threads, and staged at once. [`Totals`] say how much was done.

mod batch;
mod delete;
mod directory;
mod effect;
mod insert;
mod redo;
#[cfg(test)]
mod tests;

pub use effect::apply_run;
pub use redo::{Error, Totals, redo};
