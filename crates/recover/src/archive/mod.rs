//! Log archiving for servers that have none: following a running server's ring into archive files, with
//! side files for what redo lacks, namely times and table definitions.

pub(crate) mod definitions;
mod mend;
mod side_file;
pub(crate) mod statements;
pub(crate) mod times;
mod uncovered;
mod watch;

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use recover_format::Lsn;
use recover_log::{Archiver, PATIENCE};
use recover_storage::{Access, Locks, Storage};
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
    /// How much log this run has taken out of the archive, because the server never wrote it there.
    pub repaired_bytes: u64,
    /// Where this run has last met something that no earlier backup can be restored across, such as an import.
    pub coverage_ends_lsn: Option<Lsn>,
}

/// Archives until `stop` is set, and then saves all that can still be read. `report` is called after each sync.
pub fn archive(
    options: &ArchiveOptions,
    stop: &AtomicBool,
    report: &mut dyn FnMut(ArchiveStatus),
) -> Result<ArchiveStatus, Error> {
    Follower::start(options).and_then(|follower| follower.run(stop, report)).map_err(Error::source_unchanged)
}

/// What writes each kind of file in an archive.
struct Writers {
    archiver: Archiver,
    times: TimeWriter,
    definitions: Keeper,
}

impl Writers {
    fn open(storage: &Storage, settings: &Settings, folder: &Path, file_size: u64) -> Result<Self> {
        let locations = &settings.locations;
        let archiver = Archiver::new(storage, &locations.log_file(), folder, file_size, &settings.keys)?;
        // A kill can leave log whose definitions were not yet written. Those of each time were.
        let noted = Some(times::checked_lsn(folder)?).filter(|lsn| *lsn > Lsn(0));
        let watched = noted.map_or(archiver.end(), |lsn| lsn.min(archiver.end()));
        let definitions = Keeper::open(storage, &locations.datadir, folder, watched)?;
        Ok(Self { times: TimeWriter::open(storage, folder)?, definitions, archiver })
    }
}

struct Follower {
    storage: Storage,
    settings: Settings,
    folder: PathBuf,
    file_size: u64,
    writers: Writers,
    lookout: uncovered::Lookout,
    status: ArchiveStatus,
    _locks: Locks,
}

impl Follower {
    fn start(options: &ArchiveOptions) -> Result<Self> {
        let (settings, storage) = (Settings::new(&options.source, false)?, &options.source.storage);
        let log_file = settings.locations.log_file();
        recover_log::Log::read_header(storage, &log_file)?;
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
        storage.create_directories(&options.to)?;
        let (folder, mut locks) = (canonical(&options.to)?, Locks::default());
        if !locks.lock_directory(&folder, Access::Write)? {
            return Err(Cause::Locked(folder));
        }
        let file_size = options.file_size.clamp(4 << 20, 1 << 40).next_multiple_of(4096);
        let repaired_bytes = mend::mend(storage, &settings, &folder)?;
        let writers = Writers::open(storage, &settings, &folder, file_size)?;
        let end = writers.archiver.end();
        let status =
            ArchiveStatus { first_lsn: end, archived_lsn: end, repaired_bytes, ..ArchiveStatus::default() };
        let (storage, lookout) = (storage.clone(), uncovered::Lookout::default());
        Ok(Self { storage, settings, folder, file_size, writers, lookout, status, _locks: locks })
    }

    fn run(mut self, stop: &AtomicBool, report: &mut dyn FnMut(ArchiveStatus)) -> Result<ArchiveStatus> {
        // Once told to stop: since when, and how far the log went then.
        let (mut last_sync, mut stopping) = (None, None::<(Instant, Lsn)>);
        loop {
            let must_stop = stop.load(Ordering::Relaxed);
            let polled = self.poll().or_else(|error| self.mend(error));
            let archiver = &self.writers.archiver;
            // The last of that may have to wait until it can be trusted.
            let is_last = must_stop && {
                let (since, goal) = *stopping.get_or_insert((Instant::now(), archiver.seen()));
                archiver.end() >= goal.min(archiver.seen()) || since.elapsed() > 4 * PATIENCE
            };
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
            self.writers.definitions.wait(BETWEEN_POLLS);
        }
    }

    /// Definitions are read before the log, so that all log that preceded a change is known with it.
    fn poll(&mut self) -> Result<()> {
        let (start, changes) = (self.writers.archiver.end(), self.writers.definitions.read_changes()?);
        let mut last_sync = Instant::now();
        while self.writers.archiver.copy(&mut |archived| self.lookout.note(archived))? {
            // A long backlog must not keep the archive from being synced.
            if last_sync.elapsed() >= 4 * BETWEEN_SYNCS {
                self.writers.archiver.sync()?;
                last_sync = Instant::now();
            }
        }
        let Writers { archiver, times, definitions } = &mut self.writers;
        let (end, seen) = (archiver.end(), archiver.seen());
        self.status.largest_backlog_bytes = self.status.largest_backlog_bytes.max(end - start);
        if let Some(lsn) = archiver.take_retracted() {
            times.retract(lsn);
        }
        times.note(seen, end);
        definitions.keep(changes, end, seen)
    }

    /// Goes on after `error` if it comes from false log that has got into the archive.
    fn mend(&mut self, error: Cause) -> Result<()> {
        if !matches!(error, Cause::Log(recover_log::Error::Diverged { .. })) {
            return Err(error);
        }
        self.sync(false)?;
        match mend::mend(&self.storage, &self.settings, &self.folder)? {
            0 => return Err(error),
            bytes => self.status.repaired_bytes += bytes,
        }
        self.writers = Writers::open(&self.storage, &self.settings, &self.folder, self.file_size)?;
        self.poll()
    }

    fn sync(&mut self, is_last: bool) -> Result<()> {
        let Writers { archiver, times, definitions } = &mut self.writers;
        self.status.lag_bytes = archiver.seen() - archiver.synced();
        archiver.sync()?;
        self.status.archived_lsn = archiver.synced();
        self.status.coverage_ends_lsn = self.lookout.warn().or(self.status.coverage_ends_lsn);
        definitions.sync()?;
        times.sync(is_last)
    }
}
