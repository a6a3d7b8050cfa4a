//! Copying a running server's ring into an archive.

use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use recover_crypto::Keys;
use recover_format::Lsn;
use recover_storage::Storage;

use super::provisional::{PATIENCE, Provisional};
use super::ring::{Reading, Ring};
use super::watchdog::Watchdog;
use super::write::Writer;
use crate::frame::MAXIMUM_SIZE;
use crate::scan::find_end;
use crate::tail::BLOCK;
use crate::{Error, Log, MiniTransaction};

pub struct Archiver {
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

impl Archiver {
    /// Continues the archive in `folder`, or starts one at the checkpoint of the ring at `path`.
    /// [`crate::Repair`] comes first.
    pub fn new(
        storage: &Storage,
        path: &Path,
        folder: &Path,
        file_size: u64,
        keys: &Arc<Keys>,
    ) -> Result<Self, Error> {
        let (writer, archive) = Writer::resume(storage, folder, file_size)?.unzip();
        let ring = Ring::open(path, keys, archive.as_ref())?;
        let (checkpoint, marker) = ring.log.newest_checkpoint()?;
        let writer =
            writer.unwrap_or_else(|| Writer::new(storage, folder, file_size, ring.encryption, checkpoint));
        let mut archiver = Self {
            provisional: Provisional::new(std::iter::empty(), writer.end, &[]),
            ring,
            writer,
            retracted: None,
            read_size: 0,
            marker: None,
            seen_markers: vec![marker],
            watchdog: Watchdog::new(),
            genuine: Lsn(0),
        };
        archiver.check_continues(archive.as_ref())?;
        archiver.provisional = archiver.recall(archive.as_ref())?;
        Ok(archiver)
    }

    /// The end of what has been copied. The server's log has reached it.
    pub fn end(&self) -> Lsn {
        self.writer.end
    }

    /// The end of what the ring showed at the last look. The server had written no further.
    pub fn seen(&self) -> Lsn {
        self.provisional.seen().max(self.end())
    }

    /// From where on the log that was [`Self::seen`] has turned out false since the last call.
    pub fn take_retracted(&mut self) -> Option<Lsn> {
        self.retracted.take()
    }

    /// The end of what is durable.
    pub fn synced(&self) -> Lsn {
        self.writer.synced
    }

    pub fn sync(&mut self) -> Result<(), Error> {
        self.writer.sync(self.marker)
    }

    /// Makes sure that the ring goes on from where `previous`, which ends where the archive does, has got to.
    fn check_continues(&mut self, previous: Option<&Log>) -> Result<(), Error> {
        let (live, end) = (&self.ring.log, self.end());
        if live.first_lsn() > end {
            return Err(self.overtaken(live.first_lsn()));
        }
        let Some(previous) = previous else { return Ok(()) };
        let (ours, theirs) = (previous.chain_before(end)?, live.chain_before(end)?);
        // Under another key the same records have other bytes.
        let is_comparable = previous.header().encryption == live.header().encryption;
        let agrees = ours
            .iter()
            .rev()
            .zip(theirs.iter().rev())
            .all(|(ours, theirs)| ours.start == theirs.start && (!is_comparable || ours == theirs));
        let must_reach_end = live.newest_checkpoint()?.0 < end;
        if agrees && !(must_reach_end && theirs.is_empty() && !live.has_boundary_at(end)?) {
            Ok(())
        } else {
            Err(self.diverged())
        }
    }

    /// Keeps watching what the archive has of the ring's last block.
    fn recall(&self, archive: Option<&Log>) -> Result<Provisional, Error> {
        let (end, chain) = (self.end(), self.ring.log.chain_before(self.end())?);
        let archived = archive.map_or(end, Log::first_lsn).max(Lsn(end.0 - BLOCK));
        let before = chain.partition_point(|link| link.start < archived);
        let start = chain.get(before).map_or(end, |link| link.start);
        let mut marks = Vec::new();
        if let Some(archive) = archive.filter(|_| start < end) {
            let window = archive.window(start, end - start)?;
            marks.extend(crate::parse_mmap(&window).map(|stored| (stored.end, stored.sum())));
        }
        Ok(Provisional::new(chain[..before].iter().map(|link| link.sum), start, &marks))
    }

