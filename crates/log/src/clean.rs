//! A log that counts as a clean shutdown: a checkpoint whose marker is the last thing in it. In a log of blocks,
//! not even that follows the checkpoint.

use std::path::Path;

use recover_format::Lsn;
use recover_format::checksum::crc;
use recover_storage::{FileError, Storage, WritableFile};
use serde::{Deserialize, Serialize};

use crate::log::Log;
use crate::record::FileRecord;
use crate::source::blocks::block;
use crate::source::blocks::header::{FileHeader, RING_START};
use crate::source::ring::{Geometry, MARKER_SIZE, header};
use crate::source::{CheckpointBlock, PAYLOAD_START, Spacing};

/// Zeros after the marker in a ring. They cover the stale bytes of the last block that the server wrote.
const CLEARED: u64 = 8192;
/// A server of 10.11 takes no shorter log of blocks for an upgrade.
const LENGTH_WITH_BLOCKS: u64 = 16384;

/// A log with nothing to redo.
///
/// It is never encrypted. A server resizes and encrypts it at start-up as its settings ask.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CleanLog {
    /// That of its checkpoint. No page may have a later one.
    pub lsn: Lsn,
    creator: String,
    #[serde(flatten)]
    layout: Layout,
}

/// The two share no field, so that a release which knows only rings refuses a journal with the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged)]
enum Layout {
    Ring { first_lsn: Lsn, capacity: u64 },
    Blocks { length_with_blocks: u64 },
}

struct Piece {
    offset: u64,
    bytes: Vec<u8>,
}

impl CleanLog {
    /// A file that holds nothing else.
    pub fn new(lsn: Lsn, creator: &str) -> Self {
        Self {
            lsn,
            creator: creator.to_owned(),
            layout: Layout::Ring { first_lsn: lsn, capacity: MARKER_SIZE },
        }
    }

    /// The same in the format of 10.5 to 10.7, from which later servers upgrade. It starts at the first LSN from `lsn` on
    /// that a block has a byte for. A server expects that LSN in the system tablespace too.
    pub fn of_blocks(lsn: Lsn, creator: &str) -> Self {
        let layout = Layout::Blocks { length_with_blocks: LENGTH_WITH_BLOCKS };
        Self { lsn: Spacing::Blocks.advance(lsn, 0), creator: creator.to_owned(), layout }
    }

    /// The same checkpoint at the end of the ring `log`, as a server would add it, if there is room. That
    /// spares freeing the file now, and the server creating it again.
    pub fn continuing(self, log: &Log) -> Self {
        let has_room =
            log.has_server_size() && log.position(self.lsn) + MARKER_SIZE + CLEARED <= log.capacity();
        if has_room {
            Self { layout: Layout::Ring { first_lsn: log.first_lsn(), capacity: log.capacity() }, ..self }
        } else {
            self
        }
    }

    /// Whether it can be written over the log that it was made from.
    pub fn is_continuation(&self) -> bool {
        matches!(self.layout, Layout::Ring { capacity, .. } if capacity > MARKER_SIZE)
    }

    /// What the file holds. The rest of it does not matter.
    fn pieces(&self) -> [Piece; 2] {
        match self.layout {
            Layout::Ring { first_lsn, capacity } => self.pieces_of_ring(first_lsn, capacity),
            Layout::Blocks { .. } => self.pieces_of_blocks(),
        }
    }

    fn pieces_of_blocks(&self) -> [Piece; 2] {
        let spacing = Spacing::Blocks;
        let empty_mini_transactions = vec![0; spacing.distance(block::start_of(self.lsn), self.lsn)];
        let block = block::encode(self.lsn, &empty_mini_transactions, Some(0), spacing.payload());
        [
            Piece { offset: 0, bytes: FileHeader::encode(self.lsn, &self.creator).0.to_vec() },
            Piece { offset: RING_START, bytes: block.to_vec() },
        ]
    }

    fn pieces_of_ring(&self, first_lsn: Lsn, capacity: u64) -> [Piece; 2] {
        let checkpoint = CheckpointBlock { lsn: self.lsn, marker: self.lsn };
        let geometry = Geometry { first_lsn, capacity: capacity.max(1) };
        let record = FileRecord::encode_checkpoint(self.lsn);
        let mut marker =
            [&record[..], &[geometry.sequence_bit(self.lsn)], &crc(&record).to_be_bytes()].concat();
        if self.is_continuation() {
            marker.resize((MARKER_SIZE + CLEARED) as usize, 0);
        }
        [
            Piece { offset: 0, bytes: header::encode(first_lsn, &self.creator, checkpoint) },
            Piece { offset: geometry.file_offset(self.lsn), bytes: marker },
        ]
    }

    /// Writes and syncs it. `file` is new and empty, or the log that this continues.
    pub fn write(&self, file: &WritableFile) -> Result<(), FileError> {
        let length = match self.layout {
            Layout::Ring { capacity, .. } => PAYLOAD_START.saturating_add(capacity),
            Layout::Blocks { length_with_blocks } => length_with_blocks,
        };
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
