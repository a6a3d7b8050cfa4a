//! The data dictionary: InnoDB's `SYS_*` tables as table and index definitions.
//!
//! A [`Dictionary`] reads the rows that are not delete-marked. They are the committed definitions once
//! the dictionary's own tables have been rolled back, and the uncommitted ones before.

mod altered;
mod column;
mod instant;
mod rows;
mod shape;
mod system;
mod table;

pub use altered::{AlteredColumns, AlteredMetadata};
pub use column::Prefix;
pub use rows::{Dictionary, IndexRow, TableRow};
pub use system::{SYS_COLUMNS, SYS_INDEXES, SYS_TABLES};
pub use table::{Index, IndexField, Source, Table};
