//! What one pass over the log learns before any page is touched.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use hashbrown::{HashMap, HashSet};
use recover_format::{Lsn, Malformed, PageId, SpaceId};

use crate::ending::tail::BLOCK;
use crate::error::Error;
use crate::log::Log;
use crate::mini_transaction::{Item, MiniTransaction};
use crate::record::{FileRecord, RunKind, is_binlog_file, is_binlog_space, is_undo_file};
use crate::scan::scan;
use crate::segment::{Kept, LARGEST_CHUNK, RunIndex, Runs, Segment};
use crate::window::Window;

/// What a file record says, without its borrowed bytes.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum FileOperation {
    /// `FILE_CREATE`. It is logged before the file is made.
    Create,
    /// `FILE_DELETE`. It is logged before the file is removed.
    Delete,
    /// `FILE_RENAME`. It is logged before the file is moved.
    Rename {
        /// The new path.
        to: Vec<u8>,
    },
    /// `FILE_MODIFY`: the file has changed since a checkpoint.
    Modify,
}

/// A file record, and where in the log it is.
#[derive(Clone, Debug)]
pub struct FileEvent {
    /// The end of its mini-transaction.
    pub lsn: Lsn,
    /// The tablespace that the file holds.
    pub space: SpaceId,
    /// As the server spelt it: `./db/t.ibd`, or absolute. For a rename, the old path.
    pub path: Vec<u8>,
    /// What happened to the file.
    pub operation: FileOperation,
}

/// The last record that initialised or freed a page.
#[derive(Clone, Copy, Debug)]
pub struct Reset {
    /// Where the record starts.
    pub lsn: Lsn,
    /// Whether it freed the page.
    pub is_free: bool,
}

/// A tablespace was shrunk to `size` pages. An undo tablespace is rebuilt from nothing.
#[derive(Clone, Copy, Debug)]
pub struct Trim {
    /// Where the record starts.
    pub lsn: Lsn,
    /// The end of its mini-transaction.
    pub end: Lsn,
    /// The system tablespace, or an undo tablespace.
    pub space: SpaceId,
    /// How many pages are left.
    pub size: u32,
}

impl Trim {
    /// Whether everything logged for `page` before this is void.
    pub fn voids(&self, page: PageId) -> bool {
        page.space == self.space && (self.space != SpaceId::SYSTEM || page.number.0 >= self.size)
    }
}

struct PageReset {
    page: PageId,
    reset: Reset,
    /// The end of its mini-transaction.
    end: Lsn,
}

#[derive(Default)]
struct ChunkSummary {
    /// The part that is not beyond the target.
    wanted: Option<Range<Lsn>>,
    /// How many bytes that part has.
    length: usize,
    spaces: HashSet<SpaceId>,
    runs: Runs,
    weight: usize,
    kept: Option<Kept>,
    resets: Vec<PageReset>,
    trims: Vec<Trim>,
    files: Vec<FileEvent>,
}

impl ChunkSummary {
    #[inline(always)]
    fn add(&mut self, mini_transaction: &MiniTransaction<'_>, target: Lsn) -> Result<(), Malformed> {
        let end = mini_transaction.end;
        let start = self.wanted.as_ref().map_or(mini_transaction.start, |wanted| wanted.start);
        for item in mini_transaction.items() {
            match item? {
                Item::Run { page, kind, lsn, records } => {
                    match kind {
                        _ if end > target => {}
                        RunKind::Change | RunKind::Initialise => {
                            self.runs.push(page, mini_transaction.bytes_since(start, lsn), records)
                        }
                        RunKind::Free | RunKind::Trim => _ = self.spaces.insert(page.space),
                    }
                    match kind {
                        RunKind::Change => {}
                        RunKind::Trim => {
                            self.trims.push(Trim { lsn, end, space: page.space, size: page.number.0 })
                        }
                        RunKind::Initialise | RunKind::Free => {
                            let reset = Reset { lsn, is_free: kind == RunKind::Free };
                            self.resets.push(PageReset { page, reset, end });
                        }
                    }
                }
                Item::File(space, record) => {
                    let (path, operation) = match record {
                        FileRecord::Create(path) => (path, FileOperation::Create),
                        FileRecord::Delete(path) => (path, FileOperation::Delete),
                        FileRecord::Modify(path) => (path, FileOperation::Modify),
                        FileRecord::Rename { from, to } => (from, FileOperation::Rename { to: to.to_vec() }),
                        FileRecord::Checkpoint(_) => continue,
                    };
                    // The undo tablespaces are found without their names.
                    if !is_undo_file(path) {
                        self.files.push(FileEvent { lsn: end, space, path: path.to_vec(), operation });
                    }
                }
            }
        }
        if end <= target {
            self.wanted = Some(start..end);
            self.length = mini_transaction.bytes_since(start, end);
        }
        Ok(())
    }

