//! The folder of a result, which gets its name only when it is complete.

use std::ffi::OsStr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use recover_log::LOG_FILE_NAME;
use recover_storage::{Context, Ownership, Storage};

use super::error::{Error, Result};

const PARTIAL: &str = ".recover-partial";
/// The root of a file system has this folder.
pub(super) const LOST_AND_FOUND: &str = "lost+found";

/// Whether an entry of the destination is more than what an empty one may have.
fn is_content(name: &OsStr) -> bool {
    name != PARTIAL && name != LOST_AND_FOUND
}

/// The folder in which a result is built: beside its destination, or inside if that is a mount point.
pub struct OutputFolder {
    storage: Storage,
    destination: PathBuf,
    partial: PathBuf,
}

impl OutputFolder {
    /// `destination` is absolute, and either missing or without anything but an earlier attempt.
    pub fn new(storage: &Storage, destination: &Path) -> Self {
        let device = |path: &Path| path.metadata().map(|metadata| metadata.dev()).ok();
        let is_mount_point =
            destination.exists() && device(destination) != destination.parent().and_then(device);
        let is_inside =
            is_mount_point || destination.join(PARTIAL).exists() || destination.join(LOST_AND_FOUND).exists();
        let partial = if is_inside {
            destination.join(PARTIAL)
        } else {
            destination.with_file_name(format!(
                ".{}{PARTIAL}",
                destination.file_name().unwrap_or_default().display()
            ))
        };
        Self { storage: storage.clone(), destination: destination.to_owned(), partial }
    }

    /// Where the result is until it is complete.
    pub fn partial(&self) -> &Path {
        &self.partial
    }

    fn is_inside(&self) -> bool {
        self.partial.starts_with(&self.destination)
    }

    /// Whether an earlier attempt was killed while it moved its files up into the destination.
    fn is_half_moved(&self) -> bool {
        self.is_inside() && self.partial.join(LOG_FILE_NAME).exists()
    }

    /// Whether the destination holds anything that is not from an unfinished attempt.
    pub fn is_occupied(&self) -> bool {
        if !self.destination.exists() || self.is_half_moved() {
            return false;
        }
        match std::fs::read_dir(&self.destination) {
            Ok(entries) => entries.flatten().any(|entry| is_content(&entry.file_name())),
            Err(_) => true,
        }
    }

    /// Makes the folder, if it is not there, with the owner and the mode of `like`.
    pub fn create(&self, like: &Path) -> Result<(), Error> {
        self.storage.create_directories(self.partial.parent().unwrap_or(Path::new("/")))?;
        Ok(self.storage.create_directory(&self.partial, Ownership::of(like)?.writable())?)
    }

    /// Removes what an earlier attempt left.
    pub fn empty(&self) -> Result<(), Error> {
        if self.is_half_moved() {
            self.remove_contents(&self.destination)?;
        }
        self.remove_contents(&self.partial)
    }

    fn remove_contents(&self, folder: &Path) -> Result<()> {
        for entry in std::fs::read_dir(folder).context("list", folder)? {
            let entry = entry.context("list", folder)?;
            if is_content(&entry.file_name()) {
                self.storage.remove_tree(&entry.path())?;
            }
        }
        Ok(())
    }

    /// Removes an unfinished result. If that fails, the next run removes it.
    pub fn abandon(&self) {
        if self.empty().is_ok() {
            let _ = self.storage.remove_tree(&self.partial);
        }
    }

    /// Gives the complete result its name.
    pub(super) fn finish(&self) -> Result<()> {
        if !self.is_inside() {
            self.storage.rename(&self.partial, &self.destination)?;
            return Ok(self.storage.sync_parent(&self.destination)?);
        }
        // A mount point cannot be replaced. No server starts on it between the arrivals of `ibdata1` and the log.
        let move_up =
            |name: &OsStr| self.storage.rename(&self.partial.join(name), &self.destination.join(name));
        let mut names = Vec::new();
        for entry in std::fs::read_dir(&self.partial).context("list", &self.partial)? {
            names.push(entry.context("list", &self.partial)?.file_name());
        }
        names.sort_by_key(|name| !name.as_encoded_bytes().starts_with(b"ibdata"));
        for name in names {
            if name != LOG_FILE_NAME {
                move_up(&name)?;
            }
        }
        self.storage.sync_directory(&self.destination)?;
        move_up(LOG_FILE_NAME.as_ref())?;
        Ownership::of(&self.partial)?.apply(&self.destination)?;
        self.storage.remove(&self.partial)?;
        Ok(self.storage.sync_directory(&self.destination)?)
    }
}
