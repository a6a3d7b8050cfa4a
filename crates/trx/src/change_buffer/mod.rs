//! The change buffer of 10.11 (`ibuf`): changes to secondary leaves that the server put off because the leaf was
//! not in memory.
//!
//! Such a leaf is out of date, and the changes are bound to its page number. So before rollback touches a table
//! they are applied, and those for free pages, which it might reuse, are dropped.

mod merge;
mod record;
mod root;

pub(crate) use merge::merge_change_buffer;
pub(crate) use root::mend_change_buffer;
pub use root::torn_change_buffer_root;
