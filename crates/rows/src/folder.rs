//! The folder of `--to`. A file gets its name only once it is whole.

use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use recover_config::{Settings, locate_output};
use recover_storage::{Context, Storage, WritableFile};

use crate::error::{Error, Result};
use crate::sink::{Drain, Sink};

/// The rows may have been encrypted, and were not for everybody to read.
const PRIVATE: u32 = 0o700;

pub(crate) struct Folder {
    pub path: PathBuf,
    storage: Storage,
}

struct NewFile {
    file: WritableFile,
    length: u64,
}

impl Drain for NewFile {
    fn put(&mut self, bytes: &[u8]) -> Result<()> {
        self.file.write(self.length, bytes)?;
        self.length += bytes.len() as u64;
        Ok(())
    }
}

impl Folder {
    /// It must be new or empty, and lie outside the source.
    pub(crate) fn create(path: &Path, settings: &Settings) -> Result<Self> {
        let path = locate_output(path, &settings.locations).map_err(Error::Config)?;
        std::fs::DirBuilder::new().recursive(true).mode(PRIVATE).create(&path).context("create", &path)?;
        if std::fs::read_dir(&path).context("list", &path)?.next().is_some() {
            return Err(Error::NotEmpty { path });
        }
        Ok(Self { path, storage: settings.storage.clone() })
    }

    /// `name` is relative, and may have a folder.
    pub(crate) fn write<T>(&self, name: &str, fill: impl FnOnce(&mut Sink<'_>) -> Result<T>) -> Result<T> {
        let path = self.path.join(name);
        let partial = path.with_added_extension("partial");
        self.storage.create_directories(path.parent().unwrap_or(&self.path))?;
        let mut new = NewFile { file: self.storage.create(&partial, None)?, length: 0 };
        let mut sink = Sink::new(&mut new);
        let outcome = fill(&mut sink).and_then(|outcome| sink.flush().map(|()| outcome));
        if outcome.is_err() {
            self.storage.remove(&partial)?;
            return outcome;
        }
        new.file.sync()?;
        self.storage.rename(&partial, &path)?;
        self.storage.sync_parent(&path)?;
        outcome
    }

    pub(crate) fn write_bytes(&self, name: &str, bytes: &[u8]) -> Result<()> {
        self.write(name, |sink| sink.append(bytes))
    }
}
