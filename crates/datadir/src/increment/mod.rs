//! Incremental backups: for each tablespace a `.delta` with its changed pages, and all other files in full.

mod apply;
mod delta;
mod listing;
mod other_files;

pub use apply::apply_increment;
