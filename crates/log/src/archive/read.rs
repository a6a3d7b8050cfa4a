//! Finding the logs in a folder.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use recover_crypto::Keys;
use recover_format::{Lsn, Stored};
use recover_storage::Context;

use super::PARAMETERS_SIZE;
use crate::encryption::Parameters;
use crate::header::{HeaderBytes, LSN_LIMIT};
use crate::scan::find_end;
use crate::source::is_server_size;
use crate::{Error, Header, LOG_FILE_NAME, Log, PAYLOAD_START};

/// The encryption of an archive file, and where its listed markers start.
type Slots = (Option<Parameters>, Vec<Lsn>);

/// One file of an archive.
#[derive(Clone, Debug)]
pub(crate) struct Part {
    pub path: PathBuf,
    pub first_lsn: Lsn,
    pub capacity: u64,
}

impl Part {
    pub(crate) fn end(&self) -> Lsn {
        self.first_lsn + self.capacity
    }

    fn header(&self) -> Result<HeaderBytes, Error> {
        let mut bytes = [0; _];
        File::open(&self.path)
            .and_then(|file| file.read_exact_at(&mut bytes, 0))
            .context("read", &self.path)?;
        Ok(bytes)
    }

    /// `None` if it has no checkpoint to tell by.
    pub(crate) fn slots(&self) -> Result<Option<Slots>, Error> {
        let bytes = self.header()?;
        let (width, is_encrypted) = match (u32::load(&bytes[..4]), u32::load(&bytes[4..8])) {
            (0, 0) => return Ok(None),
            (0, second) => (8, u64::from(second) < PAYLOAD_START),
            _ if self.capacity + PAYLOAD_START > 4 << 30 => (8, false),
            (first, _) => (4, first == 1),
        };
        let parameters = is_encrypted.then(|| Parameters {
            is_by_record: false,
            key_version: u32::load(&bytes[4..8]),
            salt: std::array::from_fn(|index| bytes[8 + index]),
            nonce: u32::load(&bytes[24..28]),
        });
        let slots = bytes[if is_encrypted { PARAMETERS_SIZE } else { 0 }..].chunks_exact(width);
        let offsets = slots.map(|slot| slot.iter().fold(0, |offset, byte| offset << 8 | u64::from(*byte)));
        let markers = offsets.scan(PAYLOAD_START, |lowest, offset| {
            let is_valid =
                (std::mem::replace(lowest, offset)..PAYLOAD_START + self.capacity).contains(&offset);
            is_valid.then(|| self.first_lsn + (offset - PAYLOAD_START))
        });
        Ok(Some((parameters, markers.collect())))
    }

    /// A crash while the server switched formats can leave a ring under an archive's name.
    fn is_ring(&self) -> Result<bool, Error> {
        Ok(Header::parse(&self.header()?, &self.path).is_ok())
    }
}

fn first_lsn(name: &OsStr) -> Option<Lsn> {
    let digits = name.to_str()?.strip_prefix("ib_")?.strip_suffix(".log")?;
    let is_plain =
        digits.len() == 16 && digits.bytes().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'));
    u64::from_str_radix(digits, 16)
        .ok()
        .map(Lsn)
        .filter(|lsn| is_plain && (Lsn(PAYLOAD_START)..LSN_LIMIT).contains(lsn))
}

pub fn is_archive_name(name: &OsStr) -> bool {
    first_lsn(name).is_some()
}

/// The archive files of a folder, in order.
pub(super) fn list(folder: &Path) -> Result<Vec<Part>, Error> {
    let mut parts = Vec::new();
    for entry in std::fs::read_dir(folder).context("list", folder)? {
        let path = entry.context("list", folder)?.path();
        let Some(first_lsn) = path.file_name().and_then(first_lsn) else { continue };
        let length = path.metadata().context("examine", &path)?.len();
        // The server ignores such a file. If that was the last, it would take the log for shorter than it is.
        if !is_server_size(length) {
            return Err(Error::CutShort { path, length });
        }
        parts.push(Part { path, first_lsn, capacity: length - PAYLOAD_START });
    }
    parts.sort_by_key(|part| part.first_lsn);
    Ok(parts)
}

/// An unbroken run of files as one log, whose records cannot be read yet if they are encrypted.
fn join(parts: &[Part], neighbour: Option<Parameters>) -> Result<Log, Error> {
    let mut known = None;
    for part in parts.iter().rev() {
        known = part.slots()?;
        if known.as_ref().is_some_and(|(_, markers)| !markers.is_empty()) {
            break;
        }
    }
    Ok(Log::from_parts(parts.to_vec(), known.map_or(neighbour, |(parameters, _)| parameters)))
}

/// The last unbroken run of files in `folder`, and the end of its log.
pub(super) fn last_run(folder: &Path) -> Result<Option<(Log, Lsn)>, Error> {
    let all = list(folder)?;
    let Some(parts) = all.chunk_by(|left, right| left.end() == right.first_lsn).next_back() else {
        return Ok(None);
    };
    let log = join(parts, None)?;
    let end = find_end(&log, log.markers()?.pop().unwrap_or(log.first_lsn()))?;
    Ok(Some((log, end)))
}

impl Log {
    /// Every log in `folder`: each unbroken run of archive files, oldest first, and then any ring.
    pub fn open_folder(folder: &Path, keys: &Keys) -> Result<Vec<Self>, Error> {
        let (mut parts, mut rings) = (list(folder)?, Vec::new());
        if let Some(last) = parts.last().cloned()
            && last.is_ring()?
        {
            parts.pop();
            rings.push(last.path);
        }
        rings.extend(Some(folder.join(LOG_FILE_NAME)).filter(|path| path.exists()));
        let mut logs = Vec::<Self>::new();
        for run in parts.chunk_by(|left, right| left.end() == right.first_lsn) {
            logs.push(join(run, logs.last().and_then(|log| log.header().encryption))?.with_key(keys)?);
        }
        rings.iter().try_for_each(|path| Self::open(path, keys).map(|ring| logs.push(ring.live())))?;
        Ok(logs)
    }
}
