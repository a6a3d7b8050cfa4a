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
use crate::{Error, Log, PAYLOAD_START};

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
    encryption: Option<Parameters>,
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
        let Some((log, end)) = read::last_run(folder)? else { return Ok(None) };
        let (parts, marker) = (log.parts(), log.markers()?.pop());
        let mut writer = Self::new(storage, folder, file_size, log.header().encryption, end);
        writer.last_marker = marker.unwrap_or_default();
        // Whatever follows the end was never synced, and will be copied again.
        for part in parts.iter().rev().filter(|part| part.first_lsn > end) {
            storage.remove(&part.path)?;
            storage.sync_directory(folder)?;
        }
        for part in parts.iter().filter(|part| part.end() > writer.last_marker && part.first_lsn <= end) {
            let (file, slots) = (
                open_unprotected(storage, part)?,
                part.slots()?.map_or(0, |(_, markers)| markers.len() as u64),
            );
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
            protect(&part)?;
        }
        Ok(())
    }
}

fn is_protected(part: &Part) -> bool {
    part.path.metadata().is_ok_and(|metadata| metadata.permissions().readonly())
}

fn protect(part: &Part) -> Result<(), Error> {
    let read_only = PermissionsExt::from_mode(0o400);
    Ok(std::fs::set_permissions(&part.path, read_only).context("write-protect", &part.path)?)
}

fn open_unprotected(storage: &Storage, part: &Part) -> Result<WritableFile, Error> {
    if is_protected(part) {
        std::fs::set_permissions(&part.path, PermissionsExt::from_mode(0o600))
            .context("lift the write protection of", &part.path)?;
    }
    Ok(storage.open(&part.path)?)
}

/// Replaces the log from `start` on with `bytes`.
pub(super) fn overwrite(storage: &Storage, folder: &Path, start: Lsn, bytes: &[u8]) -> Result<(), Error> {
    let end = start + bytes.len() as u64;
    for part in read::list(folder)?.iter().filter(|part| part.first_lsn < end && start < part.end()) {
        let (was_protected, file) = (is_protected(part), open_unprotected(storage, part)?);
        let (from, to) = (start.max(part.first_lsn), end.min(part.end()));
        file.write(
            PAYLOAD_START + (from - part.first_lsn),
            &bytes[(from - start) as usize..(to - start) as usize],
        )?;
        file.sync()?;
        if was_protected {
            protect(part)?;
        }
    }
    Ok(())
}

/// Makes the archive end at `end`. Slots go first, since each promises the log before it.
pub(super) fn cut(storage: &Storage, folder: &Path, end: Lsn) -> Result<(), Error> {
    for part in read::list(folder)?.iter().rev().filter(|part| part.end() > end) {
        let file = open_unprotected(storage, part)?;
        if let Some((encryption, markers)) = part.slots()? {
            let kept = markers.partition_point(|marker| *marker < end) as u64;
            let offset = if encryption.is_some() { PARAMETERS_SIZE as u64 } else { 0 } + kept * SLOT_SIZE;
            if kept < markers.len() as u64 {
                file.write(offset, &vec![0; PAYLOAD_START.saturating_sub(offset) as usize])?;
                file.sync()?;
            }
        }
        let start = end.max(part.first_lsn);
        file.erase(PAYLOAD_START + (start - part.first_lsn), part.end() - start)?;
        file.sync()?;
    }
    Ok(())
}
