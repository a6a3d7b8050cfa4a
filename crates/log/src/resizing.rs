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

use crate::tail::{BLOCK, SECTOR};
use crate::{Error, Log, PAYLOAD_START, parse_mmap};

impl Log {
    /// Whether `lsn` is on the first lap of a ring that was made while its server ran.
    pub(crate) fn is_newly_resized_at(&self, lsn: Lsn) -> Result<bool, Error> {
        let first = self.first_lsn();
        if self.is_archive() || first == Lsn(PAYLOAD_START) || lsn - first >= self.capacity() {
            return Ok(false);
        }
        // One that was made at start-up begins with its checkpoint.
        Ok(!self.header().checkpoints.contains(&(first, first)) && crate::read_marker(self, first)?.is_none())
    }

    /// Whether mini-transactions that reach `end` end as an abandoned pass does. If that is by its last block,
    /// at least `evidence` bytes must show it.
    pub(crate) fn ends_abandoned_pass(&self, end: Lsn, evidence: u64) -> Result<bool, Error> {
        if self.position(end) < BLOCK {
            return Ok(false);
        }
        let first = self.window(self.first_lsn(), 32 * BLOCK)?;
        let room = self.capacity() - self.position(end);
        if parse_mmap(&first).next().is_some_and(|stored| stored.end - stored.start >= room) {
            return Ok(true);
        }
        for size in [BLOCK, BLOCK / 2, BLOCK / 4, SECTOR] {
            let start = self.block_start(end, size);
            let shared = (end - start) as usize;
            if end - start >= evidence
                && self.window(start, size)?.bytes().get(..shared) == first.bytes().get(..shared)
                && parse_mmap(&first).starting_at(shared).next().is_some()
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
