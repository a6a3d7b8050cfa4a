//! Taking a directory along its history: redo, and the things that redo does not cover.
//!
//! In the order of a run: [`check_statements`] refuses a target inside a statement, [`prepare_imports`] tells the
//! tablespaces which files came by `IMPORT TABLESPACE`, and [`redo`] applies increments and log. After rollback,
//! [`revive_documents`] mends FULLTEXT indexes, and [`settle_definitions`] brings the `.frm` files to the LSN reached.

mod catalog;
mod coverage;
mod damage;
mod definitions;
mod error;
mod fulltext;
mod imports;
mod recorded_paths;
mod stages;
mod statements;

pub use catalog::{Catalog, Entry};
pub use coverage::find_limits;
pub use damage::explain_damage;
pub use definitions::settle_definitions;
pub use definitions::stored::{describes_columns, fits_dictionary};
pub use error::Error;
pub use fulltext::revive_documents;
pub use imports::{AbsentImport, prepare_imports};
pub use recorded_paths::StalePaths;
pub use stages::{Redone, redo};
pub use statements::check_statements;
