//! What resizing under load leaves in a ring.
//!
//! The server fills the new file beside the old one. If it is full before a checkpoint lets it take over,
//! the server starts again at its beginning, with the same sequence bit. Until the first lap is over, log of
//! the abandoned pass thus follows the end. The block that was being filled is both the last of that pass
//! and the first of the file.
//!
//! ```text
//! | Z | log |0| abandoned pass | Z |0| zeros |
//! ```
//!
//! A server that maps its log has no blocks. It starts again with the mini-transaction that did not fit.

use recover_format::Lsn;

use super::tail::{BLOCK, SECTOR, block_start};
use crate::checkpoint::read_marker;
use crate::error::Error;
use crate::log::Log;
use crate::source::{CheckpointBlock, FIRST_LSN};

/// Whether `lsn` is on the first lap of a ring that was made while its server ran.
pub(crate) fn is_newly_resized_at(log: &Log, lsn: Lsn) -> Result<bool, Error> {
    let first = log.first_lsn();
    if log.is_archive() || first == FIRST_LSN || lsn - first >= log.capacity() {
        return Ok(false);
    }
    // One that was made at start-up begins with its checkpoint.
    Ok(!log.header().checkpoints.contains(&CheckpointBlock { lsn: first, marker: first })
        && read_marker(log, first)?.is_none())
}

/// Whether mini-transactions that reach `end` end as an abandoned pass does. If that is by its last block,
/// at least `evidence` bytes must show it.
pub(crate) fn ends_abandoned_pass(log: &Log, end: Lsn, evidence: u64) -> Result<bool, Error> {
    if log.position(end) < BLOCK {
        return Ok(false);
    }
    let first = log.window(log.first_lsn(), 32 * BLOCK)?;
    let room = log.capacity() - log.position(end);
    if first.mini_transactions().next().is_some_and(|stored| stored.end - stored.start >= room) {
        return Ok(true);
    }
    for size in [BLOCK, BLOCK / 2, BLOCK / 4, SECTOR] {
        let start = block_start(log, end, size);
        let shared_end = first.start() + (end - start);
        if end - start >= evidence
            && log.window(start, size)?.bytes_in(start..end) == first.bytes_in(first.start()..shared_end)
            && first.has_boundary_at(shared_end)
        {
            return Ok(true);
        }
    }
    Ok(false)
}
