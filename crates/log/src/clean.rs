//! A log that counts as a clean shutdown: a checkpoint whose marker is the last thing in it.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use recover_format::checksum::{crc, end_with_crc};
use recover_format::{Lsn, Stored};
use recover_storage::{FileError, WritableFile};
use serde::{Deserialize, Serialize};

use crate::header::{CHECKPOINT_BLOCKS, FORMAT};
use crate::{Log, PAYLOAD_START};

const MARKER_SIZE: u64 = 16;
/// Zeros after the marker in a ring. They cover the stale bytes of the last block that the server wrote.
const CLEARED: u64 = 8192;

/// It is never encrypted. A server resizes and encrypts it at start-up as its settings ask.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CleanLog {
    pub lsn: Lsn,
    creator: String,
    first_lsn: Lsn,
    capacity: u64,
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

    /// What the file holds, by offset. The rest of it does not matter.
    fn parts(&self) -> [(u64, Vec<u8>); 2] {
        let mut header = vec![0; PAYLOAD_START as usize];
        FORMAT.store(&mut header[..4]);
        self.first_lsn.store(&mut header[8..16]);
        header[16..47].iter_mut().zip(self.creator.bytes()).for_each(|(target, byte)| *target = byte);
        end_with_crc(&mut header[..512]);
        let block = &mut header[CHECKPOINT_BLOCKS[0]..][..64];
        self.lsn.store(&mut block[..8]);
        self.lsn.store(&mut block[8..16]);
        end_with_crc(block);
        let (distance, capacity) = (self.lsn - self.first_lsn, self.capacity.max(1));
        let record = [&[0xFA, 0, 0][..], &self.lsn.0.to_be_bytes()].concat();
        let mut marker =
            [&record[..], &[u8::from((distance / capacity).is_multiple_of(2))], &crc(&record).to_be_bytes()]
                .concat();
        marker.resize((MARKER_SIZE + if self.is_continuation() { CLEARED } else { 0 }) as usize, 0);
        [(0, header), (PAYLOAD_START.saturating_add(distance % capacity), marker)]
    }

    /// Writes and syncs it. `file` is new and empty, or the log that this continues.
    pub fn write(&self, file: &WritableFile) -> Result<(), FileError> {
        let length = PAYLOAD_START.saturating_add(self.capacity);
        if file.length()? != length {
            file.set_length(length)?;
        }
        self.parts().iter().try_for_each(|(offset, bytes)| file.write(*offset, bytes))?;
        file.sync()
    }

    /// Whether the file at `path` is this log, and no server has added to it.
    pub fn is_at(&self, path: &Path) -> bool {
        let holds = |file: &File, (offset, expected): &(u64, Vec<u8>)| {
            let mut found = vec![0; expected.len()];
            file.read_exact_at(&mut found, *offset).is_ok() && found == *expected
        };
        File::open(path).is_ok_and(|file| self.parts().iter().all(|part| holds(&file, part)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_marker_equals_one_that_a_server_wrote() {
        let expected = b"\xfa\0\0\0\0\0\0\x01\x6a\x6b\xed\x01\xa6\x8f\x1f\x50";
        assert_eq!(CleanLog::new(Lsn(23_751_661), "recover").parts()[1], (12288, expected.to_vec()));
    }
}
