//! Where replay starts.
//!
//! ```text
//!     | ... changes that the data files may lack ... | FILE_MODIFY ... FILE_CHECKPOINT(lsn) | ... more changes
//!     ^ lsn                                          ^ marker_start                         ^ marker_end
//! ```

use recover_format::Lsn;

use crate::cipher::Scratch;
use crate::error::Error;
use crate::log::Log;
use crate::mini_transaction::{Item, MiniTransaction};
use crate::record::FileRecord;
use crate::scan::recv_scan_log;
use crate::source::CheckpointBlock;

/// A checkpoint whose marker has been found in the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Checkpoint {
    /// The data files hold every change before this LSN.
    pub lsn: Lsn,
    /// Where the marker starts: the names of the changed files, then `FILE_CHECKPOINT`.
    pub marker_start: Lsn,
    /// Where the marker ends. Recovery cannot stop before it. A clean log of blocks has an empty one.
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
        for marker in part.markers()?.into_iter().rev() {
            if let Some(checkpoint) = read_marker(log, marker)? {
                return Ok(checkpoint);
            }
        }
    }
    let CheckpointBlock { lsn, marker: marker_start } = log.newest_checkpoint()?;
    let found = match log.blocks() {
        // A clean shutdown writes no marker there.
        Some(blocks) if blocks.ends_at(lsn)? => Some(Checkpoint { lsn, marker_start: lsn, marker_end: lsn }),
        Some(_) => search_marker(log, lsn, marker_start)?,
        None => read_marker(log, marker_start)?.filter(|checkpoint| checkpoint.lsn == lsn),
    };
    found.ok_or_else(|| Error::NoMarker {
        path: log.path().to_owned(),
        checkpoint: lsn,
        marker: marker_start,
    })
}

/// The first marker of the checkpoint at `lsn`, from the boundary `start` on.
fn search_marker(log: &Log, lsn: Lsn, start: Lsn) -> Result<Option<Checkpoint>, Error> {
    const CHUNK_SIZE: u64 = 256 << 10;
    let visit = |first: &mut Option<Checkpoint>, candidate: &MiniTransaction<'_>| {
        let mut records = candidate.items().map_while(|item| match item {
            Ok(Item::File(_, record)) => Some(record),
            _ => None,
        });
        if first.is_none() && records.any(|record| record == FileRecord::Checkpoint(lsn)) {
            *first = Some(Checkpoint { lsn, marker_start: candidate.start, marker_end: candidate.end });
        }
        Ok(())
    };
    let mut found = None;
    recv_scan_log(log, start, CHUNK_SIZE, visit, |_, first| {
        found = first;
        found.is_none()
    })?;
    Ok(found)
}

/// The checkpoint whose marker starts at `marker_start`, if one does.
pub fn read_marker(log: &Log, marker_start: Lsn) -> Result<Option<Checkpoint>, Error> {
    let mut position = marker_start;
    while position - marker_start < log.capacity() {
        let window = log.window_of_one(position)?;
        let Some(mini_transaction) = window.mini_transactions().next() else { break };
        position = mini_transaction.end;
        for item in mini_transaction.revealed(&window, &mut Scratch::default()).items() {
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
