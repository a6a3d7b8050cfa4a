//! One run from its options to its report.

mod advice;

use std::path::{Path, PathBuf};
use std::time::Instant;

use rayon::ThreadPool;
use recover_datadir::publish::{Interrupted, OutputFolder, Plan, find_interrupted};
use recover_datadir::{StagingPlace, TableFiles, Tablespaces, confirm_keys};
use recover_format::Lsn;
use recover_log::{CleanLog, LOG_FILE_NAME, is_archive_name};
use recover_storage::{Access, Context, Locks};
use recover_trx::Obstacles;

use crate::archive::times::time_at;
use crate::attempt::Attempt;
use crate::base::{Base, Marks, Until};
use crate::completeness::{check_lengths, check_suspects};
use crate::coverage::correct_advice;
use crate::error::{Cause, Result};
use crate::locate::{locate_output, lock};
use crate::packed::refuse_packed;
use crate::prepared::is_uncut_binlog;
use crate::reach::check_target;
use crate::record::{self, Origin, Record, Request};
use crate::settings::Settings;
use crate::{
    Destination, Error, Options, Phase, Progress, Report, Silent, Target, room, surroundings, target,
};

/// Recovers a directory. On success it is sound; if [`Report::left_for_server`] is empty, a server has
/// nothing more to roll back than was asked to be kept.
pub fn recover(options: &Options, progress: &dyn Progress) -> Result<Report, Error> {
    let started = Instant::now();
    let run = Run::start(options, progress).map_err(Error::unchanged)?;
    let has_finished = run.finish_interrupted()?;
    let mut report =
        run.recover().map_err(|error| if has_finished { error.after_finishing() } else { error })?;
    report.dry_run = options.destination == Destination::DryRun;
    report.seconds.total = started.elapsed().as_secs_f64();
    Ok(report)
}

struct Run<'a> {
    options: &'a Options,
    progress: &'a dyn Progress,
    settings: Settings,
    output: Option<PathBuf>,
    threads: ThreadPool,
    _locks: Locks,
}

/// A recovery that is complete, but only staged.
struct Staged {
    spaces: Tablespaces,
    report: Report,
    /// Where the new log starts.
    lsn: Lsn,
}

impl<'a> Run<'a> {
    fn start(options: &'a Options, progress: &'a dyn Progress) -> Result<Self> {
        refuse_packed(options)?;
        let settings = Settings::new(options, !matches!(options.destination, Destination::Directory(_)))?;
        let output = match &options.destination {
            Destination::Directory(path) => Some(locate_output(path, &settings.locations)?),
            _ => None,
        };
        let locks = lock(&settings.locations, options.destination == Destination::InPlace)?;
        let threads = options.thread_pool()?;
        Ok(Self { options, progress, settings, output, threads, _locks: locks })
    }

    fn is_in_place(&self) -> bool {
        self.options.destination == Destination::InPlace
    }

    /// Returns whether there was a run to finish.
    fn finish_interrupted(&self) -> Result<bool, Error> {
        match find_interrupted(&self.options.storage, &self.settings.locations) {
            Some(_) if !self.is_in_place() => {
                Err(Error::unchanged(Cause::Unfinished(self.settings.locations.datadir.clone())))
            }
            Some(interrupted) => {
                tracing::info!("finishing an interrupted run from its journal");
                self.threads.install(|| interrupted.finish()).map(|()| true).map_err(Error::interrupted)
            }
            None if self.is_in_place() => {
                Interrupted::remove_leftovers(&self.options.storage, &self.settings.locations)
                    .map(|()| false)
                    .map_err(Error::unchanged)
            }
            None => Ok(false),
        }
    }

