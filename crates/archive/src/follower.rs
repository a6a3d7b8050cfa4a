//! The archiver's loop: polling a running server, and writing what is new to all files of an archive.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use recover_config::{Settings, canonical};
use recover_format::Lsn;
use recover_log::{Archiver, MiniTransaction, PATIENCE};
use recover_report::Record;
use recover_storage::{Access, Locks};
use serde::Serialize;

use crate::definitions::Keeper;
use crate::error::{Error, Result};
use crate::times::TimeWriter;
use crate::{mend, times};

/// At 200 MB/s, the smallest ring takes this long to wrap.
const BETWEEN_POLLS: Duration = Duration::from_millis(20);
const BETWEEN_SYNCS: Duration = Duration::from_millis(250);

/// How far a running archiver has got.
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

/// Watches the log as it is archived, for what no earlier backup can be restored across.
pub trait Lookout {
    /// Called for each mini-transaction that goes into the archive.
    fn note(&mut self, mini_transaction: &MiniTransaction<'_>);
    /// Warns of what has been found since the last call, and returns the LSN of the latest.
    fn warn(&mut self) -> Option<Lsn>;
}

/// What writes each kind of file in an archive.
struct Writers {
    archiver: Archiver,
    times: TimeWriter,
    definitions: Keeper,
}

impl Writers {
    fn open(settings: &Settings, folder: &Path, file_size: u64) -> Result<Self> {
        let Settings { locations, storage, .. } = settings;
        let record = locations.datadir.join(Record::FILE_NAME);
        let archiver =
            Archiver::new(storage, &locations.log_file(), folder, file_size, &settings.keys, &record)?;
        // A kill can leave log whose definitions were not yet written. Those of each time were.
        let noted = Some(times::checked_lsn(folder)?).filter(|lsn| *lsn > Lsn(0));
        let watched = noted.map_or(archiver.end(), |lsn| lsn.min(archiver.end()));
        let definitions = Keeper::open(storage, &locations.datadir, folder, watched)?;
        Ok(Self { times: TimeWriter::open(storage, folder)?, definitions, archiver })
    }
}

/// A running archiver.
pub struct Follower {
    settings: Settings,
    folder: PathBuf,
    file_size: u64,
    writers: Writers,
    lookout: Box<dyn Lookout>,
    status: ArchiveStatus,
    _locks: Locks,
}

impl Follower {
    /// Opens or creates the archive in `to`, whose files get about `file_size` bytes, and mends its end if need be.
    pub fn start(settings: Settings, to: &Path, file_size: u64, lookout: Box<dyn Lookout>) -> Result<Self> {
        let storage = &settings.storage;
        let log_file = settings.locations.log_file();
        recover_log::Log::read_header(storage, &log_file)?;
        let inside = std::path::absolute(to)
            .ok()
            .and_then(|path| path.ancestors().find_map(|folder| folder.canonicalize().ok()));
        if inside.is_some_and(|folder| {
            folder.starts_with(&settings.locations.datadir)
                || (folder == settings.locations.log_directory && to.exists())
        }) {
            return Err(recover_config::Error::Usage(
                "--to is inside the live directory, which is only read. Name a folder elsewhere",
            )
            .into());
        }
        storage.create_directories(to)?;
        let folder = canonical(to)?;
        let mut locks = Locks::default();
        if !locks.lock_directory(&folder, Access::Write)? {
            return Err(recover_config::Error::Locked(folder).into());
        }
        let file_size = file_size.clamp(4 << 20, 1 << 40).next_multiple_of(4096);
        let repaired_bytes = mend::mend(&settings, &folder)?;
        let writers = Writers::open(&settings, &folder, file_size)?;
        let end = writers.archiver.end();
        let status =
            ArchiveStatus { first_lsn: end, archived_lsn: end, repaired_bytes, ..ArchiveStatus::default() };
        Ok(Self { settings, folder, file_size, writers, lookout, status, _locks: locks })
    }

    /// Archives until `stop` is set, and then saves all that can still be read. `report` is called after each sync.
    pub fn run(mut self, stop: &AtomicBool, report: &mut dyn FnMut(ArchiveStatus)) -> Result<ArchiveStatus> {
        // Once told to stop: since when, and how far the log went then.
        let mut last_sync = None;
        let mut stopping = None::<(Instant, Lsn)>;
        loop {
            let must_stop = stop.load(Ordering::Relaxed);
            let polled = self.poll().or_else(|error| self.mend(error));
            let archiver = &self.writers.archiver;
            // The last of that may have to wait until it can be trusted.
            let is_last = must_stop && {
                let (since, goal) = *stopping.get_or_insert((Instant::now(), archiver.seen()));
                archiver.end() >= goal.min(archiver.seen()) || since.elapsed() > 4 * PATIENCE
            };
            if is_last {
                self.writers.times.note_stop();
            }
            if is_last
                || polled.is_err()
                || last_sync.is_none_or(|last: Instant| last.elapsed() >= BETWEEN_SYNCS)
            {
                let synced = self.sync();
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
        let start = self.writers.archiver.end();
        let changes = self.writers.definitions.read_changes()?;
        let mut last_sync = Instant::now();
        while self.writers.archiver.copy(&mut |archived| self.lookout.note(archived))? {
            // A long backlog must not keep the archive from being synced.
            if last_sync.elapsed() >= 4 * BETWEEN_SYNCS {
                self.writers.archiver.sync()?;
                last_sync = Instant::now();
            }
        }
        let Writers { archiver, times, definitions } = &mut self.writers;
        let end = archiver.end();
        let seen = archiver.seen();
        self.status.largest_backlog_bytes = self.status.largest_backlog_bytes.max(end - start);
        if let Some(lsn) = archiver.take_retracted() {
            times.retract(lsn);
        }
        times.note(seen, end);
        definitions.keep(changes, end, seen)
    }

    /// Goes on after `error` if it comes from false log that has got into the archive.
    fn mend(&mut self, error: Error) -> Result<()> {
        if !matches!(error, Error::Log(recover_log::Error::Diverged { .. })) {
            return Err(error);
        }
        self.sync()?;
        match mend::mend(&self.settings, &self.folder)? {
            0 => return Err(error),
            bytes => self.status.repaired_bytes += bytes,
        }
        self.writers = Writers::open(&self.settings, &self.folder, self.file_size)?;
        self.poll()
    }

    fn sync(&mut self) -> Result<()> {
        let Writers { archiver, times, definitions } = &mut self.writers;
        self.status.lag_bytes = archiver.seen() - archiver.synced();
        archiver.sync()?;
        self.status.archived_lsn = archiver.synced();
        self.status.coverage_ends_lsn = self.lookout.warn().or(self.status.coverage_ends_lsn);
        definitions.sync()?;
        times.sync()
    }
}
