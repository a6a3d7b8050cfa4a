//! Making the staged changes real, in place or in a new directory.

mod in_place;
mod journal;
mod output;
mod plan;

pub use in_place::{Interrupted, find_interrupted};
pub(crate) use journal::{JOURNAL_HEADER_SIZE, JOURNAL_NAME};
pub use output::OutputFolder;
pub use plan::Plan;
