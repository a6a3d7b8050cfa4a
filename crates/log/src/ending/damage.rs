//! Telling the end of a log from damage in its middle.
//!
//! Both look the same where reading stops. But after damage, log of this lap resumes. After the true end
//! there are zeros and the previous lap, whose sequence bit is the other one, and three things that only look
//! like log of this lap:
//!
//! | What | How it is told |
//! |---|---|
//! | The rest of the last block ([`super::tail`]) | It repeats earlier log |
//! | A user's data, such as a BLOB, in the previous lap | It lies inside a record of that lap |
//! | An abandoned pass ([`super::resizing`]) | Its end fits the start of the file |

use std::ops::Range;

use hashbrown::HashSet;
use recover_format::Lsn;
use recover_format::checksum::is_zero;

use super::resizing::{ends_abandoned_pass, is_newly_resized_at};
use super::tail::{BLOCK, SECTOR, block_start, is_sealed_at};
use crate::cipher::Scratch;
use crate::error::Error;
use crate::log::Log;
use crate::record::{CRC_SIZE, LONGEST_RECORD};
use crate::scan::find_end;
use crate::source::{FIRST_LSN, MAXIMUM_SIZE};

/// Longer than the mini-transactions that write whole pages, so that a probe meets a boundary.
const PROBE: u64 = 32 << 10;
/// How far around a find the mini-transactions of the previous lap are looked for.
const SURROUNDINGS: u64 = 256 << 10;
/// How far back the originals of what fills the last block are looked for.
const LOOKBACK: u64 = 16 << 20;
/// So many zeros in a row are taken for a sign of damage.
const SUSPICIOUS_ZEROS: usize = 32;

/// Fails if there is evidence that the log went on after `end`. `start` is where the scan began.
pub fn check_end(log: &Log, start: Lsn, end: Lsn) -> Result<(), Error> {
    let found = match log.blocks() {
        Some(blocks) => super::blocks::find_damage(log, blocks, start, end),
        None => find_damage(log, start, end),
    };
    // A server or an archiver may have gone on writing meanwhile.
    if found.is_err() && log.has_boundary_at(end)? { Ok(()) } else { found }
}

/// Whether what starts at `lsn` is a user's data of the previous lap that has a valid checksum by itself. A mapped log
/// has no mark at its end, so the scan runs into such bytes if they happen to start just there.
pub fn is_self_checking_data(log: &Log, lsn: Lsn) -> Result<bool, Error> {
    const DATA: &[u8; 21] = b"\xff\xff\xff\xff\0\0\0\0\0\0\0\0\0\0\0\0\0\xff\xff\xff\xff";
    let has_previous_lap = log.has_server_size() && lsn - log.first_lsn() >= log.capacity();
    Ok(has_previous_lap && log.window(lsn, DATA.len() as u64)?.bytes().starts_with(DATA))
}

fn find_damage(log: &Log, start: Lsn, end: Lsn) -> Result<(), Error> {
    let before_wrap = log.capacity() - log.position(end);
    let mut distance = (BLOCK - log.position(end) % BLOCK).min(before_wrap);
    let mut unread = log.capacity().saturating_sub(end - start);
    let hole = |run: Range<Lsn>| {
        let path = log.path_at(end).to_owned();
        Err(Error::Hole { path, last_good: end, resumes: run.start, following: run.end - run.start })
    };
    if let Some(part) = log.parts().iter().rfind(|part| part.first_lsn <= end) {
        unread = log.first_lsn() + log.capacity() - end;
        // A file that used to be a ring has leftovers of its previous lap, and no sequence bit to tell them by.
        let was_ring = part.first_lsn == log.first_lsn()
            && !is_zero(log.window(Lsn(part.end().0 - BLOCK), BLOCK)?.bytes());
        distance = if was_ring { part.end() - end } else { 1 };
    } else if let Some(run) = find_run_in_last_block(log, end, distance.min(unread))? {
        return hole(run);
    }
    // Probes adjoin at first, then thin out: log that follows a hole is missed only if it is much
    // shorter than the hole.
    while distance < unread {
        let probe = end + distance;
        let window = log.window(probe, 4 * PROBE)?;
        let Some(resumes) = window.find_boundary(probe..probe + PROBE.min(unread - distance)) else {
            distance += PROBE.max(distance / 8);
            continue;
        };
        let run = resumes..find_end(log, resumes)?;
        if is_abandoned(log, end, &run)? {
            break;
        }
        if follows_unfinished_copy(log, end, &run)? {
            distance = (run.end - end).max(distance + 1);
            continue;
        }
        let Some(data_end) = find_end_of_data(log, end, &run)? else { return hole(run) };
        distance = (data_end - end).max(distance + 1);
        if distance > SURROUNDINGS {
            distance += distance / 8;
        }
    }
    if !log.is_archive() && unread > 0 && breaks_off_with_the_file(log, end, before_wrap)? {
        return Err(Error::BreaksOff { path: log.path().to_owned(), lsn: end });
    }
    Ok(())
}

