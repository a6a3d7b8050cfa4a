//! An I/O error that says what was being done to which file.

use std::io;
use std::path::{Path, PathBuf};

#[derive(Debug, thiserror::Error)]
#[error("cannot {action} {}: {source}. {}", path.display(), advice(source))]
pub struct FileError {
    action: &'static str,
    path: PathBuf,
    source: io::Error,
}

impl FileError {
    pub fn kind(&self) -> io::ErrorKind {
        self.source.kind()
    }
}

fn advice(error: &io::Error) -> &'static str {
    use io::ErrorKind::{NotFound, PermissionDenied, QuotaExceeded, ReadOnlyFilesystem, StorageFull};
    match error.kind() {
        StorageFull | QuotaExceeded => "Free some space on that file system",
        PermissionDenied | ReadOnlyFilesystem => {
            "Run as root or as the owner of the files; for a read-only source, use --output"
        }
        io::ErrorKind::FileTooLarge => "Check that it is the right file",
        NotFound => "Check the path, and that the copy is complete",
        _ => "Check the file, its device and the kernel's log",
    }
}

/// Adds the action and the file to an I/O error.
pub trait Context<T> {
    fn context(self, action: &'static str, path: &Path) -> Result<T, FileError>;
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn context(self, action: &'static str, path: &Path) -> Result<T, FileError> {
        self.map_err(|source| FileError { action, path: path.to_owned(), source: source.into() })
    }
}
