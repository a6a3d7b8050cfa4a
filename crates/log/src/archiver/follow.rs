//! Copying the ring of a running server of 10.8 or later into an archive. [`super::Archiver`] describes the methods.

use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use recover_crypto::Keys;
use recover_format::Lsn;
use recover_storage::Storage;

use super::provisional::{PATIENCE, Provisional};
use super::ring::{Mark, Reading, Ring};
use super::watchdog::Watchdog;
use super::write::Writer;
use crate::ending::resizing::{ends_abandoned_pass, is_newly_resized_at};
use crate::ending::tail::{BLOCK, Look, judge_end};
use crate::error::Error;
use crate::log::Log;
use crate::mini_transaction::MiniTransaction;
use crate::scan::find_end;
use crate::source::MAXIMUM_SIZE;

/// So many bytes must agree before log is taken for an abandoned pass.
const ABANDONED_EVIDENCE: u64 = 8;

/// Follows a server's ring, and appends to an archive what can no longer change.
pub(super) struct RingArchiver {
    ring: Ring,
    writer: Writer,
    provisional: Provisional,
    /// The lowest LSN from which log that was seen has turned out false, since that was last asked.
    retracted: Option<Lsn>,
    /// Most polls find little or nothing, so a read starts small and grows while it finds log.
    read_size: u64,
    /// The newest marker that is all in the archive.
    marker: Option<Lsn>,
    /// Later ones that the ring's header has named.
    seen_markers: Vec<Lsn>,
    watchdog: Watchdog,
    /// The log is known not to be an abandoned pass up to here.
    genuine: Lsn,
}

impl RingArchiver {
    pub(super) fn new(
        storage: &Storage,
        path: &Path,
        folder: &Path,
        file_size: u64,
        keys: &Arc<Keys>,
    ) -> Result<Self, Error> {
        let (writer, archive) = Writer::resume(storage, folder, file_size)?.unzip();
        let ring = Ring::open(storage, path, keys, archive.as_ref())?;
        let checkpoint = ring.log.newest_checkpoint()?;
        let writer = writer
            .unwrap_or_else(|| Writer::new(storage, folder, file_size, ring.encryption, checkpoint.lsn));
        let mut archiver = Self {
            provisional: Provisional::new(std::iter::empty(), writer.end, &[]),
            ring,
            writer,
            retracted: None,
            read_size: 0,
            marker: None,
            seen_markers: vec![checkpoint.marker],
            watchdog: Watchdog::new(),
            genuine: Lsn(0),
        };
        archiver.check_continues(archive.as_ref())?;
        archiver.provisional = archiver.recall(archive.as_ref())?;
        Ok(archiver)
    }

    pub(super) fn end(&self) -> Lsn {
        self.writer.end
    }

    pub(super) fn seen(&self) -> Lsn {
        self.provisional.seen().max(self.end())
    }

    pub(super) fn take_retracted(&mut self) -> Option<Lsn> {
        self.retracted.take()
    }

    pub(super) fn synced(&self) -> Lsn {
        self.writer.synced
    }

    pub(super) fn sync(&mut self) -> Result<(), Error> {
        self.writer.sync(self.marker)
    }

    /// Makes sure that the ring goes on from where `previous`, which ends where the archive does, has got to.
    fn check_continues(&mut self, previous: Option<&Log>) -> Result<(), Error> {
        let live = &self.ring.log;
        let end = self.end();
        if live.first_lsn() > end {
            return Err(self.overtaken(live.first_lsn()));
        }
        let Some(previous) = previous else { return Ok(()) };
        let ours = previous.chain_before(end)?;
        let theirs = live.chain_before(end)?;
        // Under another key the same records have other bytes.
        let is_comparable = previous.header().encryption == live.header().encryption;
        for (ours, theirs) in ours.iter().rev().zip(theirs.iter().rev()) {
            if ours.start != theirs.start || (is_comparable && ours != theirs) {
                return Err(self.diverged());
            }
        }
        let must_reach_end = live.newest_checkpoint()?.lsn < end;
        if must_reach_end && theirs.is_empty() && !live.has_boundary_at(end)? {
            return Err(self.diverged());
        }
        Ok(())
    }

    /// Keeps watching what the archive has of the ring's last block.
    fn recall(&self, archive: Option<&Log>) -> Result<Provisional, Error> {
        let end = self.end();
        let chain = self.ring.log.chain_before(end)?;
        let archived = archive.map_or(end, Log::first_lsn).max(Lsn(end.0 - BLOCK));
        let before = chain.partition_point(|link| link.start < archived);
        let start = chain.get(before).map_or(end, |link| link.start);
        let mut marks = Vec::new();
        if let Some(archive) = archive
            && start < end
        {
            let window = archive.window(start, end - start)?;
            for stored in window.mini_transactions() {
                marks.push(Mark { end: stored.end, sum: stored.sum() });
            }
        }
        Ok(Provisional::new(chain[..before].iter().map(|link| link.sum), start, &marks))
    }

