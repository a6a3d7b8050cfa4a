//! Opening, making, renaming and removing files by name.

use std::fs::{self, File, OpenOptions};
use std::io::ErrorKind;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::device::{Device, Disk, Operation};
use crate::error::{Context, FileError};
use crate::ownership::Ownership;
use crate::readable::ReadableFile;
use crate::writable::WritableFile;

/// The way to a file system. Clones share one [`Device`]; the default is the real [`Disk`].
#[derive(Clone)]
pub struct Storage(Arc<dyn Device>);

impl Default for Storage {
    fn default() -> Self {
        Self::new(Arc::new(Disk))
    }
}

impl std::fmt::Debug for Storage {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("Storage")
    }
}

impl Storage {
    /// A storage whose every read and change is left to `device`.
    pub fn new(device: Arc<dyn Device>) -> Self {
        Self(device)
    }

    fn perform(&self, action: &'static str, path: &Path, operation: Operation<'_>) -> Result<(), FileError> {
        self.0.perform(path, operation).context(action, path)
    }

    /// Opens a file that is only read. Symbolic links are followed.
    pub fn open_readable(&self, path: &Path) -> Result<ReadableFile, FileError> {
        ReadableFile::open(&self.0, path)
    }

    fn writable(&self, file: File, path: PathBuf) -> WritableFile {
        WritableFile::new(ReadableFile { file, path, device: Arc::clone(&self.0) })
    }

    /// Opens a file for writing. A symbolic link is refused: it could lead to an original.
    pub fn open(&self, path: &Path) -> Result<WritableFile, FileError> {
        let no_follow = rustix::fs::OFlags::NOFOLLOW.bits() as i32;
        let file = OpenOptions::new().read(true).write(true).custom_flags(no_follow).open(path);
        Ok(self.writable(file.context("open for writing", path)?, path.to_owned()))
    }

    /// Makes a new, empty file. One that is there is unlinked, never truncated: it may have other names.
    pub fn create(&self, path: &Path, ownership: Option<Ownership>) -> Result<WritableFile, FileError> {
        self.remove(path)?;
        self.perform("create", path, Operation::CreateFile)?;
        let file = self.open(path)?;
        if let Some(ownership) = ownership {
            ownership.apply(path)?;
        }
        Ok(file)
    }

    /// Makes a scratch file in `folder` that disappears when it is closed, however the process ends.
    pub fn create_nameless(&self, folder: &Path) -> Result<WritableFile, FileError> {
        let file = tempfile::tempfile_in(folder).context("create a temporary file in", folder)?;
        Ok(self.writable(file, folder.join("(temporary file)")))
    }

    /// Gives `path` new, synced contents in one step. The caller syncs the directory.
    pub fn replace(&self, path: &Path, bytes: &[u8], ownership: Ownership) -> Result<(), FileError> {
        self.replace_with(path, ownership, |file| file.write(0, bytes).and_then(|()| file.sync()))
    }

    /// The same with a file that `fill` writes and syncs.
    pub fn replace_with(
        &self,
        path: &Path,
        ownership: Ownership,
        fill: impl FnOnce(&WritableFile) -> Result<(), FileError>,
    ) -> Result<(), FileError> {
        let temporary = path.with_added_extension("recover-new");
        fill(&self.create(&temporary, Some(ownership))?)?;
        self.rename(&temporary, path)
    }

    /// Makes a directory unless it is there.
    pub fn create_directory(&self, path: &Path, ownership: Ownership) -> Result<(), FileError> {
        if !path.is_dir() {
            self.perform("create", path, Operation::CreateDirectory)?;
        }
        ownership.apply(path)
    }

    /// Makes a directory and those above it that are missing, with the mode that `mkdir -p` gives.
    pub fn create_directories(&self, path: &Path) -> Result<(), FileError> {
        self.0.create_directories(path).context("create", path)
    }

    /// Removes a file or an empty directory, if it is there.
    pub fn remove(&self, path: &Path) -> Result<(), FileError> {
        match fs::symlink_metadata(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            _ => self.perform("remove", path, Operation::Remove),
        }
    }

    /// Removes a directory with all it holds, following no link.
    pub fn remove_tree(&self, path: &Path) -> Result<(), FileError> {
        if fs::symlink_metadata(path).is_ok_and(|metadata| metadata.is_dir()) {
            for entry in fs::read_dir(path).context("list", path)? {
                self.remove_tree(&entry.context("list", path)?.path())?;
            }
        }
        self.remove(path)
    }

    /// Moves a file or directory in one step, in place of any file at `to`.
    pub fn rename(&self, from: &Path, to: &Path) -> Result<(), FileError> {
        self.perform("rename", from, Operation::Rename { to })
    }

    /// Makes the names in a directory durable.
    pub fn sync_directory(&self, path: &Path) -> Result<(), FileError> {
        self.perform("sync", path, Operation::SyncDirectory)
    }

    /// Syncs the directory that holds `path`.
    pub fn sync_parent(&self, path: &Path) -> Result<(), FileError> {
        self.sync_directory(path.parent().unwrap_or(Path::new("/")))
    }
}
