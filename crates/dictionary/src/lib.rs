//! The data dictionary: InnoDB's `SYS_*` tables as table and index definitions.
//!
//! A [`Dictionary`] reads the rows that are not delete-marked. They are the committed definitions once
//! the dictionary's own tables have been rolled back, and the uncommitted ones before.

mod column;
mod instant;
mod rows;
mod system;
mod table;

pub use column::Prefix;
pub use instant::read_field_map;
pub use rows::{Dictionary, IndexRow, TableRow};
pub use system::{SYS_INDEXES, SYS_TABLES};
pub use table::{Index, IndexField, Source, Table};
