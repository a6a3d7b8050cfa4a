//! The files of the data directory by their paths, whether or not they are InnoDB's.

use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use recover_schema::TableName;
use recover_storage::read_small_file;
use recover_tablespace::{Result, SourceFile};

use crate::directory::Directory;
use crate::overlay::Content;

/// The most that [`Files::read`] takes, in bytes.
const LONGEST: u64 = 16 << 20;
/// Each schema has this file, and loses it last.
const SCHEMA_OPTIONS: &str = "db.opt";

/// Reads files as things stand, and notes changes to them, which are published with the pages. A path is
/// absolute, or relative to the data directory.
#[derive(Clone, Copy)]
pub struct Files<'a> {
    directory: &'a Mutex<Directory>,
}

impl<'a> Files<'a> {
    pub(crate) fn new(directory: &'a Mutex<Directory>) -> Self {
        Self { directory }
    }

    /// The files with this extension in the schema folders, with the tables that they are named after.
    pub fn list(self, extension: &str) -> Result<Vec<(TableName, PathBuf)>> {
        self.directory.lock().list(extension)
    }

    fn content(self, path: &Path) -> Option<Content> {
        let directory = self.directory.lock();
        directory.overlay.content(&directory.locations.datadir.join(path))
    }

    /// What a small file holds, or `None` if there is no such file.
    pub fn read(self, path: &Path) -> Result<Option<Vec<u8>>> {
        Ok(match self.content(path) {
            Some(Content::File(source) | Content::Copy(source)) => Some(read_small_file(&source, LONGEST)?),
            Some(Content::Bytes(bytes)) => Some(bytes),
            None => None,
        })
    }

    /// The length of a file and up to `count` bytes from its start, or `None` if there is no such file.
    pub fn read_start(self, path: &Path, count: usize) -> Result<Option<(u64, Vec<u8>)>> {
        Ok(match self.content(path) {
            Some(Content::File(source) | Content::Copy(source)) => {
                let file = SourceFile::new(&self.directory.lock().storage, &source)?;
                Some((file.length(), file.read_to_vec(0, file.length().min(count as u64) as usize)?))
            }
            Some(Content::Bytes(bytes)) => {
                Some((bytes.len() as u64, bytes[..count.min(bytes.len())].to_vec()))
            }
            None => None,
        })
    }

    /// Removes a file of any size.
    pub fn remove(self, path: &Path) {
        let mut directory = self.directory.lock();
        let path = directory.locations.datadir.join(path);
        directory.overlay.take(&path);
    }

    /// Gives a small file new contents, or removes it. With `db.opt` its folder goes too, if it ends up empty.
    pub fn set(self, path: &Path, bytes: Option<Vec<u8>>) -> Result<()> {
        if self.read(path).is_ok_and(|old| old == bytes) {
            return Ok(());
        }
        let mut directory = self.directory.lock();
        let path = directory.locations.datadir.join(path);
        if let Some(bytes) = bytes {
            directory.overlay.place(&path, Content::Bytes(bytes));
            return Ok(());
        }
        directory.overlay.take(&path);
        if path.ends_with(SCHEMA_OPTIONS)
            && let Some(folder) = path.parent()
            && folder != directory.locations.datadir
        {
            directory.overlay.emptied.insert(folder.to_owned());
        }
        Ok(())
    }

    /// Removes a schema's folder, if it ends up empty.
    pub fn remove_folder(self, path: &Path) {
        let mut directory = self.directory.lock();
        let path = directory.locations.datadir.join(path);
        if path.is_dir() {
            directory.overlay.emptied.insert(path);
        }
    }

    /// Cuts a file of any size off after `length` bytes.
    pub fn shorten(self, path: &Path, length: u64) {
        let mut directory = self.directory.lock();
        let path = directory.locations.datadir.join(path);
        directory.overlay.shortened.insert(path, length);
    }

    /// Adds `extension` to the name of a file, given by its absolute path, so that the server no longer sees
    /// it. An output does not get it at all.
    pub fn set_aside(self, path: &Path, extension: &str) {
        let mut directory = self.directory.lock();
        if let Some(content) = directory.overlay.take(path)
            && directory.output.is_none()
        {
            directory.overlay.place(&path.with_added_extension(extension), content);
        }
    }

    /// Makes publishing to an output fail if a file, given by its absolute path, is written to before it has
    /// been copied.
    pub fn expect_unchanged(self, path: &Path) -> Result<()> {
        Ok(self.directory.lock().watch(path)?)
    }
}
