//! Telling an idle server from a ring that cannot be read further.

use std::time::{Duration, Instant, SystemTime};

use recover_format::Lsn;

use crate::ending::check_end;
use crate::error::Error;
use crate::log::Log;

/// While the ring's file is being written, and while it does not seem to be.
const SOON: Duration = Duration::from_secs(1);
const LATER: Duration = Duration::from_secs(10);

pub(super) struct Watchdog {
    /// Where reading stops.
    end: Lsn,
    /// When it got there, or when the last search was.
    since: Instant,
    /// When the file had been written at the last search.
    written: Option<SystemTime>,
    is_alerted: bool,
}

impl Watchdog {
    pub(super) fn new() -> Self {
        Self { end: Lsn(0), since: Instant::now(), written: None, is_alerted: false }
    }

    /// If reading has stopped at `end` for a while, and two searches have found log further on: its end.
    pub(super) fn find_log_beyond(&mut self, ring: &Log, end: Lsn) -> Result<Option<Lsn>, Error> {
        if end != self.end {
            *self = Self { end, ..Self::new() };
        }
        let waited = self.since.elapsed();
        if waited < SOON || (waited < LATER && !self.is_alerted && ring.written() == self.written) {
            return Ok(None);
        }
        self.since = Instant::now();
        self.written = ring.written();
        let beyond = match check_end(ring, ring.newest_checkpoint()?.lsn.min(end), end) {
            Err(Error::Hole { resumes, following, .. }) => Some(resumes + following),
            Err(error @ Error::File(_)) => return Err(error),
            _ => None,
        };
        let was_alerted = std::mem::replace(&mut self.is_alerted, beyond.is_some());
        Ok(if was_alerted { beyond } else { None })
    }
}
