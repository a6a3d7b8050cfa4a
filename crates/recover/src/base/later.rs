//! Continuing from where the directory stands into the logs of `--log-dir`.

use std::path::PathBuf;
use std::sync::Arc;

use recover_format::Lsn;
use recover_log::{Log, find_checkpoint, recv_scan_log};

use super::Base;
use crate::error::{Cause, Result};
use crate::settings::{Settings, canonical};
use crate::{Options, Progress};

/// Log that is needed, and is nowhere.
#[derive(Clone, Debug)]
pub(crate) struct Gap {
    pub from: Lsn,
    pub to: Lsn,
    /// The log that goes on after it.
    pub path: PathBuf,
}

pub(super) fn open(options: &Options, settings: &Settings) -> Result<Vec<Arc<Log>>> {
    let Some(folder) = options.log_dir.as_deref().map(canonical).transpose()? else { return Ok(Vec::new()) };
    // That is the directory's own log, which is read anyway.
    if folder == settings.locations.log_directory {
        return Ok(Vec::new());
    }
    let logs = Log::open_folder(&options.storage, &folder, &settings.keys)?;
    if logs.is_empty() {
        Err(Cause::NoLaterLog(folder))
    } else {
        Ok(logs.into_iter().map(Arc::new).collect())
    }
}

/// How a log stands to the LSN from which it is to be read.
enum Fit {
    /// It has that LSN, and is known to be valid up to this one.
    Continues(Lsn),
    EndsAt(Lsn),
    StartsAt(Lsn),
    /// It covers that LSN, but no mini-transaction ends there.
    Differs,
}

fn fit(log: &Log, position: Lsn) -> Result<Fit> {
    let checkpoint = match find_checkpoint(log) {
        Err(recover_log::Error::NoCheckpoint(_)) if log.is_archive() => None,
        other => Some(other?),
    };
    let known_end = checkpoint.map_or(Lsn(0), |checkpoint| checkpoint.marker_end);
    let oldest = |end: Lsn| log.first_lsn().max(Lsn(end.0.saturating_sub(log.capacity())));
    if position >= oldest(known_end)
        && (position == log.first_lsn()
            || log.has_boundary_at(position)?
            || !log.chain_before(position)?.is_empty())
    {
        return Ok(Fit::Continues(known_end));
    }
    let end = match checkpoint {
        Some(checkpoint) => {
            recv_scan_log(log, checkpoint.marker_end, 1 << 20, |(): &mut (), _| Ok(()), |_, ()| true)?
        }
        None => log.first_lsn() + log.capacity(),
    };
    // The server writes whole blocks, so a ring is overwritten a little beyond its end.
    let oldest = oldest(if log.is_archive() { end } else { end + 4096 });
    Ok(match () {
        () if position < oldest => Fit::StartsAt(oldest),
        () if position >= end => Fit::EndsAt(end),
        () => Fit::Differs,
    })
}

impl Base {
    pub(super) fn continue_with_later_logs(
        &mut self,
        options: &Options,
        progress: &dyn Progress,
    ) -> Result<()> {
        let (mut is_continued, mut latest_end) = (false, None);
        for log in self.later_logs.clone() {
            let (position, path) = (self.survey().end, log.path().to_owned());
            match fit(&log, position)? {
                Fit::Continues(known_end) if self.agrees_with(&log)? => {
                    self.extend(&log, known_end, options, progress)?;
                    is_continued = true;
                }
                Fit::Continues(_) | Fit::Differs => return Err(Cause::OtherHistory { path, lsn: position }),
                Fit::EndsAt(end) => latest_end = Some((path, end)),
                Fit::StartsAt(to) => {
                    self.obstacle =
                        self.obstacle.take().or(Some(Cause::Gap(Gap { from: position, to, path })));
                    is_continued = true;
                }
            }
        }
        match latest_end.filter(|_| !is_continued) {
            Some((path, end)) => Err(Cause::LaterLogIsOlder { path, end, base: self.survey().end }),
            None => Ok(()),
        }
    }

    /// Whether the log read so far ends with the same mini-transactions as `log` has there.
    fn agrees_with(&self, log: &Log) -> Result<bool> {
        // The marker of a prepared backup is made up. Its pages are checked instead.
        let is_made_up = self.is_backup() && self.is_clean();
        let Some((previous, range)) = self.stretches.last().filter(|_| !is_made_up) else { return Ok(true) };
        let (ours, theirs) = (previous.chain_before(range.end)?, log.chain_before(range.end)?);
        Ok(ours.iter().rev().zip(theirs.iter().rev()).all(|(ours, theirs)| ours == theirs))
    }
}