    /// Copies what the server has written since the last call, or a part of it. Returns whether there is more.
    ///
    /// `visit` gets each mini-transaction that is archived, unless it is encrypted under a key that is not at hand.
    /// After [`Error::Diverged`], a [`crate::Repair`] may be possible.
    pub fn copy(&mut self, visit: &mut dyn FnMut(&MiniTransaction<'_>)) -> Result<bool, Error> {
        // What is learnt before a reading holds for all of it.
        let (is_replaced, (_, known_marker)) = (self.ring.is_replaced(), self.ring.log.newest_checkpoint()?);
        let (start, asked) = (self.provisional.start, Instant::now());
        let reading = self.ring.read(start, self.read_size)?;
        let (end, has_more) = (reading.look.end, reading.look.has_more);
        self.read_size = (2 * (end - start)).min(MAXIMUM_SIZE);
        // Read after the log: the server overwrites only what precedes its checkpoint. Two laps on, the
        // sequence bit is the same again.
        self.ring.log.refresh_header()?;
        let (checkpoint, marker) = self.ring.log.newest_checkpoint()?;
        if checkpoint - start > self.ring.log.capacity() {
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
        self.retract(change);

        let successor = (is_replaced && !has_more).then(|| self.ring.successor()).transpose()?;
        // The server has built on what the new ring does not repeat.
        let built_on = successor.as_ref().map_or(Lsn(0), |ring| ring.log.first_lsn());
        let archived = self.end();
        self.store(&reading, reading.look.last_block.max(known_marker + 1).max(built_on), asked)?;
        self.ring.reveal(&reading, archived..self.writer.end, visit);
        self.note_marker(marker, !has_more && self.end() == end);
        if let Some(successor) = successor {
            self.switch(successor)?;
            return Ok(true);
        }
        if let Some(server) = self.watchdog.find_log_beyond(&self.ring, end)? {
            return Err(self.unless_overtaken(self.stalled(end, server)));
        }
        Ok(has_more)
    }

    /// Appends what can be trusted of `reading`, in which all that starts before `settled` is final.
    fn store(&mut self, reading: &Reading, settled: Lsn, asked: Instant) -> Result<(), Error> {
        let start = self.provisional.start;
        if self.provisional.update(reading, settled) {
            let ending = self.ring.log.judge_end(reading.look.end)?;
            if let Some(copy) = ending.copy.filter(|_| ending.is_proven) {
                self.provisional.condemn(copy);
                self.retract(Some(copy));
            }
        }
        // The end has lasted if the file is that old. A server that maps its log leaves the file's time alone.
        let age = self.ring.written().and_then(|time| time.elapsed().ok()).unwrap_or_default();
        let asked = if age > 2 * PATIENCE { Instant::now() + PATIENCE } else { asked };
        let trusted = self.provisional.trusted(reading.look.is_sealed, asked);
        let new = reading.bytes.get((self.end() - start) as usize..(trusted - start) as usize);
        self.writer.append(new.unwrap_or_default())
    }

    fn retract(&mut self, lsn: Option<Lsn>) {
        self.retracted = self.retracted.into_iter().chain(lsn).min();
    }

    /// The header names a marker only once all of it is written, so reaching the end of the log, or going far
    /// beyond the marker, has copied it.
    fn note_marker(&mut self, newest: Lsn, is_at_end: bool) {
        let end = self.end();
        let is_copied = |seen: &Lsn| *seen < end && (is_at_end || *seen + MAXIMUM_SIZE < end);
        self.marker = self.seen_markers.iter().copied().rfind(is_copied).or(self.marker);
        self.seen_markers.retain(|seen| Some(*seen) > self.marker);
        if self.seen_markers.last().copied().max(self.marker) < Some(newest) {
            self.seen_markers.push(newest);
        }
    }

    /// Goes on in a new ring, which has whatever was provisional in the old one.
    fn switch(&mut self, successor: Ring) -> Result<(), Error> {
        let old = std::mem::replace(&mut self.ring, successor);
        self.check_continues(Some(&old.log))?;
        self.retract((self.seen() > self.end()).then(|| self.end()));
        (self.provisional, self.genuine) = (self.recall(None)?, Lsn(0));
        Ok(())
    }

    /// Where the end has no seal, what a resizing has left behind it can seem to continue it.
    fn is_abandoned_pass(&mut self, reading: &Reading) -> Result<bool, Error> {
        let (log, end) = (&self.ring.log, reading.look.end);
        if end <= self.genuine || !log.is_newly_resized_at(end)? {
            return Ok(false);
        }
        let reaches = if reading.look.has_more { find_end(log, end)? } else { end };
        if log.ends_abandoned_pass(reaches, 8)? {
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
        let (path, archived) = (self.ring.log.path().to_owned(), self.end());
        Error::Overtaken { path, archived, oldest: oldest.max(archived + 1) }
    }

    fn diverged(&self) -> Error {
        Error::Diverged { path: self.ring.log.path().to_owned(), archived: self.end() }
    }

    fn stalled(&self, unreadable: Lsn, server: Lsn) -> Error {
        Error::Stalled { path: self.ring.log.path().to_owned(), archived: self.end(), unreadable, server }
    }
}