    /// Indexes the runs, and keeps that for the first batch if there is `room`.
    fn finish(&mut self, bytes: Option<Window>, room: &AtomicUsize) {
        let mut runs = std::mem::take(&mut self.runs);
        if self.wanted.is_none() {
            return;
        }
        // A malformed mini-transaction may have left some.
        runs.keep_within(self.length);
        let index = RunIndex::new(&runs);
        self.spaces.extend(index.spaces());
        self.weight = self.length + index.memory();
        if room.try_update(Ordering::Relaxed, Ordering::Relaxed, |room| room.checked_sub(self.weight)).is_ok()
        {
            self.kept = Some(Kept { index, bytes });
        } else {
            room.store(0, Ordering::Relaxed);
        }
    }
}

/// The outline of a log, split at a target LSN.
#[derive(Default)]
pub struct Survey {
    target: Lsn,
    /// What is left of the first batch.
    room: usize,
    /// The end of the last mini-transaction at or before the target.
    pub reached: Lsn,
    /// The end of the log.
    pub end: Lsn,
    /// The log up to `reached`, in pieces that can be read on their own.
    pub segments: Vec<Segment>,
    /// Tablespaces with page records up to `reached`.
    pub changed_spaces: HashSet<SpaceId>,
    /// Up to `reached`.
    pub resets: HashMap<PageId, Reset>,
    /// Pages whose content predates the log and is freed after `reached`, with the LSN at which it is.
    pub freed_later: BTreeMap<PageId, Lsn>,
    initialised_later: HashSet<PageId>,
    /// The whole log's, in order.
    pub trims: Vec<Trim>,
    /// The whole log's, in order, without repeated `FILE_MODIFY` records.
    pub files: Vec<FileEvent>,
    named: HashSet<(SpaceId, Vec<u8>)>,
}

impl Survey {
    /// One that has read nothing yet. It will start at `start`, and leave out the changes after `target`.
    pub fn new(start: Lsn, target: Lsn) -> Self {
        Self { target, reached: start, end: start, ..Self::default() }
    }

    /// Spares the first batch, of `bytes`, from reading its log again.
    pub fn preparing(self, bytes: usize) -> Self {
        Self { room: bytes, ..self }
    }

    /// Continues through `log` from where the survey stands. `progress` gets counts of bytes read.
    pub fn extend(&mut self, log: &Arc<Log>, chunk_size: u64, progress: &dyn Fn(u64)) -> Result<(), Error> {
        self.extend_with(log, chunk_size, progress, |last| Ok(last.end))
    }

    /// The same, but `choose_end` is told the last part of the log, and returns where the survey is to end.
    pub fn extend_with(
        &mut self,
        log: &Arc<Log>,
        chunk_size: u64,
        progress: &dyn Fn(u64),
        choose_end: impl FnOnce(Range<Lsn>) -> Result<Lsn, Error>,
    ) -> Result<(), Error> {
        let Self { end: start, target, .. } = *self;
        let room = AtomicUsize::new(self.room);
        let chunk_size = chunk_size.min(LARGEST_CHUNK);
        let finish = |summary: &mut ChunkSummary, bytes| summary.finish(bytes, &room);
        let visit = |summary: &mut ChunkSummary, mini_transaction: &MiniTransaction<'_>| {
            summary.add(mini_transaction, target)
        };
        // The chunks that hold the last block wait until the end is chosen.
        let mut waiting = VecDeque::<(Range<Lsn>, _)>::new();
        let mut scanned = scan(log, start..Lsn::MAX, chunk_size, visit, finish, |range, summary| {
            progress(range.end - range.start);
            while let Some((first, summary)) =
                waiting.pop_front_if(|(first, _)| first.end + 2 * BLOCK <= range.end)
            {
                self.merge(log, first, summary);
            }
            waiting.push_back((range, summary));
            true
        });
        if let Ok(end) = scanned {
            let chosen = choose_end(self.end..end)?;
            if chosen != end || log.is_live() {
                waiting.clear();
                scanned = scan(log, self.end..chosen, chunk_size, visit, finish, |range, summary| {
                    waiting.push_back((range, summary));
                    true
                });
            }
        }
        for (range, summary) in waiting {
            self.merge(log, range, summary);
        }
        self.room = room.into_inner();
        scanned.map(drop)
    }

    /// Whether the log has records for a binary log that is kept in InnoDB, as from MariaDB 12.3 on it can be.
    pub fn has_binlog_records(&self) -> bool {
        self.changed_spaces.iter().any(|space| is_binlog_space(*space))
            || self.files.iter().any(|event| is_binlog_file(&event.path))
    }

    fn merge(&mut self, log: &Arc<Log>, range: Range<Lsn>, summary: ChunkSummary) {
        self.end = range.end;
        if let Some(range) = summary.wanted {
            self.reached = range.end;
            let kept = summary.kept.into();
            self.segments.push(Segment { log: Arc::clone(log), range, weight: summary.weight, kept });
        }
        self.changed_spaces.extend(summary.spaces);
        for PageReset { page, reset, end } in summary.resets {
            if end <= self.target {
                self.resets.insert(page, reset);
            } else if !reset.is_free {
                self.initialised_later.insert(page);
            } else if !self.resets.contains_key(&page) && !self.initialised_later.contains(&page) {
                self.freed_later.entry(page).or_insert(end);
            }
        }
        self.trims.extend(summary.trims);
        for event in summary.files {
            if event.operation != FileOperation::Modify
                || self.named.insert((event.space, event.path.clone()))
            {
                self.files.push(event);
            }
        }
    }
}
