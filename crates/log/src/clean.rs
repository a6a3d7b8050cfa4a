//! A log that counts as a clean shutdown: a checkpoint whose marker is the last thing in it.

use std::path::Path;

use recover_format::Lsn;
use recover_format::checksum::crc;
use recover_storage::{FileError, Storage, WritableFile};
use serde::{Deserialize, Serialize};

use crate::log::Log;
use crate::record::FileRecord;
use crate::source::ring::{Geometry, MARKER_SIZE, header};
use crate::source::{CheckpointBlock, PAYLOAD_START};

/// Zeros after the marker in a ring. They cover the stale bytes of the last block that the server wrote.
const CLEARED: u64 = 8192;

/// A log with nothing to redo.
///
/// It is never encrypted. A server resizes and encrypts it at start-up as its settings ask.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CleanLog {
    /// That of its checkpoint. No page may have a later one.
    pub lsn: Lsn,
    creator: String,
    first_lsn: Lsn,
    capacity: u64,
}

struct Piece {
    offset: u64,
    bytes: Vec<u8>,
}

impl CleanLog {
    /// A file that holds nothing else.
    pub fn new(lsn: Lsn, creator: &str) -> Self {
        Self { lsn, creator: creator.to_owned(), first_lsn: lsn, capacity: MARKER_SIZE }
    }

    /// The same checkpoint at the end of the ring `log`, as a server would add it, if there is room. That
    /// spares freeing the file now, and the server creating it again.
    pub fn continuing(self, log: &Log) -> Self {
        let has_room =
            log.has_server_size() && log.position(self.lsn) + MARKER_SIZE + CLEARED <= log.capacity();
        if has_room {
            Self { first_lsn: log.header().first_lsn, capacity: log.capacity(), ..self }
        } else {
            self
        }
    }

    /// Whether it can be written over the log that it was made from.
    pub fn is_continuation(&self) -> bool {
        self.capacity > MARKER_SIZE
    }

    /// What the file holds. The rest of it does not matter.
    fn pieces(&self) -> [Piece; 2] {
        let checkpoint = CheckpointBlock { lsn: self.lsn, marker: self.lsn };
        let geometry = Geometry { first_lsn: self.first_lsn, capacity: self.capacity.max(1) };
        let record = FileRecord::encode_checkpoint(self.lsn);
        let mut marker =
            [&record[..], &[geometry.sequence_bit(self.lsn)], &crc(&record).to_be_bytes()].concat();
        if self.is_continuation() {
            marker.resize((MARKER_SIZE + CLEARED) as usize, 0);
        }
        [
            Piece { offset: 0, bytes: header::encode(self.first_lsn, &self.creator, checkpoint) },
            Piece { offset: geometry.file_offset(self.lsn), bytes: marker },
        ]
    }

    /// Writes and syncs it. `file` is new and empty, or the log that this continues.
    pub fn write(&self, file: &WritableFile) -> Result<(), FileError> {
        let length = PAYLOAD_START.saturating_add(self.capacity);
        if file.length()? != length {
            file.set_length(length)?;
        }
        for piece in self.pieces() {
            file.write(piece.offset, &piece.bytes)?;
        }
        file.sync()
    }

    /// Whether the file at `path` is this log, and no server has added to it. One that cannot be read is not.
    pub fn is_at(&self, storage: &Storage, path: &Path) -> bool {
        let Ok(file) = storage.open_readable(path) else { return false };
        self.pieces().iter().all(|piece| {
            let mut found = vec![0; piece.bytes.len()];
            file.read(piece.offset, &mut found).is_ok() && found == piece.bytes
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_marker_equals_one_that_a_server_wrote() {
        let expected = b"\xfa\0\0\0\0\0\0\x01\x6a\x6b\xed\x01\xa6\x8f\x1f\x50";
        let [_, marker] = CleanLog::new(Lsn(23_751_661), "recover").pieces();
        assert_eq!((marker.offset, &marker.bytes[..]), (12288, &expected[..]));
    }
}