/// In a mapped log, a crash can stop one thread before its checksum, when the next has finished. Nothing after that
/// was acknowledged, so it is short, and the gap is smaller than anything that a device loses.
fn follows_unfinished_copy(log: &Log, end: Lsn, run: &Range<Lsn>) -> Result<bool, Error> {
    if log.is_archive() || run.start - end >= SECTOR || run.end - run.start >= SECTOR {
        return Ok(false);
    }
    let window = log.window(end, run.start - end)?;
    let gap = window.bytes();
    Ok(is_zero(&gap[gap.len().saturating_sub(CRC_SIZE)..]))
}

fn is_sealed(log: &Log, end: Lsn) -> Result<bool, Error> {
    Ok(is_sealed_at(log, &log.window(end, 1)?, end))
}

/// Whether the bytes from `start` to `end` are a mini-transaction of this lap in all but its checksum.
fn is_framed(log: &Log, start: Lsn, end: Lsn) -> Result<bool, Error> {
    Ok(log.window(start, (end - start).min(MAXIMUM_SIZE))?.framed_end() == Some(end))
}

/// Log that starts within `span` bytes after `end`, and is not what the server's buffer had left.
fn find_run_in_last_block(log: &Log, end: Lsn, span: u64) -> Result<Option<Range<Lsn>>, Error> {
    let window = log.window(end, 4 * PROBE)?;
    let Some(start) = window.find_boundary(end..end + span) else { return Ok(None) };
    let run = start..find_end(log, start)?;
    let has_all_log = log.first_lsn() == FIRST_LSN && end.0 < LOOKBACK.min(log.capacity() - BLOCK);
    // See `follows_unfinished_copy`.
    let before = window.bytes_before(start);
    let was_finished = !is_zero(&before[before.len().saturating_sub(CRC_SIZE)..]);
    // If the originals may be gone, only a damaged mini-transaction that leads straight to it is evidence.
    let is_framed = is_framed(log, end, run.start)?;
    if !was_finished || !(is_framed || (has_all_log && is_sealed(log, run.end)?)) {
        return Ok(None);
    }
    let earlier = log.chain_within(end, LOOKBACK.min(log.capacity() - BLOCK))?;
    let reaches_back = earlier.first().is_some_and(|first| first.start < log.first_lsn() + BLOCK);
    let earlier: HashSet<_> = earlier.iter().map(|link| link.sum).collect();
    let is_new = window.mini_transactions_from(start).any(|stored| !earlier.contains(&stored.sum()));
    let is_evidence = is_new && (reaches_back || is_framed) && makes_sense(log, &run)?;
    if !is_evidence || is_abandoned(log, end, &run)? || find_end_of_data(log, end, &run)?.is_some() {
        return Ok(None);
    }
    Ok(Some(run))
}

/// Whether `run`, and all after it, is what a resizing has left.
fn is_abandoned(log: &Log, end: Lsn, run: &Range<Lsn>) -> Result<bool, Error> {
    if !is_newly_resized_at(log, run.start)? {
        return Ok(false);
    }
    // A pass before the last can reach further, by less than one write. What it ended with is overwritten.
    let is_near_wrap = log.capacity() - log.position(end) < MAXIMUM_SIZE.min(log.capacity() / 8);
    let is_ordinary_end = is_sealed(log, end)? && !is_zero(log.window(end, 16)?.bytes());
    let is_on_first_lap = run.end - log.first_lsn() <= log.capacity();
    Ok(is_on_first_lap && (ends_abandoned_pass(log, run.end, 0)? || (is_near_wrap && is_ordinary_end)))
}

