//! The handles through which the other crates write.

use std::fs::{self, File, OpenOptions, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::{Context, Device, Disk, FileError, Operation};

/// The owner and mode to give a new file, taken from an existing one.
#[derive(Clone, Copy, Debug)]
pub struct Ownership {
    user: u32,
    group: u32,
    mode: u32,
}

impl Ownership {
    pub fn of(path: &Path) -> Result<Self, FileError> {
        let metadata = fs::metadata(path).context("examine", path)?;
        Ok(Self { user: metadata.uid(), group: metadata.gid(), mode: metadata.mode() & 0o7777 })
    }

    /// For a copy of a write-protected source, which a server could not otherwise start on.
    pub fn writable(self) -> Self {
        Self { mode: self.mode | 0o200, ..self }
    }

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
    pub fn new(device: Arc<dyn Device>) -> Self {
        Self(device)
    }

    fn perform(&self, action: &'static str, path: &Path, operation: Operation<'_>) -> Result<(), FileError> {
        self.0.perform(path, operation).context(action, path)
    }

    /// Opens a file for writing. A symbolic link is refused: it could lead to an original.
    pub fn open(&self, path: &Path) -> Result<WritableFile, FileError> {
        let no_follow = rustix::fs::OFlags::NOFOLLOW.bits() as i32;
        let file = OpenOptions::new().read(true).write(true).custom_flags(no_follow).open(path);
        Ok(WritableFile {
            file: file.context("open for writing", path)?,
            path: path.to_owned(),
            storage: self.clone(),
        })
    }

    /// Makes a new, empty file. One that is there is unlinked, never truncated: it may have other names.
    pub fn create(&self, path: &Path, ownership: Option<Ownership>) -> Result<WritableFile, FileError> {
        self.remove(path)?;
        self.perform("create", path, Operation::CreateFile)?;
        let file = self.open(path)?;
        ownership.map_or(Ok(()), |ownership| ownership.apply(path))?;
        Ok(file)
    }

    /// Makes a scratch file in `folder` that disappears when it is closed, however the process ends.
    pub fn create_nameless(&self, folder: &Path) -> Result<WritableFile, FileError> {
        let file = tempfile::tempfile_in(folder).context("create a temporary file in", folder)?;
        Ok(WritableFile { file, path: folder.join("(temporary file)"), storage: self.clone() })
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

    pub fn rename(&self, from: &Path, to: &Path) -> Result<(), FileError> {
        self.perform("rename", from, Operation::Rename { to })
    }

    pub fn sync_directory(&self, path: &Path) -> Result<(), FileError> {
        self.perform("sync", path, Operation::SyncDirectory)
    }

    /// Syncs the directory that holds `path`.
    pub fn sync_parent(&self, path: &Path) -> Result<(), FileError> {
        self.sync_directory(path.parent().unwrap_or(Path::new("/")))
    }
}

pub struct WritableFile {
    pub(crate) file: File,
    path: PathBuf,
    storage: Storage,
}

impl WritableFile {
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn perform(&self, action: &'static str, operation: Operation<'_>) -> Result<(), FileError> {
        self.storage.perform(action, &self.path, operation)
    }

    pub fn length(&self) -> Result<u64, FileError> {
        Ok(self.file.metadata().context("examine", &self.path)?.len())
    }

    pub fn read(&self, offset: u64, bytes: &mut [u8]) -> Result<(), FileError> {
        self.file.read_exact_at(bytes, offset).context("read", &self.path)
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) -> Result<(), FileError> {
        self.perform("write", Operation::Write { file: &self.file, offset, bytes })
    }

    pub fn erase(&self, offset: u64, length: u64) -> Result<(), FileError> {
        self.perform("punch a hole in", Operation::Erase { file: &self.file, offset, length })
    }

    pub fn set_length(&self, length: u64) -> Result<(), FileError> {
        self.perform("resize", Operation::SetLength { file: &self.file, length })
    }

    /// Keeps a file that is written out of order from being scattered.
    pub fn reserve(&self, length: u64) -> Result<(), FileError> {
        self.perform("resize", Operation::Reserve { file: &self.file, length })
    }

    /// Frees the kernel's cache of what has been synced.
    pub(crate) fn release_cache(&self) -> Result<(), FileError> {
        self.start_sync(0, 0)
    }

    /// Lets the device start on a range now, so that [`Self::sync`] has less to wait for.
    pub fn start_sync(&self, offset: u64, length: u64) -> Result<(), FileError> {
        self.perform("write", Operation::StartSync { file: &self.file, offset, length })
    }

    pub fn sync(&self) -> Result<(), FileError> {
        self.perform("sync", Operation::Sync { file: &self.file })
    }
}
