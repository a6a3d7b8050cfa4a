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

use crate::error::Error;
use crate::log::Log;
use crate::source::MAXIMUM_SIZE;
use crate::window::Window;

/// The largest and the smallest block that a server writes.
pub(crate) const BLOCK: u64 = 4096;
pub(crate) const SECTOR: u64 = 512;
/// How far back the original of a false end is looked for. It is two writes back.
const LOOKBACK: u64 = 1 << 20;
/// How often the end of a ring is looked at that keeps changing.
const MOST_LOOKS: usize = 1000;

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

/// Where the block of `size` bytes starts that holds `lsn`.
pub(crate) fn block_start(log: &Log, lsn: Lsn, size: u64) -> Lsn {
    Lsn(lsn.0 - log.position(lsn) % size)
}

/// Whether the server has ended the log at `end`. What starts a sector may not be its work.
pub(crate) fn is_sealed_at(log: &Log, window: &Window, end: Lsn) -> bool {
    window.bytes_from(end).first() == Some(&0) && block_start(log, end, SECTOR) != end
}

/// Reads about `length` bytes of a ring that a server may be writing, from the boundary `start` on.
pub(crate) fn look(log: &Log, start: Lsn, length: u64) -> Result<Look, Error> {
    let mut length = length.max(2 * BLOCK);
    loop {
        let window = log.window(start, length)?;
        let mut end = window.mini_transactions().last().map_or(start, |last| last.end);
        let mut has_more = end == window.end() || window.is_cut_short(end);
        if has_more && end <= start + BLOCK {
            if length < MAXIMUM_SIZE + BLOCK {
                length *= 8;
                continue;
            }
            has_more = false;
        }
        let last_block = block_start(log, Lsn(end.0 - 1), BLOCK);
        let mut is_sealed = is_sealed_at(log, &window, end);
        // An earlier block may have been read before it became final.
        if last_block > start {
            let again = log.window(start, last_block - start)?;
            if !window.bytes().starts_with(again.bytes()) {
                let same = window.bytes().iter().zip(again.bytes()).take_while(|(old, new)| old == new);
                let changed = window.lsn_at(same.count());
                let unchanged = window.mini_transactions().take_while(|stored| stored.end <= changed);
                end = unchanged.last().map_or(start, |last| last.end);
                is_sealed = false;
                has_more = true;
            }
        }
        return Ok(Look { window, end, last_block, is_sealed, has_more });
    }
}

/// Judges the end of a scan of `log`. `scanned` is its last part, of two blocks or more if it had as many.
///
/// If a server is writing the log, the end is found anew, so that what precedes it cannot change.
pub fn find_ending(log: &Log, scanned: Range<Lsn>) -> Result<Ending, Error> {
    if log.has_blocks() {
        return Ok(Ending::sound(scanned.end));
    }
    if !log.is_live() {
        return judge_end(log, scanned.end);
    }
    let mut start = scanned.start;
    for _ in 0..MOST_LOOKS {
        let look = look(log, start, scanned.end - start + 4 * BLOCK)?;
        let settled = look
            .window
            .mini_transactions()
            .take_while(|stored| stored.end <= look.end && stored.start < look.last_block);
        start = settled.last().map_or(start, |last| last.end);
        if look.is_sealed {
            return Ok(Ending::sound(look.end));
        }
        if start > scanned.end {
            break;
        }
        if !look.has_more {
            let ending = judge_end(log, look.end)?;
            let seen = look.window.bytes_in(start..look.end).unwrap_or_default();
            if log.window(start, BLOCK)?.bytes().starts_with(seen) {
                return Ok(ending);
            }
        }
    }
    Ok(Ending::sound(start))
}

/// Whether the mini-transactions before `end` are a copy of earlier ones, as those of a false end are.
pub(crate) fn judge_end(log: &Log, end: Lsn) -> Result<Ending, Error> {
    let mut ending = Ending::sound(end);
    // A backup's log is not written in blocks.
    let is_ring = !log.is_archive();
    if is_ring && (!log.has_server_size() || is_sealed_at(log, &log.window(end, 1)?, end)) {
        return Ok(ending);
    }
    let chain = log.chain_before(end)?;
    let Some(last) = chain.last() else { return Ok(ending) };
    let oldest = Lsn(end.0.saturating_sub(LOOKBACK)).max(log.first_lsn());
    let window = log.window(oldest, end - oldest + SECTOR)?;
    let repeats = |range: Range<Lsn>, distance: u64| {
        range.start - oldest >= distance
            && window.bytes_in(Lsn(range.start.0 - distance)..Lsn(range.end.0 - distance))
                == window.bytes_in(range)
    };
    // An archive has neither the ring's blocks nor what followed the end.
    let last_block = if is_ring { block_start(log, Lsn(end.0 - 1), BLOCK) } else { Lsn(end.0 - BLOCK) };
    let sector = block_start(log, end, SECTOR);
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
