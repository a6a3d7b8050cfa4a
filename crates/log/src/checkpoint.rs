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

/// Takes the newer valid checkpoint block and verifies its marker.
pub fn find_checkpoint(log: &Log) -> Result<Checkpoint, Error> {
    let newest = log.header().checkpoints.iter().max_by_key(|(lsn, _)| *lsn);
    let &(lsn, marker_start) = newest.ok_or_else(|| Error::NoCheckpoint(log.path().to_owned()))?;
    match read_marker(log, marker_start)? {
        Some(checkpoint) if checkpoint.lsn == lsn => Ok(checkpoint),
        _ => Err(Error::NoMarker { path: log.path().to_owned(), checkpoint: lsn, marker: marker_start }),
    }
}

/// The checkpoint whose marker starts at `marker_start`, if one does.
pub(crate) fn read_marker(log: &Log, marker_start: Lsn) -> Result<Option<Checkpoint>, Error> {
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
