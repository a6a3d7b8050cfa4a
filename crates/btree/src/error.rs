//! Why a tree cannot be read or changed.

/// The result of anything that reads or changes pages.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a tree cannot be read or changed. Only the first kind means that something is wrong with the files.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// A file cannot be read or written, or a page is damaged.
    #[error(transparent)]
    Tablespace(#[from] recover_tablespace::Error),
    /// The files are sound, but this needs the server.
    #[error("{0}")]
    Unsupported(Box<str>),
    /// Keys are not in the order that their collation gives here, so the index must be scanned instead.
    #[error("the keys of index {0} are not in the expected order")]
    Disordered(recover_format::IndexId),
}

impl Error {
    /// Leaves the work to the server. `reason` is shown to the user.
    #[cold]
    pub fn unsupported(reason: impl ToString) -> Self {
        Self::Unsupported(reason.to_string().into())
    }

    /// Says which table and index a damaged page belongs to.
    pub fn owned_by(self, describe: impl FnOnce() -> String) -> Self {
        match self {
            Self::Tablespace(error) => Self::Tablespace(error.owned_by(describe)),
            other => other,
        }
    }
}

impl From<recover_storage::FileError> for Error {
    fn from(error: recover_storage::FileError) -> Self {
        Self::Tablespace(error.into())
    }
}

impl From<recover_schema::BadName> for Error {
    fn from(error: recover_schema::BadName) -> Self {
        Self::Tablespace(error.into())
    }
}
