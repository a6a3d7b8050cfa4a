//! The last block of a ring, which can show log that the server never wrote there.
//!
//! The server writes whole blocks. It ends the log with a zero byte, the seal, and the rest of the block is
//! what its buffer held before: an earlier block. While that is being written, another thread may append to
//! the buffer, over the seal. If its mini-transaction ends where an old one begins, the old ones read as
//! log, because no checksum covers an LSN. The next write of the block replaces them.
//!
//! ```text
//! an earlier block  | .. | A | B | C | D | E.|
//! a sound end       | .. | X |0B | C | D | E.|
//! a false end       | .. | X | Y | C | D | E.|    C and D read as log
//! ```
//!
//! So a block is final once log has been seen in a later one, and a sealed end is true. A false end is a
//! copy of what lies a whole number of blocks earlier, and the copy goes on beyond the end.
//!
//! On persistent memory, and in `/dev/shm`, a server maps its log. There is then no seal and no false end.

use std::ops::Range;

use recover_format::Lsn;

use crate::frame::MAXIMUM_SIZE;
use crate::{Error, Log, Window, parse_mmap};

/// The largest and the smallest block that a server writes.
pub(crate) const BLOCK: u64 = 4096;
pub(crate) const SECTOR: u64 = 512;
/// How far back the original of a false end is looked for. It is two writes back.
const LOOKBACK: u64 = 1 << 20;

/// What one look at a ring has found.
pub(crate) struct Look {
    pub window: Window,
    /// The end of the mini-transactions that start the window.
    pub end: Lsn,
    /// Those that start before this are final.
    pub last_block: Lsn,
    pub is_sealed: bool,
    /// Whether another look, further on, may find more at once.
    pub has_more: bool,
}

/// How a log ends.
#[derive(Clone, Copy, Debug)]
pub struct Ending {
    /// Where its valid mini-transactions end.
    pub end: Lsn,
    /// If the last of them may be false, where those start.
    pub copy: Option<Lsn>,
    /// Whether they surely are. True log can repeat itself too, though a commit never does.
    pub is_proven: bool,
}

impl Ending {
    /// One that raises no doubt.
    pub fn sound(end: Lsn) -> Self {
        Self { end, copy: None, is_proven: false }
    }
}

impl Log {
    /// Where the block of `size` bytes starts that holds `lsn`.
    pub(crate) fn block_start(&self, lsn: Lsn, size: u64) -> Lsn {
        Lsn(lsn.0 - self.position(lsn) % size)
    }

    /// Whether the server has ended the log at `end`. What starts a sector may not be its work.
    pub(crate) fn is_sealed_at(&self, window: &Window, end: Lsn) -> bool {
        window.bytes().get((end - window.start) as usize) == Some(&0) && self.block_start(end, SECTOR) != end
    }

    /// Reads about `length` bytes of a ring that a server may be writing, from the boundary `start` on.
    pub(crate) fn look(&self, start: Lsn, length: u64) -> Result<Look, Error> {
        let mut length = length.max(2 * BLOCK);
        loop {
            let window = self.window(start, length)?;
            let mut end = parse_mmap(&window).last().map_or(start, |last| last.end);
            let offset = (end - start) as usize;
            let mut has_more = offset == window.bytes().len() || window.is_cut_short(offset);
            if has_more && end <= start + BLOCK {
                if length < MAXIMUM_SIZE + BLOCK {
                    length *= 8;
                    continue;
                }
                has_more = false;
            }
            let last_block = self.block_start(Lsn(end.0 - 1), BLOCK);
            let mut is_sealed = self.is_sealed_at(&window, end);
            // An earlier block may have been read before it became final.
            if last_block > start {
                let again = self.window(start, last_block - start)?;
                if !window.bytes().starts_with(again.bytes()) {
                    let same = window.bytes().iter().zip(again.bytes()).take_while(|(old, new)| old == new);
                    let changed = start + same.count() as u64;
                    let unchanged = parse_mmap(&window).take_while(|stored| stored.end <= changed);
                    (end, is_sealed, has_more) =
                        (unchanged.last().map_or(start, |last| last.end), false, true);
                }
            }
            return Ok(Look { window, end, last_block, is_sealed, has_more });
        }
    }

    /// Judges the end of a scan. `scanned` is its last part, of two blocks or more if it had as many.
    ///
    /// If a server is writing this log, the end is found anew, so that what precedes it cannot change.
    pub fn find_ending(&self, scanned: Range<Lsn>) -> Result<Ending, Error> {
        if !self.is_live() {
            return self.judge_end(scanned.end);
        }
        let mut start = scanned.start;
        for _ in 0..1000 {
            let look = self.look(start, scanned.end - start + 4 * BLOCK)?;
            let is_final = |stored: &crate::MiniTransaction<'_>| stored.start < look.last_block;
            let settled =
                parse_mmap(&look.window).take_while(|stored| stored.end <= look.end).filter(is_final);
            start = settled.last().map_or(start, |last| last.end);
            if look.is_sealed {
                return Ok(Ending::sound(look.end));
            }
            if start > scanned.end {
                break;
            }
            if !look.has_more {
                let (ending, rest) = (self.judge_end(look.end)?, (start - look.window.start) as usize);
                let seen = &look.window.bytes()[rest..(look.end - look.window.start) as usize];
                if self.window(start, BLOCK)?.bytes().starts_with(seen) {
                    return Ok(ending);
                }
            }
        }
        Ok(Ending::sound(start))
    }

    /// Whether the mini-transactions before `end` are a copy of earlier ones, as those of a false end are.
    pub(crate) fn judge_end(&self, end: Lsn) -> Result<Ending, Error> {
        let mut ending = Ending::sound(end);
        // A backup's log is not written in blocks.
        let is_ring = !self.is_archive();
        if is_ring && (!self.has_server_size() || self.is_sealed_at(&self.window(end, 1)?, end)) {
            return Ok(ending);
        }
        let chain = self.chain_before(end)?;
        let Some(last) = chain.last() else { return Ok(ending) };
        let oldest = Lsn(end.0.saturating_sub(LOOKBACK)).max(self.first_lsn());
        let window = self.window(oldest, end - oldest + SECTOR)?;
        let repeats = |range: Range<Lsn>, distance: u64| {
            let (from, to) = ((range.start - oldest) as usize, (range.end - oldest) as usize);
            let earlier = from.checked_sub(distance as usize).map(|from| from..to - distance as usize);
            earlier.is_some_and(|earlier| window.bytes().get(earlier) == window.bytes().get(from..to))
        };
        // An archive has neither the ring's blocks nor what followed the end.
        let last_block = if is_ring { self.block_start(Lsn(end.0 - 1), BLOCK) } else { Lsn(end.0 - BLOCK) };
        let sector = self.block_start(end, SECTOR);
        for distance in (SECTOR..=last.start - oldest).step_by(SECTOR as usize) {
            let mut copy = end;
            for link in chain.iter().rev() {
                if copy < last_block || !repeats(link.start..copy, distance) {
                    break;
                }
                copy = link.start;
            }
            if copy < last_block {
                // The log repeats itself in a final block too, so that is the work of its clients.
                return Ok(Ending::sound(end));
            }
            let is_proven = is_ring && repeats(end..sector + SECTOR, distance);
            let is_possible = is_proven || !is_ring || sector == end;
            if copy < end && is_possible && !ending.is_proven && (is_proven || ending.copy.is_none()) {
                ending = Ending { end, copy: Some(copy), is_proven };
            }
        }
        Ok(ending)
    }
}
