//! Tablespace files: finding them, reading pages from them, and changing them all at once.
//!
//! [`Tablespaces`] is the directory as it will be. Changed pages go to a staging file, or to a replacement
//! for their own file. Renames and deletions are only noted. So until [`publish`] nothing in the directory
//! has changed, and a refusal costs nothing. In place, the staging file becomes the journal that lets a
//! killed run be finished.

mod backup;
mod catalog;
mod codec;
mod compression;
mod delta;
mod directory;
mod doublewrite;
mod error;
mod examine;
mod import;
mod increment;
mod key_check;
mod links;
mod locations;
mod logged_files;
mod other_files;
mod overlay;
mod provenance;
pub mod publish;
mod replacement;
mod skip;
mod source;
mod space;
mod staging;
mod system;
mod table_path;
mod tables;

pub use catalog::{Setup, Tablespaces};
pub use error::{Error, Problem, Result};
pub use locations::Locations;
pub use provenance::Provenance;
pub use skip::SkipRule;
pub use space::{Space, StoredPage};
pub use staging::{FinalPages, StagingPlace};
