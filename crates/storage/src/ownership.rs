//! Who owns a file, and who may use it.

use std::fs::{self, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use crate::error::{Context, FileError};

/// The owner and mode to give a new file, taken from an existing one.
#[derive(Clone, Copy, Debug)]
pub struct Ownership {
    user: u32,
    group: u32,
    mode: u32,
}

impl Ownership {
    /// Those of the file at `path`, or of the file that a link there leads to.
    pub fn of(path: &Path) -> Result<Self, FileError> {
        let metadata = fs::metadata(path).context("examine", path)?;
        Ok(Self { user: metadata.uid(), group: metadata.gid(), mode: metadata.mode() & 0o7777 })
    }

    /// For a copy of a write-protected source, which a server could not otherwise start on.
    pub fn writable(self) -> Self {
        Self { mode: self.mode | 0o200, ..self }
    }

    /// Gives the file at `path` this mode, and this owner as far as the process may.
    pub fn apply(self, path: &Path) -> Result<(), FileError> {
        match std::os::unix::fs::lchown(path, Some(self.user), Some(self.group)) {
            // Only root may give files away. Anyone else keeps the group if they can, and the mode.
            Err(error) if matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::InvalidInput) => {
                let _ = std::os::unix::fs::lchown(path, None, Some(self.group));
            }
            other => other.context("set the owner of", path)?,
        }
        fs::set_permissions(path, Permissions::from_mode(self.mode)).context("set the mode of", path)
    }
}
