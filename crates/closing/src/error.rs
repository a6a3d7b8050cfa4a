//! Harm that the run would cause.

use std::path::PathBuf;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// Harm that the run would cause.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each field's part is spelled out in its message")]
pub enum Error {
    /// A table would lack its file, or the files cannot be read.
    #[error(transparent)]
    Replay(recover_replay::Error),
    /// A file to gather is newer than the source.
    #[error(
        "{} lies outside the source and {evidence}: a server has gone on with it since the source was copied. Use a \
         copy of it from the same moment, with --map-data-directory OLD=NEW or in place of the linked folder; or give \
         its table up with --skip-table",
        path.display()
    )]
    MovedOn { path: PathBuf, evidence: String },
}

impl<T: Into<recover_replay::Error>> From<T> for Error {
    fn from(error: T) -> Self {
        Self::Replay(error.into())
    }
}
