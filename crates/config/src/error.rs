//! Why the options cannot be used.

use std::fmt;
use std::path::PathBuf;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// Why the options cannot be used.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each field's part is spelled out in its message")]
pub enum Error {
    /// A file cannot be read or written.
    #[error(transparent)]
    File(#[from] recover_storage::FileError),
    /// Someone else holds the lock on this file or folder.
    #[error(
        "{} is locked by a running server or another recover. Stop that, or work on a copy (not one made of hard links)",
        .0.display()
    )]
    Locked(PathBuf),
    /// The folder for the result is unsuitable.
    #[error("--output {} {problem}. Name a new or empty directory outside the source", path.display())]
    BadOutput { path: PathBuf, problem: &'static str },
    /// The options contradict each other or make no sense.
    #[error("{0}")]
    Usage(&'static str),
    /// A line of an option file cannot be used.
    #[error("{place}: {problem}. Correct that line, or give the settings as flags")]
    OptionFile { place: Place, problem: String },
    /// An option file leads out of the copy, to a folder that would be written.
    #[error(
        "{place} names {}, which is outside the copy and may hold the original files. Copy that folder and name the \
         copy with --{flag}, or use --output",
        folder.display()
    )]
    FolderOfOriginal { place: Place, folder: PathBuf, flag: &'static str },
    /// The key file cannot be used.
    #[error(transparent)]
    KeyFile(#[from] recover_crypto::KeyFileError),
    /// A backup is still compressed or streamed.
    #[error("{} is {form}. Unpack it first, with `{command}`", path.display())]
    Packed { path: PathBuf, form: &'static str, command: String },
}

/// A line of an option file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Place {
    pub(crate) path: PathBuf,
    pub(crate) line: usize,
}

impl fmt::Display for Place {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "line {} of {}", self.line, self.path.display())
    }
}

impl Place {
    /// The error for what is wrong with this line.
    pub fn refuse(&self, problem: impl ToString) -> Error {
        Error::OptionFile { place: self.clone(), problem: problem.to_string() }
    }
}
