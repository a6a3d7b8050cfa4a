//! Making the staged changes real, in place or in a new directory.
//!
//! A [`Plan`] lists everything that changes. In place it is written to the journal and then carried out, so
//! that an [`Interrupted`] run can be finished. For a new directory it is merged with a copy of the source,
//! in an [`OutputFolder`].

mod changed_files;
mod error;
mod in_place;
mod journal;
mod manifest;
mod output;
mod output_folder;
mod plan;
mod replay;
mod runs;

pub use error::Error;
pub use in_place::{Interrupted, find_interrupted};
pub use output_folder::OutputFolder;
pub use plan::Plan;
