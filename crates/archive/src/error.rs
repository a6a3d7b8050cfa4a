//! Why an archive cannot be read or continued.

use std::path::PathBuf;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an archive cannot be read or continued.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each field's part is spelled out in its message")]
pub enum Error {
    /// A file cannot be read or written.
    #[error(transparent)]
    File(#[from] recover_storage::FileError),
    /// The redo log cannot be used.
    #[error(transparent)]
    Log(#[from] recover_log::Error),
    /// The folder is locked, or in the wrong place.
    #[error(transparent)]
    Config(#[from] recover_config::Error),
    /// A side file is damaged, or of an unknown version.
    #[error("line {line} of {} cannot be used: {problem}. Copy the archive again", path.display())]
    BadSideFile { path: PathBuf, line: u64, problem: &'static str },
    /// The archive does not tell where the log stood at a time.
    #[error("cannot stop at {time}: {problem}. Give another time, or an LSN")]
    UnknownTime { time: jiff::Timestamp, problem: String },
}
