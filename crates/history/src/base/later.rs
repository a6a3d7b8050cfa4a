//! Continuing from where the directory stands into the logs of `--log-dir`.

use std::sync::Arc;

use recover_config::{Settings, canonical};
use recover_format::Lsn;
use recover_log::{Log, find_checkpoint, recv_scan_log};

use crate::error::{Error, Result};

pub(super) fn open(settings: &Settings) -> Result<Vec<Arc<Log>>> {
    let Some(folder) = settings.request.log_dir.as_deref().map(canonical).transpose()? else {
        return Ok(Vec::new());
    };
    // That is the directory's own log, which is read anyway.
    if folder == settings.locations.log_directory {
        return Ok(Vec::new());
    }
    let logs = Log::open_folder(&settings.storage, &folder, &settings.keys)?;
    if logs.is_empty() {
        Err(Error::NoLaterLog(folder))
    } else {
        Ok(logs.into_iter().map(Arc::new).collect())
    }
}

/// How a log stands to the LSN from which it is to be read.
pub(super) enum Fit {
    /// It has that LSN, and is known to be valid up to this one.
    Continues(Lsn),
    EndsAt(Lsn),
    StartsAt(Lsn),
    /// It covers that LSN, but no mini-transaction ends there.
    Differs,
}

pub(super) fn fit(log: &Log, position: Lsn) -> Result<Fit> {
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
        None => log.find_last_end()?,
    };
    // The server writes whole blocks, so a ring is overwritten a little beyond its end.
    let overwritten = if log.has_blocks() { 64 << 10 } else { 4096 };
    let oldest = oldest(if log.is_archive() { end } else { end + overwritten });
    Ok(if position < oldest {
        Fit::StartsAt(oldest)
    } else if position >= end {
        Fit::EndsAt(end)
    } else {
        Fit::Differs
    })
}
