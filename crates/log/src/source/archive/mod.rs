//! Archived logs, in the format of MariaDB 13.0 (`innodb_log_archive`): files whose payloads, joined, are the
//! log. Each byte is one LSN, and a mini-transaction may straddle two files.

mod part;

use std::path::Path;

use recover_format::Lsn;

pub use self::part::is_archive_name;
pub(crate) use self::part::{PARAMETERS_OFFSET, Part, SLOT_SIZE, list_parts, slot_offset};
use super::framing::{Framing, Spacing};
use super::header::Header;
use super::interface::{Bytes, Fetch, Source};
use crate::cipher::Parameters;
use crate::error::Error;

/// An unbroken run of archive files.
#[derive(Debug)]
pub(crate) struct Archive {
    /// Never empty. Each is opened only while it is read, since there may be thousands.
    parts: Vec<Part>,
    header: Header,
    capacity: u64,
}

impl Archive {
    /// The unbroken runs among `parts`, oldest first.
    pub(crate) fn runs(parts: &[Part]) -> impl DoubleEndedIterator<Item = &[Part]> {
        parts.chunk_by(|left, right| left.end() == right.first_lsn)
    }

    /// Joins one of the [`Self::runs`]. If its files do not tell their encryption, it is that of `neighbour`.
    pub(crate) fn join(run: &[Part], neighbour: Option<Parameters>) -> Result<Self, Error> {
        let mut known = None;
        for part in run.iter().rev() {
            known = part.slots()?;
            if known.as_ref().is_some_and(|slots| !slots.markers.is_empty()) {
                break;
            }
        }
        let header = Header {
            first_lsn: run.first().map(|part| part.first_lsn).unwrap_or_default(),
            creator: String::new(),
            encryption: known.map_or(neighbour, |slots| slots.encryption),
            checkpoints: Vec::new(),
            has_blocks: false,
        };
        Ok(Self { parts: run.to_vec(), header, capacity: run.iter().map(|part| part.capacity).sum() })
    }

    pub(crate) fn parts(&self) -> &[Part] {
        &self.parts
    }
}

impl Source for Archive {
    fn header(&self) -> &Header {
        &self.header
    }

    fn capacity(&self) -> u64 {
        self.capacity
    }

    fn path_at(&self, lsn: Lsn) -> &Path {
        let begun = self.parts.partition_point(|part| part.first_lsn <= lsn);
        &self.parts[begun.saturating_sub(1)].path
    }

    fn fetch(&self, start: Lsn, length: u64, fetch: Fetch) -> Result<(Bytes, Framing), Error> {
        let framing = Framing::new(Spacing::Dense, &self.header);
        let mut bytes = Vec::new();
        if start < self.header.first_lsn {
            return Ok((Bytes::Copied(bytes), framing));
        }
        let end = start + length;
        let first = self.parts.partition_point(|part| part.end() <= start);
        for part in self.parts[first..].iter().take_while(|part| part.first_lsn < end) {
            let from = start.max(part.first_lsn);
            let size = end.min(part.end()) - from;
            let file = part.open()?;
            if fetch == Fetch::Map && size == length {
                return Ok((Bytes::Mapped(file.map(part.file_offset(from), size as usize)?), framing));
            }
            let filled = bytes.len();
            bytes.resize(filled + size as usize, 0);
            file.read(part.file_offset(from), &mut bytes[filled..])?;
        }
        Ok((Bytes::Copied(bytes), framing))
    }
}
