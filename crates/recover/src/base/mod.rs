//! What there is to apply: the directory's own log, any increments, and any later log.

mod backup;
mod ending;
mod later;
mod lineage;
mod own_log;
mod spaces;

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use recover_format::Lsn;
use recover_log::{Checkpoint, Ending, Log, Survey, check_end, find_checkpoint};

pub(crate) use backup::BackupNotes;
pub(crate) use later::Gap;
pub(crate) use own_log::Marks;

use crate::error::{Cause, Result};
use crate::settings::Settings;
use crate::{Options, Phase, Progress};

/// Log to apply, after the increment that it belongs to, if any.
pub(crate) struct Stage {
    pub increment: Option<PathBuf>,
    pub start: Lsn,
    pub survey: Survey,
}

/// A part of the history, and the log that it is read from.
pub(crate) type Stretch = (Arc<Log>, Range<Lsn>);

/// Where reading is to stop.
#[derive(Clone, Copy)]
pub(crate) enum Until {
    /// At the end of the log. Damage or a gap on the way is refused.
    End,
    Lsn(Lsn),
    /// At the end, or at any damage or gap, which is only noted.
    Obstacle,
}

pub(crate) struct Base {
    /// The directory's own log, if it has one.
    pub log: Option<Arc<Log>>,
    pub checkpoint: Checkpoint,
    /// Set if the log is one that we wrote and no server has added to.
    pub marks: Option<Marks>,
    pub backup: Option<BackupNotes>,
    earlier_stages: Vec<Stage>,
    last_stage: Stage,
    /// Where the directory stands without later log.
    pub own_end: Lsn,
    /// All the log of the last stage, also beyond the target.
    pub stretches: Vec<Stretch>,
    /// The logs in `--log-dir`.
    later_logs: Vec<Arc<Log>>,
    /// What keeps the log from being read further.
    pub obstacle: Option<Cause>,
    /// Whether a server would find nothing to redo in the directory as it is.
    was_clean: bool,
    /// What the user should know of the log that is applied.
    pub warnings: Vec<String>,
}

