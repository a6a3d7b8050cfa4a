//! Where a log of blocks ends, and whether that is damage.
//!
//! After the true end there are zeros and the previous lap, whose blocks have other numbers. Valid blocks of this
//! lap can follow in one case: an earlier crash has left them behind its end. Those have a lower checkpoint number,
//! since each start-up makes a checkpoint.

use recover_format::{Lsn, Malformed};

use crate::error::Error;
use crate::log::Log;
use crate::scan::find_end;
use crate::source::blocks::Blocks;
use crate::source::blocks::block::{BLOCK_SIZE, PAYLOAD_OFFSET, start_of};

/// How many blocks are looked at in one place.
const PROBE: u64 = 64;

/// Fails if there is evidence that the log went on after `end`. `start` is where the scan began.
pub(super) fn find_damage(log: &Log, blocks: &Blocks, start: Lsn, end: Lsn) -> Result<(), Error> {
    let path = || log.path_at(end).to_owned();
    // What the blocks have beyond the end must be the beginning of a mini-transaction.
    let rest = log.window(end, log.longest())?;
    let has_rest = !rest.bytes().is_empty();
    if has_rest && (!rest.is_cut_short(end) || rest.end() >= end + log.longest()) {
        let problem = Malformed("its records do not lead to an end");
        return Err(Error::Malformed { path: path(), lsn: end, problem });
    }
    let mut last = blocks.header_at(rest.end())?;
    if last.is_none() {
        last = blocks.header_at(Lsn(rest.end().0.saturating_sub(BLOCK_SIZE)))?;
    }
    let checkpoint_number = last.map_or(0, |header| header.checkpoint_number);
    let limit = log.capacity() + if log.is_archive() { log.first_lsn().0 } else { start.0 };
    let first = start_of(rest.end()) + BLOCK_SIZE;
    let mut probe = first;
    // Probes adjoin at first, then thin out: log that follows a hole is missed only if it is much shorter than the hole.
    while probe.0 < limit {
        let mut resumes = None;
        blocks.walk(probe, PROBE, |lsn, block| {
            let header = block
                .map(|(header, _)| header)
                .filter(|header| header.checkpoint_number >= checkpoint_number);
            resumes = header
                .and_then(|header| header.first_start)
                .map(|offset| lsn + PAYLOAD_OFFSET + offset as u64);
            resumes.is_none()
        })?;
        if let Some(resumes) = resumes {
            let following = find_end(log, resumes)? - resumes;
            return Err(Error::Hole { path: path(), last_good: end, resumes, following });
        }
        probe = start_of(probe + (PROBE * BLOCK_SIZE).max((probe - first) / 8));
    }
    Ok(())
}

impl Log {
    /// Where an archive ends, as far as its last file that has log tells.
    pub fn find_last_end(&self) -> Result<Lsn, Error> {
        if !self.has_blocks() {
            return Ok(self.first_lsn() + self.capacity());
        }
        for part in self.block_parts().iter().rev() {
            let start = part.first_lsn.max(self.first_lsn());
            let window = self.window(start, self.longest())?;
            if let Some(boundary) = window.find_boundary(start..window.end()) {
                return find_end(self, boundary);
            }
        }
        Ok(self.first_lsn())
    }
}
