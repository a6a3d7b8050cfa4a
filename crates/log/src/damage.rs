//! Telling the end of a log from damage in its middle.
//!
//! Both look the same where reading stops. But after the true end there are only zeros and leftovers
//! of the previous lap, whose sequence bit is the other one; after damage, log of this lap resumes.

use recover_format::Lsn;
use recover_format::checksum::is_zero;

use crate::frame::MAXIMUM_SIZE;
use crate::scan::find_boundary;
use crate::{Error, Log, recv_scan_log};

/// The server fills up the last block it writes with stale bytes of its buffer, which can look valid.
const BLOCK: u64 = 4096;
/// Longer than the mini-transactions that write whole pages, so that a probe meets a boundary.
const PROBE: u64 = 32 << 10;

/// Fails if there is evidence that the log went on after `end`. `start` is where the scan began.
pub fn check_end(log: &Log, start: Lsn, end: Lsn) -> Result<(), Error> {
    let found = find_damage(log, start, end);
    // A server or an archiver may have gone on writing meanwhile.
    if found.is_err() && log.has_boundary_at(end)? { Ok(()) } else { found }
}

fn find_damage(log: &Log, start: Lsn, end: Lsn) -> Result<(), Error> {
    let before_wrap = log.capacity() - log.position(end);
    let mut distance = (BLOCK - log.position(end) % BLOCK).min(before_wrap);
    let mut unread = log.capacity().saturating_sub(end - start);
    if let Some(part) = log.parts().iter().rfind(|part| part.first_lsn <= end) {
        unread = log.first_lsn() + log.capacity() - end;
        // A file that used to be a ring has leftovers of its previous lap, and no sequence bit to tell them by.
        let was_ring = part.first_lsn == log.first_lsn()
            && !is_zero(log.window(Lsn(part.end().0 - BLOCK), BLOCK)?.bytes());
        distance = if was_ring { part.end() - end } else { 1 };
    }
    // Probes adjoin at first, then thin out: log that follows a hole is missed only if it is much
    // shorter than the hole.
    while distance < unread {
        let window = log.window(end + distance, 4 * PROBE)?;
        if let Some(offset) = find_boundary(&window, PROBE.min(unread - distance) as usize) {
            let resumes = window.start + offset as u64;
            let reaches = recv_scan_log(log, resumes, 1 << 20, |(): &mut (), _| Ok(()), |_, ()| true)?;
            let following = reaches - resumes;
            return Err(Error::Hole { path: log.path_at(end), last_good: end, resumes, following });
        }
        distance += PROBE.max(distance / 8);
    }
    if !log.is_archive() && unread > 0 && breaks_off_with_the_file(log, end, before_wrap)? {
        return Err(Error::BreaksOff { path: log.path().to_owned(), lsn: end });
    }
    Ok(())
}

/// Whether a mini-transaction starts at `end` and runs into the end of the file.
fn breaks_off_with_the_file(log: &Log, end: Lsn, before_wrap: u64) -> Result<bool, Error> {
    if before_wrap > MAXIMUM_SIZE || end - log.header().first_lsn >= log.capacity() {
        return Ok(false);
    }
    let window = log.window(end, before_wrap)?;
    let bytes = window.bytes();
    // On the first lap, a torn write leaves zeros behind it.
    Ok(window.is_cut_short() && !is_zero(&bytes[bytes.len().saturating_sub(512)..]))
}
