//! A binary log as a whole: which files it has, and the groups in them.

mod files;
mod walk;

pub use files::Binlog;
pub(crate) use files::read_index;
pub use walk::{Ending, ServerProcess};
