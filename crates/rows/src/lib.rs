//! Rows without a server.
//!
//! A [`State`] is a directory after redo, and after rollback if committed rows are wanted. Nothing of it is published.
//!
//! | To | Use |
//! |---|---|
//! | Write its tables as SQL, CSV or JSON | [`dump`], or [`dump_lone_files`] where there is no such state |
//! | Write files for `IMPORT TABLESPACE` | [`export`] |
//! | List what a transaction that is still open in it has done | [`show`] |
//! | Write the SQL that takes that back | [`Revert`] |
//!
//! Inside, a `Table` joins an `.frm` file to InnoDB's trees, a `RowView` gives the columns of a record as `Cell`s, and
//! the formats write those to a `Sink`. No value need fit the memory.

mod cell;
mod changes;
mod dump;
mod error;
mod export;
mod folder;
mod format;
mod leaves;
mod revert;
mod show;
mod sink;
mod state;
mod summary;
mod table;

pub use dump::{Dump, dump, dump_lone_files};
pub use error::Error;
pub use export::export;
pub use format::Format;
pub use revert::Revert;
pub use show::{ShowAs, show};
pub use state::State;
pub use summary::{Summary, WrittenTable};