    fn recover(&self) -> Result<Report, Error> {
        let (started, locations) = (Instant::now(), &self.settings.locations);
        let earlier = Record::read(&locations.datadir, &locations.log_file());
        let repeated =
            earlier.as_ref().filter(|earlier| earlier.answers(self.options) && self.output.is_none());
        let done = repeated.map(|earlier| {
            (Report { already_done: true, ..earlier.report.clone() }, earlier.request.is_open_ended())
        });
        let mut options = self.options.clone();
        match done {
            Some((report, false)) => return self.check_again(report).map_err(Error::unchanged),
            Some(_) => options.incremental_dirs.clear(),
            None => {}
        }
        let read_base = || {
            let base = self.read_base(&options, earlier.as_ref());
            base.map_err(|cause| correct_advice(&cause, &options, &self.settings).unwrap_or(cause))
        };
        let (base, target) = self.threads.install(read_base).map_err(Error::unchanged)?;
        if let Some((report, _)) = done.filter(|_| !base.goes_further()) {
            return self.check_again(report).map_err(Error::unchanged);
        }
        let mut report = Report {
            checkpoint_lsn: base.checkpoint.lsn,
            warnings: self.settings.warnings.clone(),
            ..Report::default()
        };
        report.warnings.extend(base.warnings.iter().cloned());
        report.warnings.extend(surroundings::warnings(locations, self.output.is_none()));
        report.reached_lsn = earlier
            .filter(|_| base.is_clean())
            .map_or(base.survey().reached, |earlier| earlier.report.reached_lsn);
        let time = time_at(options.log_dir.as_deref(), report.reached_lsn).map_err(Error::unchanged)?;
        report.reached_time = time.map(|time| format!("{time:.3}"));
        report.seconds.survey = started.elapsed().as_secs_f64();
        let outcome = match &self.output {
            Some(output) => self.recover_into(output, &base, target, report).map_err(Error::unchanged),
            None => self.recover_in_place(&base, target, report),
        };
        outcome.map_err(|error| {
            error.revised(|cause| self.try_advice(cause)).explained(|cause| self.describe_need(cause, &base))
        })
    }

    /// Files can have been mended or harmed since a run has finished, so its list of problems is made anew.
    fn check_again(&self, mut report: Report) -> Result<Report> {
        let mut options = self.options.clone();
        (options.target, options.rollback, options.destination) = (Target::End, false, Destination::DryRun);
        (options.log_dir, options.start_lsn, options.incremental_dirs) = (None, None, Vec::new());
        let base = self.threads.install(|| Base::read(&options, &self.settings, Until::End, &Silent))?;
        let staging = StagingPlace::Temporary(options.temporary_folder());
        let found = self.stage(&options, &base, None, staging, Report::default())?.report.problems;
        report.problems.retain(is_uncut_binlog);
        report.problems.extend(found);
        Ok(report)
    }

    /// If a file system was full, how much room the run needs.
    fn describe_need(&self, cause: &Cause, base: &Base) -> Option<String> {
        if !room::is_full(cause) {
            return None;
        }
        let spaces = base.look_at_spaces(self.options, &self.settings).ok()?.without_tables();
        room::describe_need(&Attempt::new(
            self.options,
            &self.settings,
            base,
            &spaces,
            &self.threads,
            &Silent,
        ))
        .ok()
    }

    /// Reads the log up to the target, and returns that as an LSN.
    fn read_base(&self, options: &Options, earlier: Option<&Record>) -> Result<(Base, Option<Lsn>)> {
        // No mini-transaction ends between where an earlier run stopped and where it was asked to.
        let is_reached = |earlier: &Record| match (options.target, earlier.request.target) {
            _ if options.log_dir.is_some() || !options.incremental_dirs.is_empty() => false,
            (Target::Lsn(target), Target::Lsn(asked)) => {
                (earlier.report.reached_lsn..=asked).contains(&target)
            }
            (target, asked) => target == asked,
        };
        let target = if earlier.is_some_and(is_reached) {
            None
        } else {
            target::resolve(options, &self.settings, self.progress)?
        };
        Ok((
            Base::read(options, &self.settings, target.map_or(Until::End, Until::Lsn), self.progress)?,
            target,
        ))
    }

    fn stage(
        &self,
        options: &Options,
        base: &Base,
        target: Option<Lsn>,
        staging: StagingPlace,
        mut report: Report,
    ) -> Result<Staged> {
        let Self { progress, threads, .. } = self;
        let mut obstacles = Obstacles::default();
        // Each round that fails adds a transaction or an index to the obstacles, so this ends.
        loop {
            let started = Instant::now();
            let spaces = base.open_spaces(options, &self.settings, staging.clone(), self.output.clone())?;
            let check = |target| {
                threads.install(|| check_target(target, base, &spaces, options.budget().log_chunk, *progress))
            };
            let suspects = target.map(check).transpose()?.unwrap_or_default();
            report.seconds.survey += started.elapsed().as_secs_f64();
            let attempt = Attempt::new(options, &self.settings, base, &spaces, threads, *progress);
            if let Some(lsn) = attempt.run(&mut obstacles, &mut report)? {
                check_lengths(&spaces)?;
                check_suspects(&spaces, &suspects)?;
                self.tidy(base, &spaces, lsn, &mut report)?;
                return Ok(Staged { spaces, report, lsn });
            }
            tracing::info!("starting again, to steer around what the rollback ran into");
        }
    }

