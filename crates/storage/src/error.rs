//! An I/O error that says what was being done to which file.

use std::io;
use std::path::{Path, PathBuf};

/// A failed read or change. Its message names the file, the offset of a read, and what to do.
#[derive(Debug, thiserror::Error)]
#[error("cannot {action} {}{}: {source}. {}", path.display(), place(*offset), advice(source))]
pub struct FileError {
    action: &'static str,
    path: PathBuf,
    offset: Option<u64>,
    source: io::Error,
}

impl FileError {
    /// The file or directory that failed.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The first byte that could not be read, if a read failed.
    pub fn offset(&self) -> Option<u64> {
        self.offset
    }

    /// What the operating system reported.
    pub fn kind(&self) -> io::ErrorKind {
        self.source.kind()
    }
}

/// The cause of a read that the end of its file has cut short.
pub(crate) fn past_the_end() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "the file is shorter than that")
}

fn place(offset: Option<u64>) -> String {
    offset.map_or_else(String::new, |offset| format!(" at offset {offset}"))
}

fn advice(error: &io::Error) -> &'static str {
    use io::ErrorKind::{NotFound, PermissionDenied, QuotaExceeded, ReadOnlyFilesystem, StorageFull};
    match error.kind() {
        StorageFull | QuotaExceeded => "Free some space on that file system",
        PermissionDenied | ReadOnlyFilesystem => {
            "Run as root or as the owner of the files; for a read-only source, use --output"
        }
        io::ErrorKind::FileTooLarge => "Check that it is the right file",
        io::ErrorKind::UnexpectedEof => {
            "Check that the copy is complete and that nothing else is changing it"
        }
        NotFound => "Check the path, and that the copy is complete",
        _ => "Check the file, its device and the kernel's log",
    }
}

/// Adds the action and the file to an I/O error.
pub trait Context<T> {
    /// `action` completes "cannot ... FILE", as "open" or "set the mode of" do.
    fn context(self, action: &'static str, path: &Path) -> Result<T, FileError>;

    /// The same for something that failed at a byte of the file.
    fn context_at(self, action: &'static str, path: &Path, offset: u64) -> Result<T, FileError>
    where
        Self: Sized,
    {
        self.context(action, path).map_err(|error| FileError { offset: Some(offset), ..error })
    }
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn context(self, action: &'static str, path: &Path) -> Result<T, FileError> {
        self.map_err(|source| FileError {
            action,
            path: path.to_owned(),
            offset: None,
            source: source.into(),
        })
    }
}
