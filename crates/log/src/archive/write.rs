//! Appending to an archive.
//!
//! A file gets its name only at its full size, and a slot only once its marker is synced. So after a crash
//! the archive is valid up to the first mini-transaction that is not, and writing goes on from there.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use recover_format::Lsn;
use recover_storage::{Context, Storage, WritableFile};

use super::{PARAMETERS_SIZE, Part, file_name, read};
use crate::encryption::Parameters;
use crate::{Error, Log, PAYLOAD_START, recv_scan_log};

const SLOT_SIZE: u64 = 8;

struct OpenPart {
    part: Part,
    file: WritableFile,
    slots: u64,
}

pub(super) struct Writer {
    storage: Storage,
    folder: PathBuf,
    file_size: u64,
    pub encryption: Option<Parameters>,
    /// The files from the last one with a checkpoint on. All earlier ones are write-protected.
    open: Vec<OpenPart>,
    pub end: Lsn,
    pub synced: Lsn,
    last_marker: Lsn,
}

impl Writer {
    pub(super) fn new(
        storage: &Storage,
        folder: &Path,
        file_size: u64,
        encryption: Option<Parameters>,
        start: Lsn,
    ) -> Self {
        let (storage, folder) = (storage.clone(), folder.to_owned());
        Self {
            storage,
            folder,
            file_size,
            encryption,
            open: Vec::new(),
            end: start,
            synced: start,
            last_marker: Lsn(0),
        }
    }

    /// Continues the archive in `folder`, if it has one. That comes with it, as a log.
    pub(super) fn resume(
        storage: &Storage,
        folder: &Path,
        file_size: u64,
    ) -> Result<Option<(Self, Log)>, Error> {
        let all = read::list(folder)?;
        let Some(parts) = all.chunk_by(|left, right| left.end() == right.first_lsn).next_back() else {
            return Ok(None);
        };
        let log = read::join(parts, None)?;
        let marker = log.markers()?.last().copied();
        let end = recv_scan_log(
            &log,
            marker.unwrap_or(log.first_lsn()),
            1 << 20,
            |(): &mut (), _| Ok(()),
            |_, ()| true,
        )?;
        let mut writer = Self::new(storage, folder, file_size, log.header().encryption, end);
        writer.last_marker = marker.unwrap_or_default();
        // Whatever follows the end was never synced, and will be copied again.
        for part in parts.iter().rev().filter(|part| part.first_lsn > end) {
            storage.remove(&part.path)?;
            storage.sync_directory(folder)?;
        }
        for part in parts.iter().filter(|part| part.end() > writer.last_marker && part.first_lsn <= end) {
            let (file, slots) =
                (storage.open(&part.path)?, part.slots()?.map_or(0, |(_, markers)| markers.len() as u64));
            if part.end() > end {
                file.erase(PAYLOAD_START + (end - part.first_lsn), part.end() - end)?;
            }
            file.sync()?;
            writer.open.push(OpenPart { part: part.clone(), file, slots });
        }
        storage.sync_directory(folder)?;
        Ok(Some((writer, log)))
    }

    pub(super) fn append(&mut self, mut bytes: &[u8]) -> Result<(), Error> {
        while !bytes.is_empty() {
            let Some(OpenPart { part, file, .. }) =
                self.open.last().filter(|open| open.part.end() > self.end)
            else {
                self.add_file()?;
                continue;
            };
            let piece =
                bytes.split_off(..bytes.len().min((part.end() - self.end) as usize)).unwrap_or_default();
            file.write(PAYLOAD_START + (self.end - part.first_lsn), piece)?;
            self.end = self.end + piece.len() as u64;
        }
        Ok(())
    }

    fn add_file(&mut self) -> Result<(), Error> {
        // No file may exist while the one before it can still lose its tail.
        self.open.last().map_or(Ok(()), |open| open.file.sync())?;
        let (path, unfinished) =
            (self.folder.join(file_name(self.end)), self.folder.join("ib_next.unfinished"));
        let file = self.storage.create(&unfinished, None)?;
        file.set_length(self.file_size)?;
        if let Some(Parameters { key_version, salt, nonce, .. }) = self.encryption {
            file.write(4, &[&key_version.to_be_bytes()[..], &salt, &nonce.to_be_bytes()].concat())?;
        }
        file.sync()?;
        self.storage.rename(&unfinished, &path)?;
        self.storage.sync_directory(&self.folder)?;
        let part = Part { first_lsn: self.end, capacity: self.file_size - PAYLOAD_START, path };
        self.open.push(OpenPart { file: self.storage.open(&part.path)?, part, slots: 0 });
        Ok(())
    }

    /// Makes all that was appended durable, and then lists the marker that starts at `marker` if it is new.
    pub(super) fn sync(&mut self, marker: Option<Lsn>) -> Result<(), Error> {
        if let Some(last) = self.open.last().filter(|_| self.synced < self.end) {
            last.file.sync()?;
        }
        self.synced = self.end;
        let Some(marker) = marker.filter(|marker| (self.last_marker + 1..self.end).contains(marker)) else {
            return Ok(());
        };
        let Some(index) = self.open.iter().rposition(|open| open.part.first_lsn <= marker) else {
            return Ok(());
        };
        let OpenPart { part, file, slots } = &mut self.open[index];
        let first_slot = if self.encryption.is_some() { PARAMETERS_SIZE as u64 } else { 0 };
        // When all slots are used, the last one is overwritten.
        let offset = (first_slot + *slots * SLOT_SIZE).min(PAYLOAD_START - SLOT_SIZE);
        file.write(offset, &(PAYLOAD_START + (marker - part.first_lsn)).to_be_bytes())?;
        file.sync()?;
        (*slots, self.last_marker) = (*slots + 1, marker);
        for OpenPart { part, .. } in self.open.drain(..index) {
            std::fs::set_permissions(&part.path, PermissionsExt::from_mode(0o400))
                .context("write-protect", &part.path)?;
        }
        Ok(())
    }
}
