//! One file of an archive. It is named `ib_%016x.log` after the LSN at its offset 12288, which is stored
//! nowhere else.
//!
//! ```text
//! plain      0  slot | slot | ... | zeros                                      12288  log
//! encrypted  0  key id | key version | salt | nonce | zero    32  slot | ...   12288  log
//!                  4          4         16      4      4
//! ```
//!
//! A slot holds the offset of a checkpoint's marker in this file. It has 4 bytes in the earlier variant of the
//! format and 8 in the later one, which is the one written here. That one also stores the key id as 0.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use recover_format::{Lsn, Stored};
use recover_storage::{Context, ReadableFile, Storage};

use crate::cipher::Parameters;
use crate::error::Error;
use crate::source::header::{FIRST_LSN, HeaderBytes, PAYLOAD_START, is_server_size, lsn_in_name};
use crate::source::ring;

/// Where the key version, the salt and the nonce are.
pub(crate) const PARAMETERS_OFFSET: usize = 4;
const ENCRYPTED_SLOTS_OFFSET: u64 = 32;
pub(crate) const SLOT_SIZE: u64 = 8;
const EARLIER_SLOT_SIZE: u64 = 4;
const EARLIER_LARGEST_FILE: u64 = 4 << 30;

/// Where the slot with this `index` is, in the later variant.
pub(crate) fn slot_offset(encryption: Option<Parameters>, index: u64) -> u64 {
    let first = if encryption.is_some() { ENCRYPTED_SLOTS_OFFSET } else { 0 };
    first + index * SLOT_SIZE
}

/// What the header of a file holds.
pub(crate) struct Slots {
    pub encryption: Option<Parameters>,
    /// Where the listed markers start, oldest first.
    pub markers: Vec<Lsn>,
}

#[derive(Clone, Debug)]
pub(crate) struct Part {
    storage: Storage,
    pub path: PathBuf,
    pub first_lsn: Lsn,
    pub capacity: u64,
}

impl Part {
    /// The file of `length` bytes in `folder` that starts at `first_lsn`, whether it is there yet or not.
    pub(crate) fn new(storage: &Storage, folder: &Path, first_lsn: Lsn, length: u64) -> Self {
        let path = folder.join(format!("ib_{:016x}.log", first_lsn.0));
        Self { storage: storage.clone(), path, first_lsn, capacity: length - PAYLOAD_START }
    }

    pub(crate) fn end(&self) -> Lsn {
        self.first_lsn + self.capacity
    }

    /// Where in the file `lsn` lies.
    pub(crate) fn file_offset(&self, lsn: Lsn) -> u64 {
        PAYLOAD_START + (lsn - self.first_lsn)
    }

    pub(super) fn open(&self) -> Result<ReadableFile, Error> {
        Ok(self.storage.open_readable(&self.path)?)
    }

    fn header(&self) -> Result<HeaderBytes, Error> {
        let mut bytes = [0; _];
        self.open()?.read(0, &mut bytes)?;
        Ok(bytes)
    }

    /// `None` if it has no checkpoint to tell the variant by.
    pub(crate) fn slots(&self) -> Result<Option<Slots>, Error> {
        let bytes = self.header()?;
        let length = PAYLOAD_START + self.capacity;
        // No offset of a marker is as small as a key id or a key version.
        let (width, is_encrypted) = match (u32::load(&bytes[..4]), u32::load(&bytes[4..8])) {
            (0, 0) => return Ok(None),
            (0, second) => (SLOT_SIZE, u64::from(second) < PAYLOAD_START),
            _ if length > EARLIER_LARGEST_FILE => (SLOT_SIZE, false),
            (first, _) => (EARLIER_SLOT_SIZE, first == 1),
        };
        let encryption = is_encrypted.then(|| Parameters::load(&bytes[PARAMETERS_OFFSET..]));
        let mut markers = Vec::new();
        let mut lowest = PAYLOAD_START;
        for slot in bytes[slot_offset(encryption, 0) as usize..].chunks_exact(width as usize) {
            let offset = slot.iter().fold(0, |offset, byte| offset << 8 | u64::from(*byte));
            if !(lowest..length).contains(&offset) {
                break;
            }
            lowest = offset;
            markers.push(self.first_lsn + (offset - PAYLOAD_START));
        }
        Ok(Some(Slots { encryption, markers }))
    }

    /// Where the markers start that it lists, oldest first.
    pub(crate) fn markers(&self) -> Result<Vec<Lsn>, Error> {
        Ok(self.slots()?.map(|slots| slots.markers).unwrap_or_default())
    }

    /// A crash while the server switched formats can leave a ring under an archive's name.
    pub(crate) fn is_ring(&self) -> Result<bool, Error> {
        Ok(ring::header::parse(&self.header()?, &self.path).is_ok())
    }
}

fn first_lsn(name: &OsStr) -> Option<Lsn> {
    lsn_in_name(name, ".log").filter(|lsn| *lsn >= FIRST_LSN)
}

/// Whether a server would take a file of this name for a part of its archived log.
pub fn is_archive_name(name: &OsStr) -> bool {
    first_lsn(name).is_some()
}

/// The archive files of a folder, in order.
pub(crate) fn list_parts(storage: &Storage, folder: &Path) -> Result<Vec<Part>, Error> {
    let mut parts = Vec::new();
    for entry in std::fs::read_dir(folder).context("list", folder)? {
        let path = entry.context("list", folder)?.path();
        let Some(first_lsn) = path.file_name().and_then(first_lsn) else { continue };
        let length = path.metadata().context("examine", &path)?.len();
        // The server ignores such a file. If that was the last, it would take the log for shorter than it is.
        if !is_server_size(length) {
            return Err(Error::CutShort { path, length });
        }
        parts.push(Part::new(storage, folder, first_lsn, length));
    }
    parts.sort_by_key(|part| part.first_lsn);
    Ok(parts)
}
