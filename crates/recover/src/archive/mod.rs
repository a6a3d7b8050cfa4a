//! Log archiving for servers that have none: following a running server's ring into archive files, with
//! side files for what redo lacks, namely times and table definitions.

pub(crate) mod definitions;
mod side_file;
pub(crate) mod times;
mod watch;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use recover_format::Lsn;
use recover_log::Archiver;
use recover_storage::{Context, Locks};
use serde::Serialize;

use crate::error::{Cause, Result};
use crate::settings::{Settings, canonical};
use crate::{Error, Options};
use definitions::Keeper;
use times::TimeWriter;

/// At 200 MB/s, the smallest ring takes this long to wrap.
const BETWEEN_POLLS: Duration = Duration::from_millis(20);
const BETWEEN_SYNCS: Duration = Duration::from_millis(250);

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ArchiveOptions {
    /// The live data directory, with its server options. It is only read.
    pub source: Options,
    pub to: PathBuf,
    /// Of each archive file. It is rounded up to a multiple of 4 KiB, and to at least 4 MiB.
    pub file_size: u64,
}

impl ArchiveOptions {
    pub fn new(source: Options, to: impl Into<PathBuf>) -> Self {
        Self { source, to: to.into(), file_size: 64 << 20 }
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct ArchiveStatus {
    /// Where this run began.
    pub first_lsn: Lsn,
    /// The archive is durable up to here.
    pub archived_lsn: Lsn,
    /// How much log the server had written beyond that, just before the last sync.
    pub lag_bytes: u64,
    /// The most that one poll has found waiting. The ring overtakes the archiver if this nears its size.
    pub largest_backlog_bytes: u64,
}

/// Archives until `stop` is set, and then saves all that can still be read. `report` is called after each sync.
pub fn archive(
    options: &ArchiveOptions,
    stop: &AtomicBool,
    report: &mut dyn FnMut(ArchiveStatus),
) -> Result<ArchiveStatus, Error> {
    Follower::start(options).and_then(|follower| follower.run(stop, report)).map_err(Error::source_unchanged)
}

struct Follower {
    archiver: Archiver,
    times: TimeWriter,
    definitions: Keeper,
    status: ArchiveStatus,
    _locks: Locks,
}

impl Follower {
    fn start(options: &ArchiveOptions) -> Result<Self> {
        let (settings, storage) = (Settings::new(&options.source, false)?, &options.source.storage);
        let log_file = settings.locations.log_file();
        recover_log::Log::read_header(&log_file)?;
        let inside = std::path::absolute(&options.to)
            .ok()
            .and_then(|path| path.ancestors().find_map(|folder| folder.canonicalize().ok()));
        if inside.is_some_and(|folder| {
            folder.starts_with(&settings.locations.datadir)
                || (folder == settings.locations.log_directory && options.to.exists())
        }) {
            return Err(Cause::Usage(
                "--to is inside the live directory, which is only read. Name a folder elsewhere",
            ));
        }
        std::fs::create_dir_all(&options.to).context("create", &options.to)?;
        let (folder, mut locks) = (canonical(&options.to)?, Locks::default());
        if !locks.lock_directory(&folder, true)? {
            return Err(Cause::Locked(folder));
        }
        let file_size = options.file_size.clamp(4 << 20, 1 << 40).next_multiple_of(4096);
        let archiver = Archiver::new(storage, &log_file, &folder, file_size, Arc::clone(&settings.keys))?;
        let status = ArchiveStatus {
            first_lsn: archiver.end(),
            archived_lsn: archiver.end(),
            ..ArchiveStatus::default()
        };
        let definitions = Keeper::open(storage, &settings.locations.datadir, &folder, archiver.end())?;
        Ok(Self { times: TimeWriter::open(storage, &folder)?, definitions, archiver, status, _locks: locks })
    }

    fn run(mut self, stop: &AtomicBool, report: &mut dyn FnMut(ArchiveStatus)) -> Result<ArchiveStatus> {
        let mut last_sync = None;
        loop {
            let is_last = stop.load(Ordering::Relaxed);
            let polled = self.poll();
            if is_last
                || polled.is_err()
                || last_sync.is_none_or(|last: Instant| last.elapsed() >= BETWEEN_SYNCS)
            {
                let synced = self.sync(is_last);
                polled.and(synced)?;
                report(self.status);
                last_sync = Some(Instant::now());
            }
            if is_last {
                return Ok(self.status);
            }
            self.definitions.wait(BETWEEN_POLLS);
        }
    }

    /// Definitions are read before the log, so that all log that preceded a change is known with it.
    fn poll(&mut self) -> Result<()> {
        let (start, changes) = (self.archiver.end(), self.definitions.read_changes()?);
        let started = Instant::now();
        // A server that never pauses must not keep the archive from being synced.
        while self.archiver.copy()? > 0 && started.elapsed() < 4 * BETWEEN_SYNCS {}
        let end = self.archiver.end();
        self.status.largest_backlog_bytes = self.status.largest_backlog_bytes.max(end - start);
        self.times.note(end);
        self.definitions.keep(changes, end)
    }

    fn sync(&mut self, is_last: bool) -> Result<()> {
        self.status.lag_bytes = self.archiver.end() - self.archiver.synced();
        self.archiver.sync()?;
        self.status.archived_lsn = self.archiver.synced();
        self.definitions.sync()?;
        self.times.sync(is_last)
    }
}
