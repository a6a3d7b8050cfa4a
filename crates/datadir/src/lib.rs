//! A data directory: which files it has, what log and increments do to them, and changing them all at once.
//!
//! [`Tablespaces`] has the open tablespaces by id, each a [`Space`]: its pages on disk, under those that
//! have been *staged*. A changed page goes to a staging file, or to a replacement for its own file, and
//! renames and deletions are only noted. So whatever is read here is the directory *as things stand*, while
//! nothing on disk has changed and a refusal costs nothing.
//!
//! | To | Use |
//! |---|---|
//! | Carry out the log's file records, and repair torn pages | [`follow_log`] |
//! | Bring the files to the state of an incremental backup | [`apply_increment`] |
//! | Open, delete and rename the files of tables, by their names in the dictionary | [`TableFiles`] |
//! | Read and change other files, such as `.frm` files, by their paths | [`Files`] |
//! | Make it all real, in place or in a new directory | [`publish::Plan`] |
//!
//! In place, the staging file becomes the journal that lets a killed run be finished.

mod directory;
mod files;
mod imports;
mod increment;
mod key_check;
mod locations;
mod logged_files;
mod overlay;
mod provenance;
pub mod publish;
mod repair;
mod replacement;
mod setup;
mod space;
mod staging;
mod table_files;
mod table_path;
mod tablespaces;
#[cfg(test)]
mod tests;
mod undo_files;

pub use files::Files;
pub use imports::ImportState;
pub use increment::apply_increment;
pub use key_check::confirm_keys;
pub use locations::Locations;
pub use logged_files::{follow_log, has_deleted_file, last_file_operation_done};
pub use provenance::Provenance;
pub use setup::{Setup, SkipRule};
pub use space::Space;
pub use staging::{FinalPages, StagingPlace};
pub use table_files::{Rename, TableFiles};
pub use tablespaces::Tablespaces;
