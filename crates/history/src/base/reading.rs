//! Surveying the logs one after the other, each from where the last has ended.

use std::sync::{Arc, OnceLock};

use recover_config::Settings;
use recover_format::Lsn;
use recover_log::{Checkpoint, Ending, Log, Survey, check_end, find_checkpoint};
use recover_report::{Phase, Progress};

use super::ending::Role;
use super::later::{Fit, fit};
use super::{BackupNotes, Base, Marks, Stage, Until, ending, later, own_log};
use crate::error::{Error, Gap, Result};

impl Base {
    /// Surveys all the log that `settings` name, in one pass.
    pub fn read(settings: &Settings, until: Until, progress: &dyn Progress) -> Result<Self> {
        let later_logs = later::open(settings)?;
        let backup = BackupNotes::read(&settings.locations.datadir)?;
        let (log, checkpoint) = own_log::open(settings, backup.as_ref(), &later_logs)?;
        let marks = match &log {
            Some(log) => Marks::of(log, checkpoint)?,
            None => None,
        };
        let target = if let Until::Lsn(target) = until { target } else { Lsn::MAX };
        progress.begin(Phase::ReadingLog, log.iter().chain(&later_logs).map(|log| log.capacity()).sum());
        // Our own marker is no part of the server's history, which goes on from where it starts.
        let start = Lsn(checkpoint.lsn.0 - u64::from(marks.is_some_and(|marks| marks.is_final)));
        let reads_own_log = marks.is_none();
        let mut base = Self {
            settings: settings.clone(),
            target: if let Until::Lsn(target) = until { Some(target) } else { None },
            timeline: OnceLock::new(),
            log: log.clone(),
            checkpoint: if reads_own_log {
                checkpoint
            } else {
                Checkpoint { lsn: start, marker_start: start, marker_end: start }
            },
            marks,
            backup,
            earlier_stages: Vec::new(),
            last_stage: Stage {
                increment: None,
                start,
                survey: Survey::new(
                    start,
                    if settings.request.incremental_dirs.is_empty() { target } else { Lsn::MAX },
                )
                .preparing(if matches!(until, Until::Obstacle) {
                    0
                } else {
                    settings.budget.batch
                }),
            },
            own_end: start,
            stretches: Vec::new(),
            later_logs,
            obstacle: None,
            was_clean: !reads_own_log,
            warnings: Vec::new(),
        };
        if let Some(log) = log.filter(|_| reads_own_log) {
            base.extend(&log, checkpoint.marker_end, progress)?;
            base.was_clean = checkpoint.is_alone_before(base.survey().end)
                // No later release upgrades from blocks that hold even a marker.
                && !(log.has_blocks() && checkpoint.marker_end > checkpoint.lsn)
                && base.obstacle.is_none()
                && base.warnings.is_empty()
                && !log.is_archive();
        }
        base.check_backup()?;
        for (index, folder) in settings.request.incremental_dirs.iter().enumerate() {
            let is_last = index + 1 == settings.request.incremental_dirs.len();
            base.add_increment(folder, if is_last { target } else { Lsn::MAX }, progress)?;
        }
        base.own_end = base.survey().end;
        base.continue_with_later_logs(progress)?;
        match (base.obstacle.take(), until) {
            (Some(obstacle), Until::End) => return Err(obstacle),
            (Some(obstacle), Until::Lsn(target)) if target > base.survey().end => return Err(obstacle),
            (obstacle, _) => base.obstacle = obstacle,
        }
        if base.survey().reached < base.survey().end {
            base.warnings.clear();
        }
        Ok(base)
    }

    /// Reads on in `log`, which must be valid up to `known_end` at least.
    fn extend(&mut self, log: &Arc<Log>, known_end: Lsn, progress: &dyn Progress) -> Result<()> {
        let is_own = self.stretches.is_empty() && self.marks.is_none() && self.log.is_some();
        let role = if is_own { Role::Own } else { Role::Later };
        let survey = &mut self.last_stage.survey;
        let mut ending = None::<Ending>;
        let start = survey.end;
        let choose_end =
            |last| Ok(ending::usable_end(*ending.insert(ending::judge(log, last, known_end)?), role));
        let advance = |bytes| progress.advance(bytes);
        let malformed = match survey.extend_with(log, self.settings.budget.log_chunk, &advance, choose_end) {
            Err(recover_log::Error::Malformed { lsn, .. })
                if recover_log::is_self_checking_data(log, lsn)? =>
            {
                None
            }
            Err(error @ recover_log::Error::Malformed { .. }) => Some(error),
            other => other.map(|()| None)?,
        };
        if survey.has_binlog_records() {
            return Err(recover_log::Error::BinlogInInnodb(log.path().to_owned()).into());
        }
        let end = survey.end;
        self.stretches.push((Arc::clone(log), start..end));
        // A warning is of the last log that has added something.
        if end > start {
            self.warnings.clear();
        }
        self.warnings.extend(ending.and_then(|ending| ending::warning(log, ending, role)));
        if end < known_end && is_own {
            return Err(recover_log::Error::EndsBeforeMarker {
                path: log.path().to_owned(),
                lsn: end,
                marker_end: known_end,
            }
            .into());
        }
        self.obstacle = match malformed
            .map_or_else(|| check_end(log, start, ending.map_or(end, |ending| ending.end)), Err)
        {
            Err(error @ recover_log::Error::File(_)) => return Err(error.into()),
            Err(error) => Some(error.into()),
            Ok(()) if end < known_end => {
                Some(Error::Gap(Gap { from: end, to: known_end, path: log.path().to_owned() }))
            }
            Ok(()) => None,
        };
        Ok(())
    }

