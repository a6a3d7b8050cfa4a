//! What a command has written.

use recover_format::Lsn;
use recover_report::Problem;
use serde::Serialize;

/// What a dump or an export holds, and what it lacks.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Summary {
    /// The point of the log whose committed state it is. `None` for files that were read without their log.
    pub reached_lsn: Option<Lsn>,
    /// In the order in which they were written.
    pub tables: Vec<WrittenTable>,
    /// What is not InnoDB's to give, or cannot be loaded again.
    pub left_out: Vec<String>,
    /// What is lost or in doubt.
    pub problems: Vec<Problem>,
    /// What else the user should know.
    pub warnings: Vec<String>,
    /// For an export, the steps that import it.
    pub steps: Option<String>,
}

/// A table in a [`Summary`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct WrittenTable {
    /// As SQL shows it: `schema.table`.
    pub name: String,
    /// `None` in an export, which does not count them.
    pub rows: Option<u64>,
}
