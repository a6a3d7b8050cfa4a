//! Appending mini-transactions to an archive of blocks.
//!
//! The last block is written again each time it grows, as the server does. After a crash the archive is valid up to
//! the first block that is not, and writing goes on from there.

use std::path::{Path, PathBuf};

use recover_crypto::Keys;
use recover_format::Lsn;
use recover_storage::{Storage, WritableFile};

use super::write::{create_part, open_unprotected, protect};
use crate::cipher::Parameters;
use crate::error::Error;
use crate::log::Log;
use crate::source::Spacing;
use crate::source::blocks::block::{self, BLOCK_SIZE, PAYLOAD_OFFSET, start_of};
use crate::source::blocks::cipher::BlockCipher;
use crate::source::blocks::part::BlockPart;

pub(super) struct BlockWriter {
    storage: Storage,
    folder: PathBuf,
    file_size: u64,
    pub encryption: Option<Parameters>,
    cipher: Option<BlockCipher>,
    spacing: Spacing,
    open: Option<(BlockPart, WritableFile)>,
    /// The files that reach beyond the end of an archive that is continued. They are cut once the ring has more.
    untrimmed: Vec<BlockPart>,
    first_lsn: Lsn,
    /// The payload of the block that holds `end`, and where its first mini-transaction starts.
    tail: Vec<u8>,
    first_start: Option<usize>,
    /// Whole blocks that wait to be written. They end where that of `end` starts.
    pending: Vec<u8>,
    pub end: Lsn,
    pub synced: Lsn,
}

impl BlockWriter {
    /// For a new archive that starts at `start`, and is encrypted as `model` is.
    pub(super) fn new(
        storage: &Storage,
        folder: &Path,
        file_size: u64,
        model: &Log,
        keys: &Keys,
        start: Lsn,
    ) -> Result<Self, Error> {
        let encryption = model.header().encryption;
        let cipher = encryption.map(|parameters| BlockCipher::for_writing(parameters, keys)).transpose();
        let before = (start.0 % BLOCK_SIZE - PAYLOAD_OFFSET) as usize;
        Ok(Self {
            storage: storage.clone(),
            folder: folder.to_owned(),
            file_size,
            encryption,
            cipher: cipher.map_err(|problem| Error::Key { path: model.path().to_owned(), problem })?,
            spacing: model.spacing(),
            open: None,
            untrimmed: Vec::new(),
            first_lsn: start,
            tail: vec![0; before],
            first_start: Some(before),
            pending: Vec::new(),
            end: start,
            synced: start,
        })
    }

    /// Makes a new writer one that continues `archive`, which ends where this starts.
    pub(super) fn continuing(mut self, archive: &Log) -> Result<Self, Error> {
        self.first_lsn = archive.first_lsn();
        let start = self.tail_start();
        if start < self.end {
            let window = archive.window(start, self.end - start)?;
            let before = self.tail.len().saturating_sub(window.bytes().len());
            self.tail.splice(before.., window.bytes().iter().copied());
            if let Some(boundary) = window.find_boundary(start..self.end) {
                self.first_start = Some(before + window.offset_of(boundary));
            }
        }
        self.untrimmed = archive.block_parts().iter().filter(|part| part.end() > self.end).cloned().collect();
        // An archiver that was killed may have left its last writes unsynced.
        if let Some(part) = self.untrimmed.first() {
            open_unprotected(&self.storage, &part.path)?.sync()?;
        }
        Ok(self)
    }

    /// Where the archive's part of the last block starts.
    pub(super) fn tail_start(&self) -> Lsn {
        (start_of(self.end) + PAYLOAD_OFFSET).max(self.first_lsn)
    }

    /// That part.
    pub(super) fn tail(&self) -> &[u8] {
        &self.tail[self.tail.len() - self.spacing.distance(self.tail_start(), self.end)..]
    }

    /// Adds one mini-transaction, which [`Self::flush`] writes.
    pub(super) fn push(&mut self, records: &[u8]) -> Result<(), Error> {
        let room = self.spacing.payload();
        for mut bytes in [records, &[0]] {
            while !bytes.is_empty() {
                let piece = bytes.split_off(..bytes.len().min(room - self.tail.len())).unwrap_or_default();
                self.tail.extend_from_slice(piece);
                if self.tail.len() == room {
                    self.seal_tail()?;
                    self.tail.clear();
                    self.first_start = None;
                }
                self.end = self.spacing.advance(self.end, piece.len());
            }
        }
        self.first_start.get_or_insert(self.tail.len());
        Ok(())
    }

    fn seal_tail(&mut self) -> Result<(), Error> {
        let mut block = block::encode(self.end, &self.tail, self.first_start, self.spacing.payload());
        if let Some(cipher) = &self.cipher {
            let refuse = |problem| Error::Key { path: self.folder.clone(), problem };
            cipher.encrypt(&mut block, self.end).map_err(refuse)?;
        }
        self.pending.extend_from_slice(&block);
        Ok(())
    }

    /// Writes all that has been pushed.
    pub(super) fn flush(&mut self) -> Result<(), Error> {
        let mut position = Lsn(start_of(self.end).0 - self.pending.len() as u64);
        self.trim(position)?;
        self.seal_tail()?;
        let pending = std::mem::take(&mut self.pending);
        let mut rest = &pending[..];
        while !rest.is_empty() {
            let Some((part, file)) = self.open.as_ref().filter(|(part, _)| part.end() > position) else {
                self.add_file(position.max(self.first_lsn))?;
                continue;
            };
            let piece =
                rest.split_off(..rest.len().min((part.end() - position) as usize)).unwrap_or_default();
            file.write(part.file_offset(position), piece)?;
            position = position + piece.len() as u64;
        }
        Ok(())
    }

    /// Removes what follows the block at `last`. It was never synced, and is copied again.
    fn trim(&mut self, last: Lsn) -> Result<(), Error> {
        for part in std::mem::take(&mut self.untrimmed).into_iter().rev() {
            if start_of(part.first_lsn) > last {
                self.storage.remove(&part.path)?;
                self.storage.sync_directory(&self.folder)?;
            } else {
                let file = open_unprotected(&self.storage, &part.path)?;
                let after = last + BLOCK_SIZE;
                if after < part.end() {
                    file.erase(part.file_offset(after), part.end() - after)?;
                }
                file.sync()?;
                self.open = Some((part, file));
            }
        }
        Ok(())
    }

    fn add_file(&mut self, first_lsn: Lsn) -> Result<(), Error> {
        // No file may exist while the one before it can still lose its tail.
        if let Some((full, file)) = self.open.take() {
            file.sync()?;
            protect(&full.path)?;
        }
        let part = BlockPart::new(&self.folder, first_lsn, self.file_size);
        let header = BlockPart::encode_header(self.encryption);
        let file = create_part(&self.storage, &part.path, self.file_size, &header)?;
        self.open = Some((part, file));
        Ok(())
    }

    pub(super) fn sync(&mut self) -> Result<(), Error> {
        if let Some((_, file)) = &self.open
            && self.synced < self.end
        {
            file.sync()?;
        }
        self.synced = self.end;
        Ok(())
    }
}
