//! Holding an archive against the ring, and taking out false ends that have got into it.
//!
//! Release 0.1.0 archived them. Now it takes one that outlasts the archiver's patience and cannot be proven.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use hashbrown::HashSet;
use recover_crypto::Keys;
use recover_format::Lsn;
use recover_storage::Storage;

use super::ring::Ring;
use super::write;
use crate::ending::tail::{BLOCK, judge_end};
use crate::error::Error;
use crate::log::Log;
use crate::source::MAXIMUM_SIZE;

/// So much is compared again before what is known to have been checked.
const OVERLAP: u64 = 16 << 20;
/// How far back the originals of false mini-transactions are looked for.
const LOOKBACK: u64 = 8 << 20;
const SEARCH: u64 = 128 << 10;

/// False log in an archive.
#[derive(Debug)]
pub struct Repair {
    /// The LSNs at which the archive differs from the ring.
    pub range: Range<Lsn>,
    /// What belongs there. `None` at the end of the archive, which is cut off and copied again.
    truth: Option<Vec<u8>>,
    /// Where the server's log ends now.
    pub server: Lsn,
}

impl Repair {
    /// Compares the archive in `folder` with the ring at `path`, as far as that reaches back. Up to `checked`
    /// this has been done before.
    pub fn find(
        storage: &Storage,
        path: &Path,
        folder: &Path,
        keys: &Arc<Keys>,
        checked: Lsn,
    ) -> Result<Vec<Self>, Error> {
        // Blocks have no false ends.
        if Log::read_header(storage, path)?.has_blocks {
            return Ok(Vec::new());
        }
        let Some((archive, end)) = write::last_run(storage, folder)? else { return Ok(Vec::new()) };
        let mut ring = Ring::open(storage, path, keys, Some(&archive))?;
        let extent = ring.extent()?;
        if extent.start > end
            && checked < end
            && let Some(copy) = judge_end(&archive, end)?.copy
        {
            return Err(Error::BeyondRepair { path: path.to_owned(), copy, archived: end });
        }
        let start =
            extent.start.max(archive.first_lsn()).max(Lsn(checked.min(end).0.saturating_sub(OVERLAP)));
        Comparison { archive, end, ring }.run(start)
    }

    /// Whether the archive has ended with it, so that its archiver may have been stuck there.
    pub fn is_at_end(&self) -> bool {
        self.truth.is_none()
    }

    /// If this is interrupted, [`Self::find`] finds what is left to do.
    pub fn apply(&self, storage: &Storage, folder: &Path) -> Result<(), Error> {
        match &self.truth {
            Some(truth) => write::overwrite(storage, folder, self.range.start, truth),
            None => write::cut(storage, folder, self.range.start),
        }
    }
}

struct Comparison {
    archive: Log,
    /// That of the archive.
    end: Lsn,
    ring: Ring,
}

impl Comparison {
    fn run(&mut self, start: Lsn) -> Result<Vec<Repair>, Error> {
        let mut repairs = Vec::new();
        let mut position = self.find_common_boundary(start)?;
        while position < self.end {
            let agreed = self.agree_from(position)?;
            if agreed > position {
                position = agreed;
                continue;
            }
            let extent = self.ring.extent()?;
            if position < extent.start
                || (position < extent.end && !self.ring.log.has_boundary_at(position)?)
            {
                // It has been overwritten meanwhile, or it only looked like a boundary.
                position = self.find_common_boundary(extent.start.max(position + 1))?;
                continue;
            }
            let repair = self.explain(position, extent.end)?;
            position = repair.range.end;
            repairs.push(repair);
        }
        Ok(repairs)
    }

    /// The first LSN from `start` on at which both have a mini-transaction, or else the end.
    fn find_common_boundary(&self, mut start: Lsn) -> Result<Lsn, Error> {
        while start < self.end {
            let ours = self.archive.window(start, 2 * SEARCH)?;
            let theirs = self.ring.log.window(start, 2 * SEARCH)?;
            let mut starts = start..self.end.min(start + SEARCH);
            while let Some(found) = theirs.find_boundary(starts.clone()) {
                if ours.has_boundary_at(found) {
                    return Ok(found);
                }
                starts.start = found + 1;
            }
            start = start + SEARCH;
        }
        Ok(self.end)
    }

    /// The end of some mini-transactions from `start` on that both have.
    fn agree_from(&self, start: Lsn) -> Result<Lsn, Error> {
        let theirs = self.ring.read(start, MAXIMUM_SIZE.min(self.end - start))?;
        let ours = self.archive.window(start, theirs.bytes.len() as u64)?;
        let same = ours.bytes().iter().zip(&theirs.bytes).take_while(|(ours, theirs)| ours == theirs).count();
        let limit = self.end.min(ours.lsn_at(same));
        Ok(theirs.marks.iter().map(|mark| mark.end).take_while(|end| *end <= limit).last().unwrap_or(start))
    }

    /// A false end lies within one block, and repeats earlier log. Any other difference is another history.
    fn explain(&self, start: Lsn, server: Lsn) -> Result<Repair, Error> {
        let theirs = self.ring.read(start, 2 * BLOCK)?;
        let mut rejoins = None;
        for end in theirs
            .marks
            .iter()
            .map(|mark| mark.end)
            .take_while(|end| *end < self.end && *end - start <= BLOCK)
        {
            if self.agree_from(end)? > end {
                rejoins = Some(end);
                break;
            }
        }
        let end = rejoins.unwrap_or(self.end);
        let mut earlier = HashSet::new();
        for log in [&self.archive, &self.ring.log] {
            earlier.extend(
                log.chain_within(start, LOOKBACK.min(log.capacity() / 2))?.iter().map(|link| link.sum),
            );
        }
        let ours = self.archive.window(start, end - start)?;
        if end - start > BLOCK || !ours.mini_transactions().all(|stored| earlier.contains(&stored.sum())) {
            return Err(Error::Diverged { path: self.ring.log.path().to_owned(), archived: self.end });
        }
        let truth = rejoins.map(|end| theirs.bytes[..theirs.look.window.offset_of(end)].to_vec());
        Ok(Repair { range: start..end, truth, server })
    }
}