impl Base {
    pub(crate) fn read(
        options: &Options,
        settings: &Settings,
        until: Until,
        progress: &dyn Progress,
    ) -> Result<Self> {
        let later_logs = later::open(options, settings)?;
        let (log, checkpoint) = own_log::open(options, settings, &later_logs)?;
        let marks = log.as_deref().map_or(Ok(None), |log| Marks::of(log, checkpoint))?;
        let target = if let Until::Lsn(target) = until { target } else { Lsn::MAX };
        progress.begin(Phase::ReadingLog, log.iter().chain(&later_logs).map(|log| log.capacity()).sum());
        // Our own marker is no part of the server's history, which goes on from where it starts.
        let start = Lsn(checkpoint.lsn.0 - u64::from(marks.is_some_and(|marks| marks.is_final)));
        let reads_own_log = marks.is_none();
        let mut base = Self {
            log: log.clone(),
            checkpoint: if reads_own_log {
                checkpoint
            } else {
                Checkpoint { lsn: start, marker_start: start, marker_end: start }
            },
            marks,
            backup: BackupNotes::read(&settings.locations.datadir)?,
            earlier_stages: Vec::new(),
            last_stage: Stage {
                increment: None,
                start,
                survey: Survey::new(
                    start,
                    if options.incremental_dirs.is_empty() { target } else { Lsn::MAX },
                )
                .preparing(if matches!(until, Until::Obstacle) {
                    0
                } else {
                    options.budget().batch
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
            base.extend(&log, checkpoint.marker_end, options, progress)?;
            base.was_clean = checkpoint.is_alone_before(base.survey().end)
                && base.obstacle.is_none()
                && base.warnings.is_empty()
                && !log.is_archive();
        }
        base.check_backup(options)?;
        for (index, folder) in options.incremental_dirs.iter().enumerate() {
            let is_last = index + 1 == options.incremental_dirs.len();
            base.add_increment(folder, if is_last { target } else { Lsn::MAX }, options, settings, progress)?;
        }
        base.own_end = base.survey().end;
        base.continue_with_later_logs(options, progress)?;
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
    fn extend(
        &mut self,
        log: &Arc<Log>,
        known_end: Lsn,
        options: &Options,
        progress: &dyn Progress,
    ) -> Result<()> {
        let is_own = self.stretches.is_empty() && self.marks.is_none() && self.log.is_some();
        let (survey, mut ending) = (&mut self.last_stage.survey, None::<Ending>);
        let start = survey.end;
        let choose_end =
            |last| Ok(ending::usable_end(*ending.insert(ending::judge(log, last, known_end)?), is_own));
        let advance = |bytes| progress.advance(bytes);
        let malformed = match survey.extend_with(log, options.budget().log_chunk, &advance, choose_end) {
            Err(error @ recover_log::Error::Malformed { .. }) => Some(error),
            other => other.map(|()| None)?,
        };
        let end = survey.end;
        self.stretches.push((Arc::clone(log), start..end));
        // A warning is of the last log that has added something.
        if end > start {
            self.warnings.clear();
        }
        self.warnings.extend(ending.and_then(|ending| ending::warning(log, ending, is_own)));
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
                Some(Cause::Gap(Gap { from: end, to: known_end, path: log.path().to_owned() }))
            }
            Ok(()) => None,
        };
        Ok(())
    }

    fn check_backup(&self, options: &Options) -> Result<()> {
        let datadir = || options.datadir.clone();
        if self.marks.is_some_and(|marks| marks.is_final)
            && (options.log_dir.is_some() || !options.incremental_dirs.is_empty())
        {
            return Err(Cause::Final(datadir()));
        }
        match &self.backup {
            Some(notes) if notes.is_incremental() => Err(Cause::BadBackup {
                path: datadir(),
                problem:
                    "is an incremental backup; name its base with --datadir and it with --incremental-dir"
                        .to_owned(),
            }),
            Some(notes) if self.is_backup() && self.marks.is_none() => notes.check_log_end(self.survey().end),
            None if self.is_backup() && !self.was_clean => Err(Cause::BadBackup {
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
        options: &Options,
        settings: &Settings,
        progress: &dyn Progress,
    ) -> Result<()> {
        self.obstacle.take().map_or(Ok(()), Err)?;
        let folder = crate::settings::canonical(folder)?;
        let refuse = |problem: String| Cause::BadBackup { path: folder.clone(), problem };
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
            &options.storage,
            &folder.join(recover_log::LOG_FILE_NAME),
            &settings.keys,
        )?);
        let checkpoint = find_checkpoint(&log)?;
        let stage = Stage {
            increment: Some(folder),
            start: checkpoint.lsn,
            survey: Survey::new(checkpoint.lsn, target),
        };
        self.earlier_stages.push(std::mem::replace(&mut self.last_stage, stage));
        self.stretches.clear();
        self.extend(&log, checkpoint.marker_end, options, progress)?;
        notes.check_log_end(self.survey().end)?;
        self.backup = Some(notes);
        Ok(())
    }

    pub(crate) fn stages(&self) -> impl Iterator<Item = &Stage> {
        self.earlier_stages.iter().chain([&self.last_stage])
    }

    /// That of the last stage, which has the target.
    pub(crate) fn survey(&self) -> &Survey {
        &self.last_stage.survey
    }

    /// No page is newer once redo is done. An earlier rollback has put pages one beyond the log.
    pub(crate) fn page_lsn(&self) -> Lsn {
        self.survey().reached + u64::from(self.marks.is_some_and(|marks| marks.is_final))
    }

    pub(crate) fn is_backup(&self) -> bool {
        self.log.as_ref().is_some_and(|log| log.header().is_backup())
    }

    /// Whether there is log beyond where redo stops, readable or not.
    pub(crate) fn stops_early(&self) -> bool {
        self.obstacle.is_some() || self.survey().reached < self.survey().end
    }

    /// Whether later log takes the directory beyond its own.
    pub(crate) fn goes_further(&self) -> bool {
        self.survey().reached > self.own_end
    }

    /// Whether the server went on after the point that redo reaches, so that its binary log is from the future.
    pub(crate) fn is_cut(&self) -> bool {
        let has_later_log = !self.later_logs.is_empty();
        let was_cut =
            self.marks.map_or(self.is_backup(), |marks| marks.is_cut || !self.earlier_stages.is_empty());
        self.stops_early() || (was_cut && !has_later_log)
    }

    /// Whether the directory needs no redo, and no new log.
    pub(crate) fn is_clean(&self) -> bool {
        self.was_clean && self.earlier_stages.is_empty() && !self.goes_further()
    }
}
