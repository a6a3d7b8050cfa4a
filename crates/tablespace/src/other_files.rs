//! Files in the data directory that are not InnoDB's, and that change with the result. Paths are relative.

use std::path::Path;

use recover_storage::read_small_file;

use crate::overlay::Content;
use crate::source::SourceFile;
use crate::{Result, Tablespaces};

const LONGEST: u64 = 16 << 20;

impl Tablespaces {
    /// What a small file holds, as things stand.
    pub fn read_file(&self, path: &Path) -> Result<Option<Vec<u8>>> {
        let directory = self.directory.lock();
        match directory.overlay.content(&directory.locations.datadir.join(path)) {
            Some(Content::File(source) | Content::Copy(source)) => {
                Ok(Some(read_small_file(&source, LONGEST)?))
            }
            Some(Content::Bytes(bytes)) => Ok(Some(bytes)),
            None => Ok(None),
        }
    }

    /// The length of a file and up to `count` bytes from its start, as things stand.
    pub fn read_start(&self, path: &Path, count: usize) -> Result<Option<(u64, Vec<u8>)>> {
        let content = {
            let directory = self.directory.lock();
            directory.overlay.content(&directory.locations.datadir.join(path))
        };
        Ok(match content {
            Some(Content::File(source) | Content::Copy(source)) => {
                let file = SourceFile::new(&source)?;
                Some((file.length, file.read_to_vec(0, file.length.min(count as u64) as usize)?))
            }
            Some(Content::Bytes(bytes)) => {
                Some((bytes.len() as u64, bytes[..count.min(bytes.len())].to_vec()))
            }
            None => None,
        })
    }

    /// Removes a file of any size.
    pub fn remove_file(&self, path: &Path) {
        let mut directory = self.directory.lock();
        let full = directory.locations.datadir.join(path);
        directory.overlay.take(&full);
    }

    /// Gives a small file new contents, or removes it, and its folder too if that leaves it empty.
    pub fn set_file(&self, path: &Path, bytes: Option<Vec<u8>>) -> Result<()> {
        if self.read_file(path).is_ok_and(|old| old == bytes) {
            return Ok(());
        }
        let mut directory = self.directory.lock();
        let (datadir, full) = (directory.locations.datadir.clone(), directory.locations.datadir.join(path));
        match bytes {
            Some(bytes) => directory.overlay.place(&full, Content::Bytes(bytes)),
            None => {
                directory.overlay.take(&full);
                let is_schema_gone = path.file_name().is_some_and(|name| name == "db.opt");
                directory.overlay.emptied.extend(
                    full.parent().filter(|folder| is_schema_gone && *folder != datadir).map(Path::to_owned),
                );
            }
        }
        Ok(())
    }

    /// Cuts a file of any size off after `length` bytes.
    pub fn shorten_file(&self, path: &Path, length: u64) {
        let mut directory = self.directory.lock();
        let full = directory.locations.datadir.join(path);
        directory.overlay.shortened.insert(full, length);
    }

    /// Adds `extension` to the name of a file, given by its whole path, so that the server no longer sees
    /// it. An output does not get it at all.
    pub fn set_aside(&self, path: &Path, extension: &str) {
        let mut directory = self.directory.lock();
        if let Some(content) = directory.overlay.take(path).filter(|_| directory.output.is_none()) {
            directory.overlay.place(&path.with_added_extension(extension), content);
        }
    }
}
