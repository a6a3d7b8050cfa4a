//! Where the files of a directory come from.

use recover_format::Lsn;

/// It decides which files may be missing, and where others may be looked for.
#[derive(Clone, Copy, Debug, Default)]
pub struct Provenance {
    /// A backup lacks the work tables of DDL statements, and has remote files in its own folders.
    pub is_backup: bool,
    /// An earlier run has settled its links, so that they lead to its own files.
    pub is_recovered: bool,
    /// It was told to leave tables out.
    pub is_partial: bool,
    /// No file that was created after this LSN is among them.
    pub end: Lsn,
}
