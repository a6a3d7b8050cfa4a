//! What the redo log shows of the binary log.
//!
//! A two-phase commit writes its number into its undo log when it prepares, and its binlog position into its
//! rollback segment's header when it commits. Only the bytes that change are logged, so the headers are followed
//! from their content before redo.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use recover_binlog::{Place, series_of};
use recover_datadir::Tablespaces;
use recover_format::page::{BinlogPosition, PageHeader, RollbackSegmentPage, UndoState, Xid};
use recover_format::{Lsn, Malformed, PageId, SpaceId};
use recover_history::Base;
use recover_log::{Change, Changes, Item, MiniTransaction, RunKind, scan_stretch};
use recover_trx::TransactionSystem;

use super::effects::{Continuity, Effects};
use crate::error::Result;
use crate::series::positions;

/// In an undo page.
const STATE_END: usize = 58;
const MOST_STEPS: usize = 1 << 18;

#[derive(Clone, Debug)]
pub(super) struct Commit {
    pub lsn: Lsn,
    pub position: BinlogPosition,
    /// Its number in the binary log, if it was prepared within the redo log.
    pub xid: Option<u64>,
}

#[derive(Default)]
pub(super) struct Trail {
    /// The first commit with a position, the last up to the LSN reached, and the one after that.
    pub first: Option<Commit>,
    pub last: Option<Commit>,
    pub next: Option<Commit>,
    /// The last up to where the directory's own log ends, and the one after that.
    pub last_of_base: Option<Commit>,
    pub first_after_base: Option<Commit>,
    /// The first commit in a new binary log up to the LSN reached, and whether there is any after it.
    pub reset: Option<Commit>,
    pub is_reset_later: bool,
    /// Up to here in the binary log, `effects` has all that InnoDB did.
    pub covered: Place,
    /// The identifier in each prepare and each end of an XA transaction, from `last` to the LSN reached.
    pub xa_steps: Vec<Vec<u8>>,
    /// In the same span, the commits by a server's crash recovery, which note no position.
    pub recovered: BTreeSet<u64>,
    pub effects: Effects,
}

/// An offset in a page, and the bytes that go there.
type Write = (usize, Vec<u8>);

/// What one mini-transaction does.
#[derive(Default)]
struct Step {
    lsn: Lsn,
    /// A rollback segment's header, and the writes to its position. None are there if the page starts afresh.
    header: Option<(PageId, Vec<Write>)>,
    /// An undo page, its new state, and the last write to it, which after a prepare is the identifier.
    state: Option<(PageId, UndoState, Vec<u8>)>,
}

struct Filter {
    headers: BTreeSet<PageId>,
    spaces: BTreeSet<SpaceId>,
    position: Range<usize>,
}

impl Filter {
    fn new(system: &TransactionSystem, page_size: usize) -> Self {
        let position = RollbackSegmentPage(vec![0; page_size]).binlog_position_range();
        Self {
            headers: system.segments().collect(),
            spaces: system.segments().map(|page| page.space).collect(),
            position,
        }
    }

    fn add(&self, steps: &mut Vec<Step>, mini_transaction: &MiniTransaction<'_>) -> Result<(), Malformed> {
        let mut step = Step { lsn: mini_transaction.end, ..Step::default() };
        for item in mini_transaction.items().flatten() {
            let Item::Run { page, kind, records, .. } = item else { continue };
            if !self.spaces.contains(&page.space) {
                continue;
            }
            let is_header = self.headers.contains(&page);
            if is_header && kind == RunKind::Initialise {
                steps.push(Step { lsn: step.lsn, header: Some((page, Vec::new())), state: None });
            }
            for change in Changes::new(records) {
                let Change::Write { offset, bytes } = change? else { continue };
                match (&mut step.state, bytes) {
                    _ if is_header && self.position.contains(&offset) => {
                        step.header.get_or_insert((page, Vec::new())).1.push((offset, bytes.to_vec()));
                    }
                    (None, [state] | [0, state]) if !is_header && offset + bytes.len() == STATE_END => {
                        step.state = Some((page, UndoState((*state).into()), Vec::new()));
                    }
                    (Some((undo, UndoState::PREPARED, last)), _) if *undo == page => *last = bytes.to_vec(),
                    _ => {}
                }
            }
        }
        if step.header.is_some() || step.state.is_some() {
            steps.push(step);
        }
        Ok(())
    }
}

/// The position of the last commit before the LSN reached, if the redo log has one. This reads back from there.
pub(crate) fn last_logged_position(
    base: &Base,
    system: &TransactionSystem,
) -> Result<Option<BinlogPosition>> {
    let filter = Filter::new(system, system.page_size);
    for segment in base.survey().segments.iter().rev().filter(|_| system.binlog.is_some()) {
        let Some((log, _)) = base.stretches.iter().rfind(|(_, range)| range.contains(&segment.range.start))
        else {
            continue;
        };
        let mut last = None;
        let note = |steps: Vec<Step>| {
            last = steps
                .into_iter()
                .filter_map(|step| step.header)
                .rfind(|(_, writes)| !writes.is_empty())
                .or(last.take());
            true
        };
        scan_stretch(log, &segment.range, 1 << 20, |steps, next| filter.add(steps, next), note)?;
        if let Some((page, _)) = last {
            let found = system.positions.iter().find(|known| known.segment == page);
            return Ok(found.and_then(|known| known.position.clone()));
        }
    }
    Ok(None)
}

