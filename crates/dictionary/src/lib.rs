//! The data dictionary: InnoDB's `SYS_*` tables as table and index definitions.
//!
//! A [`Dictionary`] reads those tables from the system tablespace. A [`TableRow`] says that a table exists
//! and where it is, and an [`IndexRow`] the same of an index. [`Dictionary::load`] joins them with the rows
//! of their columns and fields to a [`Table`], which has a [`Tree`](recover_btree::Tree) for each [`Index`].
//! What an instant `ALTER TABLE` has done is not in the `SYS_*` tables, but in the table's own first record,
//! and `load` reads that too.
//!
//! Only rows that are not delete-marked count. They are the committed definitions once the dictionary's
//! own tables have been rolled back, and the uncommitted ones before.

mod column;
mod dictionary;
mod field_map;
mod rows;
mod system;
mod table;
#[cfg(test)]
mod tests;

pub use dictionary::{AlteredColumns, AlteredMetadata, Dictionary, ForeignKey};
pub use rows::{IndexRow, TableRow};
pub use system::{SYS_COLUMNS, SYS_INDEXES, SYS_TABLES};
pub use table::{Index, IndexField, Prefix, Source, Table};
