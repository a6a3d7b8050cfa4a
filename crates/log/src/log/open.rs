//! Opening a log, and finding those in a folder.

use std::path::Path;

use recover_crypto::Keys;
use recover_storage::Storage;

use super::{Container, Log};
use crate::error::Error;
use crate::source::archive::{Archive, list_parts};
use crate::source::ring::{LOG_FILE_NAME, Ring};
use crate::source::{Header, Source};

impl Log {
    /// Opens an `ib_logfile0`: a server's ring, or a backup's log.
    pub fn open(path: &Path, keys: &Keys) -> Result<Self, Error> {
        Self::open_in(&Storage::default(), path, keys)
    }

    /// The same, with every read going through `storage`.
    pub fn open_in(storage: &Storage, path: &Path, keys: &Keys) -> Result<Self, Error> {
        Self::without_key(Container::Ring(Ring::open(storage, path)?)).with_key(keys)
    }

    /// The header of an `ib_logfile0`, for which no key is needed.
    pub fn read_header(storage: &Storage, path: &Path) -> Result<Header, Error> {
        Ok(Ring::open(storage, path)?.header().clone())
    }

    /// Every log in `folder`: each unbroken run of archive files, oldest first, and then any ring.
    pub fn open_folder(storage: &Storage, folder: &Path, keys: &Keys) -> Result<Vec<Self>, Error> {
        let mut parts = list_parts(storage, folder)?;
        let mut rings = Vec::new();
        if let Some(last) = parts.last()
            && last.is_ring()?
        {
            rings.push(last.path.clone());
            parts.pop();
        }
        if folder.join(LOG_FILE_NAME).exists() {
            rings.push(folder.join(LOG_FILE_NAME));
        }
        let mut logs = Vec::<Self>::new();
        for run in Archive::runs(&parts) {
            let archive = Archive::join(run, logs.last().and_then(|log| log.header().encryption))?;
            logs.push(Self::without_key(Container::Archive(archive)).with_key(keys)?);
        }
        for path in rings {
            logs.push(Self::open_live(storage, &path)?.with_key(keys)?);
        }
        Ok(logs)
    }

    /// A ring that a server may be writing. Its records cannot be read yet if they are encrypted.
    pub(crate) fn open_live(storage: &Storage, path: &Path) -> Result<Self, Error> {
        Ok(Self::without_key(Container::Ring(Ring::open(storage, path)?.live())))
    }

    /// The last unbroken run of archive files in `folder`, likewise without its key.
    pub(crate) fn open_last_run(storage: &Storage, folder: &Path) -> Result<Option<Self>, Error> {
        let parts = list_parts(storage, folder)?;
        let Some(run) = Archive::runs(&parts).next_back() else { return Ok(None) };
        Ok(Some(Self::without_key(Container::Archive(Archive::join(run, None)?))))
    }

    fn without_key(container: Container) -> Self {
        Self { container, cipher: None }
    }

    fn with_key(mut self, keys: &Keys) -> Result<Self, Error> {
        let newest = self.header().checkpoints.iter().map(|block| block.lsn).max().or(self.markers()?.pop());
        if let Some(parameters) = self.header().encryption {
            self.cipher = Some(self.find_cipher(parameters, keys, newest.unwrap_or(self.first_lsn()))?);
        }
        Ok(self)
    }
}