    /// Changes the files around InnoDB's to fit the result, and notes what the user should know of it.
    fn tidy(&self, base: &Base, spaces: &Tablespaces, lsn: Lsn, report: &mut Report) -> Result<()> {
        let locations = &self.settings.locations;
        if let Some(notes) = base.backup.as_ref().filter(|_| base.is_backup()) {
            notes.mark_prepared(spaces, (lsn > base.survey().reached).then_some(lsn), report)?;
        }
        if !locations.log_file().exists() {
            let entries =
                std::fs::read_dir(&locations.log_directory).context("list", &locations.log_directory)?;
            entries
                .flatten()
                .filter(|entry| is_archive_name(&entry.file_name()))
                .for_each(|entry| spaces.files().set_aside(&entry.path(), "applied"));
        }
        report.warnings.extend(confirm_keys(spaces)?.into_iter().map(|id| {
            format!("pages were encrypted with key {id}, and no page in the directory was there to show that this key is right")
        }));
        report.skipped_tables = TableFiles::of(spaces).skipped().iter().map(ToString::to_string).collect();
        Ok(())
    }

    fn record(&self, base: &Base, lsn: Lsn, origin: Option<Origin>, report: &Report) -> Record {
        let marks = Marks { is_cut: base.is_cut(), is_final: lsn > base.survey().reached };
        let release = base.log.as_ref().and_then(|log| log.header().release());
        let mut log = CleanLog::new(lsn, &marks.creator(base.is_backup(), release));
        // After an early stop, nothing of the abandoned future may stay in the file.
        let ends_with_own_log = !base.stops_early() && !base.goes_further() && !base.is_backup();
        if let Some(own) = base.log.as_ref().filter(|own| {
            self.is_in_place() && ends_with_own_log && own.path() == self.settings.locations.log_file()
        }) {
            log = log.continuing(own);
        }
        Record::new(Request::new(self.options), origin, log, report)
    }

    fn recover_in_place(&self, base: &Base, target: Option<Lsn>, report: Report) -> Result<Report, Error> {
        let staging = if self.is_in_place() {
            StagingPlace::Journal(self.settings.locations.datadir.clone())
        } else {
            StagingPlace::Temporary(self.options.temporary_folder())
        };
        let Staged { spaces, mut report, lsn } =
            self.stage(self.options, base, target, staging, report).map_err(Error::unchanged)?;
        let started = Instant::now();
        let mut plan = self.threads.install(|| Plan::new(&spaces)).map_err(Error::unchanged)?;
        if self.is_in_place() && !(plan.is_empty() && base.is_clean()) {
            let record = self.record(base, lsn, None, &report);
            plan.add_file(record::FILE_NAME, record.to_bytes());
            self.progress.begin(Phase::Writing, plan.bytes());
            plan.write_journal(record.log).map_err(Error::unchanged)?;
            self.threads
                .install(|| plan.publish_in_place(&|bytes| self.progress.advance(bytes)))
                .map_err(Error::interrupted)?;
        }
        report.seconds.write += started.elapsed().as_secs_f64();
        Ok(report)
    }

    fn recover_into(
        &self,
        output: &Path,
        base: &Base,
        target: Option<Lsn>,
        report: Report,
    ) -> Result<Report> {
        let datadir = &self.settings.locations.datadir;
        let origin = Origin {
            datadir: datadir.display().to_string(),
            checkpoint_lsn: base.checkpoint.lsn,
            end_lsn: base.survey().end,
        };
        let is_same =
            |earlier: &Record| earlier.answers(self.options) && earlier.origin.as_ref() == Some(&origin);
        if let Some(earlier) = Record::read(output, &output.join(LOG_FILE_NAME)).filter(is_same) {
            return Ok(Report { already_done: true, ..earlier.report });
        }
        let folder = OutputFolder::new(&self.options.storage, output);
        if folder.is_occupied() {
            return Err(Cause::BadOutput { path: output.to_owned(), problem: "is not empty" });
        }
        folder.create(datadir)?;
        let mut locks = Locks::default();
        if !locks.lock_directory(folder.partial(), Access::Write)? {
            return Err(Cause::Locked(output.to_owned()));
        }
        let build = || {
            folder.empty()?;
            let staging = StagingPlace::Output(folder.partial().to_owned());
            let Staged { spaces, mut report, lsn } =
                self.stage(self.options, base, target, staging, report)?;
            let started = Instant::now();
            let mut plan = self.threads.install(|| Plan::new(&spaces))?;
            let record = self.record(base, lsn, Some(origin), &report);
            plan.add_file(record::FILE_NAME, record.to_bytes());
            self.progress.begin(Phase::Writing, plan.bytes());
            self.threads
                .install(|| plan.publish_to(&folder, &record.log, &|bytes| self.progress.advance(bytes)))?;
            report.seconds.write += started.elapsed().as_secs_f64();
            Ok(report)
        };
        build().inspect_err(|_| folder.abandon())
    }
}
