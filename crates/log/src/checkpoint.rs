//! Where replay starts.

use recover_format::Lsn;

use crate::frame::MAXIMUM_SIZE;
use crate::{Error, FileRecord, Item, Log, parse_mmap};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Checkpoint {
    /// The data files hold every change before this LSN.
    pub lsn: Lsn,
    /// Where the marker starts: the names of the changed files, then `FILE_CHECKPOINT`.
    pub marker_start: Lsn,
    /// Where the marker ends. Recovery cannot stop before it.
    pub marker_end: Lsn,
}

impl Checkpoint {
    /// Whether nothing lies between the checkpoint and `end` but a marker that names no file.
    pub fn is_alone_before(self, end: Lsn) -> bool {
        /// With the nonce of an encrypted log.
        const LONGEST_LONE_MARKER: u64 = 24;
        self.lsn == self.marker_start && self.marker_end == end && end - self.lsn <= LONGEST_LONE_MARKER
    }
}

/// Takes a ring's newer valid checkpoint block and verifies its marker, or an archive's last valid slot.
pub fn find_checkpoint(log: &Log) -> Result<Checkpoint, Error> {
    for part in log.parts().iter().rev() {
        for marker in part.slots()?.into_iter().flat_map(|(_, markers)| markers).rev() {
            if let Some(checkpoint) = read_marker(log, marker)? {
                return Ok(checkpoint);
            }
        }
    }
    let (lsn, marker_start) = log.newest_checkpoint()?;
    match read_marker(log, marker_start)? {
        Some(checkpoint) if checkpoint.lsn == lsn => Ok(checkpoint),
        _ => Err(Error::NoMarker { path: log.path().to_owned(), checkpoint: lsn, marker: marker_start }),
    }
}

/// The checkpoint whose marker starts at `marker_start`, if one does.
pub fn read_marker(log: &Log, marker_start: Lsn) -> Result<Option<Checkpoint>, Error> {
    let mut position = marker_start;
    while position - marker_start < log.capacity() {
        let window = log.window(position, MAXIMUM_SIZE)?;
        let Some(mini_transaction) = parse_mmap(&window).next() else { break };
        position = mini_transaction.end;
        for item in mini_transaction.revealed(&window, &mut crate::Scratch::default()).items() {
            match item {
                Ok(Item::File(_, FileRecord::Modify(_))) => {}
                Ok(Item::File(_, FileRecord::Checkpoint(lsn))) if lsn <= marker_start => {
                    return Ok(Some(Checkpoint { lsn, marker_start, marker_end: position }));
                }
                _ => return Ok(None),
            }
        }
    }
    Ok(None)
}
