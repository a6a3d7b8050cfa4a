//! Opening a log, and finding those in a folder.

use std::io::{ErrorKind, IoSliceMut};
use std::path::Path;

use recover_crypto::Keys;
use recover_format::Lsn;
use recover_storage::Storage;

use super::{Container, Log};
use crate::error::Error;
use crate::source::Header;
use crate::source::archive::{Archive, list_parts};
use crate::source::blocks::header::FileHeader;
use crate::source::blocks::part::BlockPart;
use crate::source::blocks::{Blocks, older};
use crate::source::ring::{LOG_FILE_NAME, Ring};

/// Opens an `ib_logfile0` of any format. `keys` serve only to say more of one that is too old.
fn open_file(storage: &Storage, path: &Path, keys: &Keys) -> Result<Container, Error> {
    let file = match storage.open_readable(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Err(Error::Missing(path.to_owned())),
        other => other?,
    };
    let length = file.length()?;
    if length == 0 {
        return Err(Error::Empty(path.to_owned()));
    }
    let mut header = FileHeader([0; _]);
    let count = file.read_vectored(0, &mut [IoSliceMut::new(&mut header.0)])?;
    if let Some(refusal) = older::refusal(storage, path, &header, length, keys) {
        return Err(refusal);
    }
    if !header.is_of_blocks() {
        return Ok(Container::Ring(Ring::new(file, length)?));
    }
    if count < header.0.len() {
        return Err(Error::CutShort { path: path.to_owned(), length });
    }
    Ok(Container::Blocks(Box::new(Blocks::of_ring(file, length, &header)?)))
}

impl Log {
    /// Opens an `ib_logfile0`: a server's ring, or a backup's log.
    pub fn open(path: &Path, keys: &Keys) -> Result<Self, Error> {
        Self::open_in(&Storage::default(), path, keys)
    }

    /// The same, with every read going through `storage`.
    pub fn open_in(storage: &Storage, path: &Path, keys: &Keys) -> Result<Self, Error> {
        Self::without_key(open_file(storage, path, keys)?).with_key(keys)
    }

    /// The empty file at `path`, with which `mariadb-backup` before 10.8 leaves a backup that is prepared up to `lsn`.
    pub fn emptied(path: &Path, lsn: Lsn, creator: String) -> Self {
        Self::without_key(Container::Blocks(Box::new(Blocks::emptied(path, lsn, creator))))
    }

    /// The header of an `ib_logfile0`, for which no key is needed.
    pub fn read_header(storage: &Storage, path: &Path) -> Result<Header, Error> {
        Ok(Self::without_key(open_file(storage, path, &Keys::default())?).header().clone())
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
        let mut logs = Self::open_block_archives(storage, folder, keys)?;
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
        let log = Self { is_live: true, ..Self::without_key(open_file(storage, path, &Keys::default())?) };
        // Pages read ahead would only have to be dropped again at each of the server's direct writes.
        if let Some(file) = log.file() {
            file.expect_random_reads();
        }
        Ok(log)
    }

    /// Each unbroken run of archived blocks in `folder`, oldest first.
    pub(crate) fn open_block_archives(
        storage: &Storage,
        folder: &Path,
        keys: &Keys,
    ) -> Result<Vec<Self>, Error> {
        let mut logs = Vec::new();
        for run in BlockPart::list_runs(folder)? {
            if let Some(blocks) = Blocks::of_archive(storage, run)? {
                logs.push(Self::without_key(Container::Blocks(Box::new(blocks))).with_key(keys)?);
            }
        }
        Ok(logs)
    }

    /// The last unbroken run of archive files in `folder`, likewise without its key.
    pub(crate) fn open_last_run(storage: &Storage, folder: &Path) -> Result<Option<Self>, Error> {
        let parts = list_parts(storage, folder)?;
        let Some(run) = Archive::runs(&parts).next_back() else { return Ok(None) };
        Ok(Some(Self::without_key(Container::Archive(Archive::join(run, None)?))))
    }

    fn without_key(container: Container) -> Self {
        Self { container, cipher: None, is_live: false }
    }

    pub(crate) fn with_key(mut self, keys: &Keys) -> Result<Self, Error> {
        let newest = self.header().checkpoints.iter().map(|block| block.lsn).max().or(self.markers()?.pop());
        let lsn = newest.unwrap_or(self.first_lsn());
        if let Container::Blocks(blocks) = &mut self.container {
            blocks.find_cipher(keys, lsn)?;
        } else if let Some(parameters) = self.header().encryption {
            self.cipher = Some(self.find_cipher(parameters, keys, lsn)?);
        }
        Ok(self)
    }
}
