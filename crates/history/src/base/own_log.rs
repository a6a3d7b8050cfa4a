//! The directory's own log, and where replay starts in it.

use std::sync::Arc;

use recover_config::Settings;
use recover_format::Lsn;
use recover_format::page::PageHeader;
use recover_log::{Checkpoint, Header, Log, find_checkpoint, read_marker};
use recover_tablespace::{SourceFile, find_page_size, read_first_page};

use super::backup::BackupNotes;
use crate::error::{Error, Result};

/// What an earlier run has noted in the creator field of the log that it wrote.
#[derive(Clone, Copy, Debug)]
pub struct Marks {
    /// The server's history goes on beyond this point.
    pub is_cut: bool,
    /// Transactions have been rolled back or decided. That writes no redo, so no later log fits any more.
    pub is_final: bool,
}

impl Marks {
    pub(super) fn of(log: &Log, checkpoint: Checkpoint) -> Result<Option<Self>> {
        let has = |wanted| log.header().creator.split(' ').any(|word| word == wanted);
        // A server keeps the header, but writes its first checkpoint into the other block.
        let is_untouched =
            log.header().checkpoints.len() == 1 && !log.has_boundary_at(checkpoint.marker_end)?;
        if !has("recover") || !is_untouched {
            return Ok(None);
        }
        Ok(Some(Self { is_cut: has("cut"), is_final: has("final") }))
    }

    /// For a log that takes the place of one with the header `old`.
    /// The server drops a backup's unfinished work tables only if the creator starts with `Backup `.
    pub fn creator(self, old: Option<&Header>) -> String {
        let is_backup = old.is_some_and(Header::is_backup);
        let release = old.and_then(Header::release);
        let mut words = if is_backup { vec!["Backup", "recover"] } else { vec!["recover"] };
        words.extend(release.as_deref());
        if self.is_cut {
            words.push("cut");
        }
        if self.is_final {
            words.push("final");
        }
        words.join(" ")
    }
}

pub(super) fn open(
    settings: &Settings,
    backup: Option<&BackupNotes>,
    later_logs: &[Arc<Log>],
) -> Result<(Option<Arc<Log>>, Checkpoint)> {
    let locations = &settings.locations;
    let start = settings.request.start_lsn.filter(|lsn| lsn.0 > 0);
    let log = match Log::open_in(&settings.storage, &locations.log_file(), &settings.keys) {
        Err(missing @ recover_log::Error::Missing(_)) => {
            match Log::open_folder(&settings.storage, &locations.log_directory, &settings.keys)?.pop() {
                None if start.is_none() || later_logs.is_empty() => return Err(missing.into()),
                newest_run => newest_run.map(Arc::new),
            }
        }
        Err(empty @ recover_log::Error::Empty(_)) => {
            Some(Arc::new(open_emptied(settings, backup)?.ok_or(empty)?))
        }
        other => Some(Arc::new(other?)),
    };
    // Only an ib_logfile0 belongs to the data files beside it. An archive's newest checkpoint may not.
    let own =
        log.as_deref().filter(|log| start.is_none() || !log.is_archive()).map(find_checkpoint).transpose()?;
    let chosen = start.map(|start| find_marker(start, log.iter().chain(later_logs))).transpose()?;
    let checkpoint = match (own, chosen) {
        (Some(own), Some(chosen)) => {
            // Before a lone marker's end nothing is missing, and it may not be the server's own.
            let needed = if own.is_alone_before(own.marker_end) { own.marker_end } else { own.lsn };
            if chosen.lsn > needed {
                return Err(Error::StartSkipsLog {
                    start: chosen.marker_start,
                    replay: chosen.lsn,
                    needed: own.lsn,
                });
            }
            own
        }
        (own, chosen) => {
            own.or(chosen).ok_or(recover_config::Error::Usage("there is no log to start from"))?
        }
    };
    Ok((log, checkpoint))
}

/// Before 10.8, `mariadb-backup --prepare` empties the log, and notes its end in the system tablespace.
fn open_emptied(settings: &Settings, backup: Option<&BackupNotes>) -> Result<Option<Log>> {
    let Settings { storage, locations, .. } = settings;
    let (Some(notes), Some(system)) =
        (backup.filter(|notes| notes.is_prepared()), locations.system_files.first())
    else {
        return Ok(None);
    };
    let file = SourceFile::new(storage, system)?;
    let lsn = PageHeader(&read_first_page(&file, find_page_size(&file)?)?).shutdown_lsn();
    // Preparing an increment without a newer checkpoint leaves the notes behind. A later release has lost its log.
    let is_older = ["10.5.", "10.6.", "10.7."].iter().any(|series| notes.version.starts_with(series));
    if lsn < notes.last_lsn || (lsn > notes.last_lsn && !is_older) {
        return Ok(None);
    }
    Ok(Some(Log::emptied(&locations.log_file(), lsn, format!("Backup {}", notes.version))))
}

fn find_marker<'a>(start: Lsn, logs: impl Iterator<Item = &'a Arc<Log>>) -> Result<Checkpoint> {
    for log in logs.filter(|log| log.first_lsn() <= start) {
        if let Some(checkpoint) = read_marker(log, start)? {
            return Ok(checkpoint);
        }
    }
    Err(Error::NoMarkerAt(start))
}
