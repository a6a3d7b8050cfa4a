//! What the log's file records (`FILE_CREATE`, `FILE_RENAME`, `FILE_DELETE`, `FILE_MODIFY`) mean for the files.
//!
//! A record is durable before its operation happens, so the directory may show any prefix of them. A
//! file is therefore recognised by the id in it, under any name that the log ever gave that id.

mod already_done;
mod carry_out;
mod follow;
mod history;
mod search;

pub use already_done::{has_deleted_file, last_file_operation_done};
pub use follow::follow_log;
