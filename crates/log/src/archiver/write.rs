//! Appending to an archive.
//!
//! A file gets its name only at its full size, and a slot only once its marker is synced. So after a crash
//! the archive is valid up to the first mini-transaction that is not, and writing goes on from there.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use recover_format::Lsn;
use recover_format::checksum::is_zero;
use recover_storage::{Context, Storage, WritableFile};

use crate::cipher::Parameters;
use crate::error::Error;
use crate::log::Log;
use crate::scan::find_end;
use crate::source::PAYLOAD_START;
use crate::source::archive::{PARAMETERS_OFFSET, Part, SLOT_SIZE, list_parts, slot_offset};

/// The last unbroken run of files in `folder`, and the end of its log.
pub(super) fn last_run(storage: &Storage, folder: &Path) -> Result<Option<(Log, Lsn)>, Error> {
    let Some(log) = Log::open_last_run(storage, folder)? else { return Ok(None) };
    let end = find_end(&log, log.markers()?.pop().unwrap_or(log.first_lsn()))?;
    Ok(Some((log, end)))
}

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
        Self {
            storage: storage.clone(),
            folder: folder.to_owned(),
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
        let Some((log, end)) = last_run(storage, folder)? else { return Ok(None) };
        let parts = log.parts();
        let mut writer = Self::new(storage, folder, file_size, log.header().encryption, end);
        writer.last_marker = log.markers()?.pop().unwrap_or_default();
        // Whatever follows the end was never synced, and will be copied again.
        for part in parts.iter().rev().filter(|part| part.first_lsn > end) {
            storage.remove(&part.path)?;
            storage.sync_directory(folder)?;
        }
        for part in parts.iter().filter(|part| part.end() > writer.last_marker && part.first_lsn <= end) {
            let file = open_unprotected(storage, &part.path)?;
            let slots = part.markers()?.len() as u64;
            if part.end() > end {
                file.erase(part.file_offset(end), part.end() - end)?;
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
            file.write(part.file_offset(self.end), piece)?;
            self.end = self.end + piece.len() as u64;
        }
        Ok(())
    }

    fn add_file(&mut self) -> Result<(), Error> {
        // No file may exist while the one before it can still lose its tail.
        if let Some(last) = self.open.last() {
            last.file.sync()?;
        }
        let part = Part::new(&self.storage, &self.folder, self.end, self.file_size);
        let mut header = vec![0; PARAMETERS_OFFSET];
        header.extend(self.encryption.map(Parameters::encode).unwrap_or_default());
        let file = create_part(&self.storage, &part.path, self.file_size, &header)?;
        self.open.push(OpenPart { file, part, slots: 0 });
        Ok(())
    }

    /// Makes all that was appended durable, and then lists the marker that starts at `marker` if it is new.
    pub(super) fn sync(&mut self, marker: Option<Lsn>) -> Result<(), Error> {
        if let Some(last) = self.open.last()
            && self.synced < self.end
        {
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
        // When all slots are used, the last one is overwritten.
        let offset = slot_offset(self.encryption, *slots).min(PAYLOAD_START - SLOT_SIZE);
        file.write(offset, &part.file_offset(marker).to_be_bytes())?;
        file.sync()?;
        *slots += 1;
        self.last_marker = marker;
        for OpenPart { part, .. } in self.open.drain(..index) {
            protect(&part.path)?;
        }
        Ok(())
    }
}

/// Makes a file of an archive, which gets its name only at its full `length` and with its `header`.
pub(super) fn create_part(
    storage: &Storage,
    path: &Path,
    length: u64,
    header: &[u8],
) -> Result<WritableFile, Error> {
    let unfinished = path.with_file_name("ib_next.unfinished");
    let file = storage.create(&unfinished, None)?;
    file.set_length(length)?;
    if !is_zero(header) {
        file.write(0, header)?;
    }
    file.sync()?;
    storage.rename(&unfinished, path)?;
    storage.sync_parent(path)?;
    Ok(storage.open(path)?)
}

fn is_protected(path: &Path) -> bool {
    path.metadata().is_ok_and(|metadata| metadata.permissions().readonly())
}

pub(super) fn protect(path: &Path) -> Result<(), Error> {
    let read_only = PermissionsExt::from_mode(0o400);
    Ok(std::fs::set_permissions(path, read_only).context("write-protect", path)?)
}

pub(super) fn open_unprotected(storage: &Storage, path: &Path) -> Result<WritableFile, Error> {
    if is_protected(path) {
        std::fs::set_permissions(path, PermissionsExt::from_mode(0o600))
            .context("lift the write protection of", path)?;
    }
    Ok(storage.open(path)?)
}

/// Replaces the log from `start` on with `bytes`.
pub(super) fn overwrite(storage: &Storage, folder: &Path, start: Lsn, bytes: &[u8]) -> Result<(), Error> {
    let end = start + bytes.len() as u64;
    for part in list_parts(storage, folder)?.iter().filter(|part| part.first_lsn < end && start < part.end())
    {
        let was_protected = is_protected(&part.path);
        let file = open_unprotected(storage, &part.path)?;
        let (from, to) = (start.max(part.first_lsn), end.min(part.end()));
        file.write(part.file_offset(from), &bytes[(from - start) as usize..(to - start) as usize])?;
        file.sync()?;
        if was_protected {
            protect(&part.path)?;
        }
    }
    Ok(())
}

/// Makes the archive end at `end`. Slots go first, since each promises the log before it.
pub(super) fn cut(storage: &Storage, folder: &Path, end: Lsn) -> Result<(), Error> {
    for part in list_parts(storage, folder)?.iter().rev().filter(|part| part.end() > end) {
        let file = open_unprotected(storage, &part.path)?;
        if let Some(slots) = part.slots()? {
            let kept = slots.markers.partition_point(|marker| *marker < end) as u64;
            let offset = slot_offset(slots.encryption, kept);
            if kept < slots.markers.len() as u64 {
                file.write(offset, &vec![0; PAYLOAD_START.saturating_sub(offset) as usize])?;
                file.sync()?;
            }
        }
        let start = end.max(part.first_lsn);
        file.erase(part.file_offset(start), part.end() - start)?;
        file.sync()?;
    }
    Ok(())
}
