//! Why changes cannot be published.

use std::path::{Path, PathBuf};

use recover_storage::FileError;

pub(super) type Result<T, E = Error> = std::result::Result<T, E>;

/// Each way in which publishing is refused or fails. Its message says what to do.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The operating system could not read or write a file.
    #[error(transparent)]
    File(#[from] FileError),
    /// A staged page cannot be read back, or a tablespace never got its page 0.
    #[error(transparent)]
    Tablespace(#[from] recover_tablespace::Error),
    /// In place, this file would be changed although it is no part of the copy.
    #[error(
        "{} must be changed, but lies outside the copy and may be the original. Copy its folder and name the copy \
         with --map-data-directory OLD=NEW, or use --output",
        .0.display()
    )]
    Outside(PathBuf),
    /// For an output, this file would be written outside of it.
    #[error(
        "{} lies outside the data directory and belongs to no table, so it has no place in the output. \
         Recover a copy in place, with --map-data-directory",
        .0.display()
    )]
    NotGathered(PathBuf),
    /// This file has changed between being read and being copied to the output.
    #[error(
        "{} lies outside the source, and a server has written to it during this run. Use a copy of it from the same \
         moment as the source, with --map-data-directory OLD=NEW or in place of the linked folder",
        .0.display()
    )]
    InUse(PathBuf),
    /// An interrupted run cannot be finished.
    #[error(
        "the journal {} of an interrupted run cannot be used: {problem}. The directory is half written; make a \
         new copy and start again",
        path.display()
    )]
    BadJournal {
        /// Where the journal is, or should be.
        path: PathBuf,
        /// What is wrong with it.
        problem: String,
    },
}

impl Error {
    pub(super) fn bad_journal(path: &Path, problem: impl ToString) -> Self {
        Self::BadJournal { path: path.to_owned(), problem: problem.to_string() }
    }
}