/// If `run` is a user's data in a record of the previous lap: from where to search on.
fn find_end_of_data(log: &Log, end: Lsn, run: &Range<Lsn>) -> Result<Option<Lsn>, Error> {
    let has_previous_lap = !log.is_archive() && run.start - log.first_lsn() >= log.capacity();
    if !has_previous_lap || run.end - run.start > LONGEST_RECORD {
        return Ok(None);
    }
    let start = Lsn(run.start.0.saturating_sub(SURROUNDINGS)).max(end);
    let previous = log.window(start, 3 * SURROUNDINGS)?.into_previous_lap();
    let limit = previous.end().min(run.end + 2 * LONGEST_RECORD);
    let mut position = start;
    let mut ends_with_it = false;
    let mut has_log_nearby = false;
    // Nothing of this lap has overwritten a whole mini-transaction of the previous one.
    while position < limit && !has_log_nearby {
        let Some(stored) = previous.mini_transactions_from(position).next() else {
            position = position + 1;
            continue;
        };
        if stored.start < run.start && run.end <= stored.end {
            return Ok(Some(stored.end));
        }
        if stored.start >= run.end {
            ends_with_it |= previous.looks_like_trailer(run.end..stored.start);
            has_log_nearby = holds_log(log, stored.start..stored.end)?;
        }
        position = stored.end;
    }
    // The end of the log has overwritten the start of the one that it falls into. So there, signs must do.
    let gap = log.window(end, (run.start - end).min(SURROUNDINGS))?;
    let looks_damaged = gap.bytes().windows(SUSPICIOUS_ZEROS).any(is_zero) || is_framed(log, end, run.start)?;
    let ends_like_log = is_sealed(log, run.end)? || block_start(log, run.end, SECTOR) == run.end;
    let looks_like_data = has_log_nearby || (is_sealed(log, end)? && (ends_with_it || !ends_like_log));
    let is_data = !makes_sense(log, run)? || recurs(log, run)? || (looks_like_data && !looks_damaged);
    Ok(if is_data { Some(run.end) } else { None })
}

/// Whether a mini-transaction of the previous lap has what passes for log of this one in its data.
fn holds_log(log: &Log, outer: Range<Lsn>) -> Result<bool, Error> {
    let length = outer.end - outer.start;
    if length < SECTOR {
        return Ok(false);
    }
    let window = log.window(outer.start + 1, length - 1)?;
    let Some(inner) = window.find_boundary(window.start()..outer.end + 1) else { return Ok(false) };
    makes_sense(log, &(inner..outer.end))
}

/// Whether the first mini-transaction of `run` is there again after the block in which `run` ends.
fn recurs(log: &Log, run: &Range<Lsn>) -> Result<bool, Error> {
    let window = log.window(run.start, run.end - run.start)?;
    let Some(first) = window.mini_transactions().next() else { return Ok(false) };
    let wanted = window.bytes_before(first.end);
    let later = log.window(block_start(log, run.end, BLOCK) + BLOCK, SURROUNDINGS)?;
    Ok(later.bytes().windows(wanted.len()).any(|bytes| bytes[0] == wanted[0] && bytes == wanted))
}

/// Whether `run` starts with records that a server could have written.
fn makes_sense(log: &Log, run: &Range<Lsn>) -> Result<bool, Error> {
    let window = log.window(run.start, (run.end - run.start).min(4 * PROBE))?;
    if log.is_encrypted() && window.cipher().is_none() {
        return Ok(true);
    }
    let Some(first) = window.mini_transactions().next() else { return Ok(false) };
    Ok(first.revealed(&window, &mut Scratch::default()).check_sense().is_ok())
}

/// Whether a mini-transaction starts at `end` and runs into the end of the file.
fn breaks_off_with_the_file(log: &Log, end: Lsn, before_wrap: u64) -> Result<bool, Error> {
    if before_wrap > MAXIMUM_SIZE || end - log.header().first_lsn >= log.capacity() {
        return Ok(false);
    }
    let window = log.window(end, before_wrap)?;
    let bytes = window.bytes();
    // On the first lap, a torn write leaves zeros behind it, or an abandoned pass.
    Ok(window.is_cut_short(end)
        && !is_zero(&bytes[bytes.len().saturating_sub(SECTOR as usize)..])
        && !is_newly_resized_at(log, end)?)
}