    fn check_backup(&self) -> Result<()> {
        let datadir = || self.settings.locations.datadir.clone();
        let request = &self.settings.request;
        if self.marks.is_some_and(|marks| marks.is_final)
            && (request.log_dir.is_some() || !request.incremental_dirs.is_empty())
        {
            return Err(Error::Final(datadir()));
        }
        match &self.backup {
            Some(notes) if notes.is_incremental() => Err(Error::IncrementAsBase(datadir())),
            Some(notes) if self.is_backup() && self.marks.is_none() => notes.check_log_end(self.survey().end),
            None if self.is_backup() && !self.was_clean => Err(Error::DamagedBackup {
                path: datadir(),
                problem: "is a backup that did not finish: it has no checkpoints file. Use another"
                    .to_owned(),
            }),
            _ => Ok(()),
        }
    }

    fn add_increment(
        &mut self,
        folder: &std::path::Path,
        target: Lsn,
        progress: &dyn Progress,
    ) -> Result<()> {
        self.obstacle.take().map_or(Ok(()), Err)?;
        let folder = recover_config::canonical(folder)?;
        let refuse = |problem: String| Error::BadBackup { path: folder.clone(), problem };
        let notes = BackupNotes::read(&folder)?
            .filter(BackupNotes::is_incremental)
            .ok_or_else(|| refuse("is no finished incremental backup".to_owned()))?;
        let base = self.backup.as_ref().filter(|_| self.is_backup());
        let base = base.ok_or_else(|| {
            refuse("needs a backup as its base, on which no server has been started".to_owned())
        })?;
        if notes.from_lsn != base.to_lsn || notes.last_lsn < self.survey().end {
            return Err(refuse(format!(
                "does not fit: it goes from LSN {} to {}, and what precedes it has to_lsn {} and stands at LSN {}. Give all increments, oldest first",
                notes.from_lsn,
                notes.last_lsn,
                base.to_lsn,
                self.survey().end
            )));
        }
        let log = Arc::new(Log::open_in(
            &self.settings.storage,
            &folder.join(recover_log::LOG_FILE_NAME),
            &self.settings.keys,
        )?);
        if log.has_blocks() != self.has_blocks() {
            return Err(refuse(
                "was taken after an upgrade that has changed the format of the log. Take a new full backup"
                    .to_owned(),
            ));
        }
        let checkpoint = find_checkpoint(&log)?;
        let stage = Stage {
            increment: Some(folder),
            start: checkpoint.lsn,
            survey: Survey::new(checkpoint.lsn, target),
        };
        self.earlier_stages.push(std::mem::replace(&mut self.last_stage, stage));
        self.stretches.clear();
        self.extend(&log, checkpoint.marker_end, progress)?;
        notes.check_log_end(self.survey().end)?;
        self.backup = Some(notes);
        Ok(())
    }

    fn continue_with_later_logs(&mut self, progress: &dyn Progress) -> Result<()> {
        let mut is_continued = false;
        let mut latest_end = None;
        for log in self.later_logs.clone() {
            let position = self.survey().end;
            let path = log.path().to_owned();
            if log.has_blocks() != self.has_blocks() {
                // Blocks are from before the upgrade, and so before the base.
                if !log.has_blocks() && self.obstacle.is_none() {
                    self.obstacle = Some(Error::Upgraded { path, lsn: position });
                    is_continued = true;
                } else if !is_continued {
                    latest_end = Some((path, log.find_last_end()?));
                }
                continue;
            }
            match fit(&log, position)? {
                Fit::Continues(known_end) if self.agrees_with(&log)? => {
                    self.extend(&log, known_end, progress)?;
                    is_continued = true;
                }
                Fit::Continues(_) | Fit::Differs => return Err(Error::OtherHistory { path, lsn: position }),
                Fit::EndsAt(end) => latest_end = Some((path, end)),
                Fit::StartsAt(to) => {
                    self.obstacle =
                        self.obstacle.take().or(Some(Error::Gap(Gap { from: position, to, path })));
                    is_continued = true;
                }
            }
        }
        match latest_end.filter(|_| !is_continued) {
            Some((path, end)) => Err(Error::LaterLogIsOlder { path, end, base: self.survey().end }),
            None => Ok(()),
        }
    }

    /// Whether the log read so far ends with the same mini-transactions as `log` has there.
    fn agrees_with(&self, log: &Log) -> Result<bool> {
        // The marker of a prepared backup is made up. Its pages are checked instead.
        let is_made_up = self.is_backup() && self.is_clean();
        let Some((previous, range)) = self.stretches.last().filter(|_| !is_made_up) else { return Ok(true) };
        let ours = previous.chain_before(range.end)?;
        let theirs = log.chain_before(range.end)?;
        Ok(ours.iter().rev().zip(theirs.iter().rev()).all(|(ours, theirs)| ours == theirs))
    }
}
