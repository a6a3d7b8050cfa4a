//! Why a directory cannot be taken to its target.

use std::path::PathBuf;

use recover_format::{Lsn, PageId};

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a directory cannot be taken to its target.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each field's part is spelled out in its message")]
pub enum Error {
    /// The log or the files cannot be used.
    #[error(transparent)]
    History(recover_history::Error),
    /// A table got pages by `IMPORT TABLESPACE` that no input has.
    #[error(
        "table {table} got its pages by IMPORT TABLESPACE, and neither the log nor an increment has those, nor a backup \
         whose own log has the DISCARD. Use a later full backup, or give the table up with --skip-table{}",
        before.map_or(String::new(), |lsn| format!("; or stop before the import: the latest LSN that can be reached is {lsn}"))
    )]
    Import { table: String, before: Option<Lsn> },
    /// A table needs a work file that the backup left out.
    #[error(
        "ALTER TABLE was rebuilding {table} during the backup, which leaves out the file that is being built. Use \
         another backup, or give the table up with --skip-table; or stop before that statement ends: the latest LSN \
         that can be reached is {before}"
    )]
    RebuiltDuringBackup { table: String, before: Lsn },
    /// A table has left InnoDB since the base.
    #[error(
        "ALTER TABLE has moved the rows of {table} to another engine, of which the log has nothing. Use a later \
         backup, or give the table up with --skip-table; or stop before that: the latest LSN that can be reached is \
         {before}"
    )]
    EngineChanged { table: String, before: Lsn },
    /// A page of a secondary index is torn.
    #[error(
        "{}, {page} ({owner}): {problem}. Only that index is damaged, and the rows are not. To keep them, start a server \
         on another copy with --innodb-force-recovery=1, run {statement}, and add the index again. --skip-table would \
         give up the whole table",
        path.display()
    )]
    DamagedIndex { path: PathBuf, page: PageId, owner: String, problem: String, statement: String },
    /// The target would split a statement.
    #[error(
        "LSN {reached} is inside a DDL statement ({table}), and the result would have half of it. The nearest safe LSNs \
         are {before} before it and {} after it",
        after.map_or("none that this base and log reach".to_owned(), |lsn| lsn.to_string())
    )]
    InsideDdl { table: String, reached: Lsn, before: Lsn, after: Option<Lsn> },
    /// The `.frm` files of the target's time are not at hand.
    #[error(
        "at LSN {reached} the definition files of these tables would be out of step with InnoDB, because redo does \
         not cover them: {}. Use a --log-dir that recover archive was writing at that time, stop on the other side of their DDL, \
         or give --accept-stale-definitions and put the right .frm files in place yourself",
        recover_schema::decode_name(&tables.join(", "))
    )]
    StaleDefinitions { tables: Vec<String>, reached: Lsn },
}

impl<T: Into<recover_history::Error>> From<T> for Error {
    fn from(error: T) -> Self {
        Self::History(error.into())
    }
}