    pub(super) fn copy(&mut self, visit: &mut dyn FnMut(&MiniTransaction<'_>)) -> Result<bool, Error> {
        // What is learnt before a reading holds for all of it.
        let is_replaced = self.ring.log.is_replaced();
        let known_marker = self.ring.log.newest_checkpoint()?.marker;
        let start = self.provisional.start;
        let asked = Instant::now();
        let reading = self.ring.read(start, self.read_size)?;
        let Look { end, has_more, .. } = reading.look;
        self.read_size = (2 * (end - start)).min(MAXIMUM_SIZE);
        // Read after the log: the server overwrites only what precedes its checkpoint. Two laps on, the
        // sequence bit is the same again.
        self.ring.log.refresh_header()?;
        let checkpoint = self.ring.log.newest_checkpoint()?;
        if checkpoint.lsn - start > self.ring.log.capacity() {
            let oldest = self.ring.extent()?.start;
            return Err(self.overtaken(oldest));
        }
        let change = self.provisional.first_change(&reading);
        if change.is_some_and(|lsn| lsn < self.end()) {
            return Err(self.unless_overtaken(self.diverged()));
        }
        if end <= known_marker && !has_more && !is_replaced {
            return Err(self.unless_overtaken(self.stalled(end, known_marker)));
        }
        if end > self.seen() && self.is_abandoned_pass(&reading)? {
            return Ok(false);
        }
        if let Some(lsn) = change {
            self.retract(lsn);
        }

        let successor = if is_replaced && !has_more { Some(self.ring.successor()?) } else { None };
        // The server has built on what the new ring does not repeat.
        let built_on = successor.as_ref().map_or(Lsn(0), |ring| ring.log.first_lsn());
        let archived = self.end();
        self.store(&reading, reading.look.last_block.max(known_marker + 1).max(built_on), asked)?;
        self.ring.reveal(&reading, archived..self.writer.end, visit);
        // The header names a marker only once all of it is written. So reaching the end of the log has copied
        // it, and so has going far beyond it.
        let is_at_end = !has_more && self.end() == end;
        let copied_before = if is_at_end { end } else { Lsn(self.end().0.saturating_sub(MAXIMUM_SIZE)) };
        self.note_marker(checkpoint.marker, copied_before);
        if let Some(successor) = successor {
            self.switch(successor)?;
            return Ok(true);
        }
        if let Some(server) = self.watchdog.find_log_beyond(&self.ring.log, end)? {
            return Err(self.unless_overtaken(self.stalled(end, server)));
        }
        Ok(has_more)
    }

    /// Appends what can be trusted of `reading`, in which all that starts before `settled` is final.
    fn store(&mut self, reading: &Reading, settled: Lsn, asked: Instant) -> Result<(), Error> {
        if self.provisional.update(reading, settled) {
            let ending = judge_end(&self.ring.log, reading.look.end)?;
            if let Some(copy) = ending.copy
                && ending.is_proven
            {
                self.provisional.condemn(copy);
                self.retract(copy);
            }
        }
        // The end has lasted if the file is that old. A server that maps its log leaves the file's time alone.
        let age = self.ring.log.written().and_then(|time| time.elapsed().ok()).unwrap_or_default();
        let asked = if age > 2 * PATIENCE { Instant::now() + PATIENCE } else { asked };
        let trusted = self.provisional.trusted(reading, asked);
        let window = &reading.look.window;
        let new = reading.bytes.get(window.offset_of(self.end())..window.offset_of(trusted));
        self.writer.append(new.unwrap_or_default())
    }

    fn retract(&mut self, lsn: Lsn) {
        if self.retracted.is_none_or(|earlier| lsn < earlier) {
            self.retracted = Some(lsn);
        }
    }

    /// Takes in the `newest` marker of the ring's header. Those that start before `copied_before` are all in
    /// the archive.
    fn note_marker(&mut self, newest: Lsn, copied_before: Lsn) {
        if let Some(copied) = self.seen_markers.iter().copied().rfind(|seen| *seen < copied_before) {
            self.marker = Some(copied);
            self.seen_markers.retain(|seen| *seen > copied);
        }
        let latest = self.seen_markers.last().copied().or(self.marker);
        if latest.is_none_or(|latest| latest < newest) {
            self.seen_markers.push(newest);
        }
    }

    /// Goes on in a new ring, which has whatever was provisional in the old one.
    fn switch(&mut self, successor: Ring) -> Result<(), Error> {
        let old = std::mem::replace(&mut self.ring, successor);
        self.check_continues(Some(&old.log))?;
        if self.seen() > self.end() {
            self.retract(self.end());
        }
        self.provisional = self.recall(None)?;
        self.genuine = Lsn(0);
        Ok(())
    }

    /// Where the end has no seal, what a resizing has left behind it can seem to continue it.
    fn is_abandoned_pass(&mut self, reading: &Reading) -> Result<bool, Error> {
        let log = &self.ring.log;
        let end = reading.look.end;
        if end <= self.genuine || !is_newly_resized_at(log, end)? {
            return Ok(false);
        }
        let reaches = if reading.look.has_more { find_end(log, end)? } else { end };
        if ends_abandoned_pass(log, reaches, ABANDONED_EVIDENCE)? {
            return Ok(true);
        }
        self.genuine = reaches;
        Ok(false)
    }

    /// Being overwritten explains any trouble.
    fn unless_overtaken(&mut self, trouble: Error) -> Error {
        match self.ring.extent() {
            Ok(extent) if extent.start > self.provisional.start => self.overtaken(extent.start),
            _ => trouble,
        }
    }

    fn overtaken(&self, oldest: Lsn) -> Error {
        let path = self.ring.log.path().to_owned();
        let archived = self.end();
        Error::Overtaken { path, archived, oldest: oldest.max(archived + 1) }
    }

    fn diverged(&self) -> Error {
        Error::Diverged { path: self.ring.log.path().to_owned(), archived: self.end() }
    }

    fn stalled(&self, unreadable: Lsn, server: Lsn) -> Error {
        Error::Stalled { path: self.ring.log.path().to_owned(), archived: self.end(), unreadable, server }
    }
}
