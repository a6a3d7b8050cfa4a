//! Which mini-transactions of a ring's last block may go into the archive. [`crate::ending::tail`] says why not all.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use recover_format::Lsn;

use super::ring::{Mark, Reading};

/// How long the end of a ring must stay the same before it is archived without further proof.
///
/// A false end means that the server has log in its buffer, and it writes that out once a second.
pub const PATIENCE: Duration = Duration::from_millis(1400);
/// So many checksums of final mini-transactions are kept, to tell a copy by.
const REMEMBERED: usize = 4096;

struct Entry {
    mark: Mark,
    since: Instant,
    is_repeat: bool,
    is_false: bool,
}

pub(super) struct Provisional {
    /// The end of the final log.
    pub start: Lsn,
    /// What followed it at the last reading.
    entries: Vec<Entry>,
    remembered: VecDeque<u32>,
}

impl Provisional {
    /// `before` are the checksums that lead up to `start`, and `after` is what the archive has beyond it.
    pub(super) fn new(before: impl Iterator<Item = u32>, start: Lsn, after: &[Mark]) -> Self {
        let mut provisional = Self { start, entries: Vec::new(), remembered: before.collect() };
        provisional.add(after);
        provisional
    }

    /// The end of all that is not known to be false.
    pub(super) fn seen(&self) -> Lsn {
        self.entries.iter().rfind(|entry| !entry.is_false).map_or(self.start, |entry| entry.mark.end)
    }

    /// Where `reading` first differs from the one before, other than by going further.
    pub(super) fn first_change(&self, reading: &Reading) -> Option<Lsn> {
        let same = self.count_same(reading);
        if same == self.entries.len() {
            return None;
        }
        Some(self.entries[..same].last().map_or(self.start, |entry| entry.mark.end))
    }

    fn count_same(&self, reading: &Reading) -> usize {
        self.entries.iter().zip(&reading.marks).take_while(|(entry, mark)| entry.mark == **mark).count()
    }

    /// Takes in a reading from [`Self::start`] on, in which all that starts before `settled` is final.
    /// Returns whether it has brought an end that may be false.
    pub(super) fn update(&mut self, reading: &Reading, settled: Lsn) -> bool {
        self.entries.truncate(self.count_same(reading));
        let mut count = 0;
        while self.start < settled && count < reading.marks.len() {
            self.start = reading.marks[count].end;
            count += 1;
        }
        let (finals, rest) = reading.marks.split_at(count);
        self.remembered.extend(finals[count.saturating_sub(REMEMBERED)..].iter().map(|mark| mark.sum));
        self.remembered.drain(..self.remembered.len().saturating_sub(REMEMBERED));
        self.entries.drain(..count.min(self.entries.len()));
        let new = &rest[self.entries.len()..];
        self.add(new);
        !new.is_empty() && !reading.look.is_sealed && self.entries.last().is_some_and(|last| last.is_repeat)
    }

    fn add(&mut self, marks: &[Mark]) {
        let since = Instant::now();
        for &mark in marks {
            let is_repeat = self.remembered.contains(&mark.sum)
                || self.entries.iter().any(|entry| entry.mark.sum == mark.sum);
            self.entries.push(Entry { mark, since, is_repeat, is_false: false });
        }
    }

    /// No patience makes the log from `lsn` on true. Only a server that builds on it does.
    pub(super) fn condemn(&mut self, lsn: Lsn) {
        for entry in self.entries.iter_mut().filter(|entry| entry.mark.end > lsn) {
            entry.is_false = true;
        }
    }

    /// How far `reading`, which is the last and began at the time `asked`, can be trusted.
    pub(super) fn trusted(&self, reading: &Reading, asked: Instant) -> Lsn {
        let is_trusted = |entry: &&Entry| {
            let has_lasted = asked.saturating_duration_since(entry.since) >= PATIENCE;
            (reading.look.is_sealed && !entry.is_repeat) || (has_lasted && !entry.is_false)
        };
        self.entries.iter().rfind(is_trusted).map_or(self.start, |entry| entry.mark.end)
    }
}