fn internal_number(identifier: &[u8]) -> Option<u64> {
    Xid { format: 1, global: identifier.to_vec(), branch: Vec::new() }.internal_number()
}

struct Follower<'a> {
    trail: Trail,
    base: &'a Base,
    headers: BTreeMap<PageId, Vec<u8>>,
    /// By undo page, the identifiers of the transactions that are prepared.
    prepared: BTreeMap<PageId, Vec<u8>>,
    previous: Option<BinlogPosition>,
    /// The positions that the headers have before redo, and at the LSN reached.
    in_files: BTreeSet<BinlogPosition>,
}

impl Follower<'_> {
    fn note(&mut self, Step { lsn, header, state }: Step) {
        let is_reached = lsn <= self.base.survey().reached;
        let (identifier, is_commit) = match state {
            Some((page, UndoState::PREPARED, identifier)) => {
                self.prepared.insert(page, identifier.clone());
                (Some(identifier), false)
            }
            Some((page, state, _)) => (self.prepared.remove(&page), state != UndoState::ACTIVE),
            None => (None, false),
        };
        let xid = identifier.as_deref().and_then(internal_number);
        let Some((page, writes)) = header else {
            if is_reached && self.trail.xa_steps.len() + self.trail.recovered.len() < MOST_STEPS {
                self.trail.recovered.extend(xid.filter(|_| is_commit));
                self.trail.xa_steps.extend(identifier.filter(|_| xid.is_none()));
            }
            return;
        };
        let Some(bytes) = self.headers.get_mut(&page) else { return };
        // From here on the log has all of the page, whatever the file holds.
        if writes.is_empty() {
            return bytes.fill(0);
        }
        // The file is ahead of this point, so what the other bytes held is unknown.
        if lsn < PageHeader(&bytes[..]).lsn() {
            return;
        }
        for (offset, new) in writes {
            for (old, new) in bytes.iter_mut().skip(offset).zip(new) {
                *old = new;
            }
        }
        let Some(position) = RollbackSegmentPage(&bytes[..]).binlog_position() else { return };
        // A server that makes its rollback segments anew carries the position over, which is no commit.
        let is_known = self.previous.as_ref() == Some(&position) || self.in_files.contains(&position);
        if is_commit || !is_known {
            self.add(Commit { lsn, position, xid });
        }
    }

    fn add(&mut self, commit: Commit) {
        let trail = &mut self.trail;
        let place = Place::of(&commit.position).unwrap_or_default();
        let is_reset = self.previous.replace(commit.position.clone()).is_some_and(|previous| {
            series_of(&previous) != series_of(&commit.position) || Place::of(&previous) >= Some(place)
        });
        trail.first.get_or_insert_with(|| commit.clone());
        if commit.lsn > self.base.own_end {
            trail.first_after_base.get_or_insert_with(|| commit.clone());
        } else if !trail.is_reset_later {
            trail.last_of_base = Some(commit.clone());
        }
        let is_reached = commit.lsn <= self.base.survey().reached;
        let continuity = match (is_reset, is_reached) {
            (false, _) => Continuity::SameBinlog,
            (true, true) => Continuity::ResetBeforeTarget,
            (true, false) => Continuity::ResetAfterTarget,
        };
        if !trail.is_reset_later && trail.effects.follow(commit.lsn, place, continuity) {
            trail.covered = place;
        }
        if is_reached {
            trail.reset = is_reset.then(|| commit.clone()).or(trail.reset.take());
            trail.last = Some(commit);
            trail.xa_steps.clear();
            trail.recovered.clear();
        } else {
            trail.is_reset_later |= is_reset;
            trail.next.get_or_insert(commit);
        }
    }
}

impl Trail {
    /// `before` are the files before the last stage of redo.
    pub(super) fn read(
        base: &Base,
        before: &Tablespaces,
        system: &TransactionSystem,
        chunk_size: u64,
    ) -> Result<Self> {
        let filter = Filter::new(system, system.page_size);
        let mut headers = BTreeMap::new();
        for page in system.segments() {
            let mut bytes = vec![0; system.page_size];
            if before.space(page.space).and_then(|space| space.read(page.number, &mut bytes)).is_err() {
                // Torn. It counts as being ahead of all log, unless the log builds it anew.
                PageHeader(&mut bytes[..]).set_lsn(Lsn::MAX);
            }
            headers.insert(page, bytes);
        }
        let trail = Self { effects: Effects::read(base, before, chunk_size)?, ..Self::default() };
        let before = headers.values().filter_map(|bytes| RollbackSegmentPage(&bytes[..]).binlog_position());
        let in_files = before.chain(positions(system).cloned()).collect();
        let mut follower =
            Follower { trail, base, headers, prepared: BTreeMap::new(), previous: None, in_files };
        for (log, range) in &base.stretches {
            let note = |steps: Vec<Step>| {
                for step in steps {
                    follower.note(step);
                }
                true
            };
            scan_stretch(log, range, chunk_size, |steps, next| filter.add(steps, next), note)?;
        }
        let mut trail = follower.trail;
        if !trail.is_reset_later {
            trail.effects.follow(Lsn::MAX, Place::default(), Continuity::SameBinlog);
        }
        // The last commit is the one that must be right, even if its page was torn.
        let latest = last_logged_position(base, system)?;
        if let Some(position) =
            latest.filter(|latest| trail.last.as_ref().is_none_or(|last| last.position != *latest))
        {
            trail.last = Some(Commit { lsn: base.survey().reached, position, xid: None });
            trail.first = None;
        }
        Ok(trail)
    }
}
