//! One run from its options to its report.

use std::path::{Path, PathBuf};
use std::time::Instant;

use rayon::{ThreadPool, ThreadPoolBuilder};
use recover_format::Lsn;
use recover_log::{CleanLog, LOG_FILE_NAME};
use recover_storage::Locks;
use recover_tablespace::publish::{Interrupted, OutputFolder, find_interrupted, journal_path};
use recover_tablespace::{StagingPlace, Tablespaces};
use recover_trx::Obstacles;

use crate::attempt::Attempt;
use crate::base::Base;
use crate::completeness::{check_lengths, check_suspects};
use crate::error::{Cause, Result};
use crate::locate::{locate_output, lock};
use crate::reach::check_target;
use crate::record::{self, Origin, Record, Request};
use crate::settings::Settings;
use crate::{Destination, Error, Options, Phase, Progress, Report};

/// Recovers a directory. On success it is sound; if [`Report::left_for_server`] is empty, a server has
/// nothing more to roll back than was asked to be kept.
pub fn recover(options: &Options, progress: &dyn Progress) -> Result<Report, Error> {
    let started = Instant::now();
    let run = Run::start(options, progress).map_err(Error::unchanged)?;
    run.finish_interrupted()?;
    let mut report = run.recover()?;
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
        let settings = Settings::new(options, !matches!(options.destination, Destination::Directory(_)))?;
        let output = match &options.destination {
            Destination::Directory(path) => Some(locate_output(path, &settings.locations)?),
            _ => None,
        };
        let locks = lock(&settings.locations, options.destination == Destination::InPlace)?;
        let threads = ThreadPoolBuilder::new().num_threads(options.threads.map_or(0, usize::from)).build()?;
        Ok(Self { options, progress, settings, output, threads, _locks: locks })
    }

    fn is_in_place(&self) -> bool {
        self.options.destination == Destination::InPlace
    }

    fn finish_interrupted(&self) -> Result<(), Error> {
        match find_interrupted(&self.options.storage, &self.settings.locations) {
            Some(_) if !self.is_in_place() => {
                Err(Error::unchanged(Cause::Unfinished(self.settings.locations.datadir.clone())))
            }
            Some(interrupted) => {
                tracing::info!("finishing an interrupted run from its journal");
                self.threads.install(|| interrupted.finish()).map_err(Error::interrupted)
            }
            None if self.is_in_place() => {
                Interrupted::remove_leftovers(&self.options.storage, &self.settings.locations)
                    .map_err(Error::unchanged)
            }
            None => Ok(()),
        }
    }

    fn recover(&self) -> Result<Report, Error> {
        let started = Instant::now();
        let earlier = Record::read(&self.settings.locations.datadir, &self.settings.locations.log_file());
        let request = Request::new(self.options);
        if let Some(earlier) =
            earlier.as_ref().filter(|earlier| earlier.request == request && self.output.is_none())
        {
            return Ok(Report { already_done: true, ..earlier.report.clone() });
        }
        let target = self.remaining_target(earlier.as_ref()).map_err(Error::unchanged)?;
        let base =
            self.threads.install(|| Base::read(&self.settings, target, self.options.budget(), self.progress));
        let base = base.map_err(Error::unchanged)?;
        let mut report = Report { checkpoint_lsn: base.checkpoint.lsn, ..Report::default() };
        report.warnings.clone_from(&self.settings.warnings);
        report.reached_lsn = earlier.map_or(base.survey.reached, |earlier| earlier.report.reached_lsn);
        report.seconds.survey = started.elapsed().as_secs_f64();
        match &self.output {
            Some(output) => self.recover_into(output, &base, target, report).map_err(Error::unchanged),
            None => self.recover_in_place(&base, target, report),
        }
    }

    /// A finished directory has a log of our making, whose LSNs are not those of the server's history.
    fn remaining_target(&self, earlier: Option<&Record>) -> Result<Option<Lsn>> {
        let (Some(target), Some(earlier)) = (self.options.target_lsn, earlier) else {
            return Ok(self.options.target_lsn);
        };
        let earliest = earlier.report.reached_lsn;
        let latest = earlier.request.target_lsn.unwrap_or(earliest).max(earliest);
        if (earliest..=latest).contains(&target) {
            return Ok(None);
        }
        let reason =
            format!("the directory has already been recovered to LSN {earliest}; start from a new copy");
        Err(Cause::Unreachable { target, reason, earliest, latest })
    }

    fn stage(
        &self,
        base: &Base,
        target: Option<Lsn>,
        staging: StagingPlace,
        mut report: Report,
    ) -> Result<Staged> {
        let Self { options, progress, threads, .. } = self;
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
            let attempt = Attempt { options, base, spaces: &spaces, threads, progress: *progress };
            if let Some(lsn) = attempt.run(&mut obstacles, &mut report)? {
                check_lengths(&spaces)?;
                check_suspects(&spaces, &suspects)?;
                report.warnings.extend(spaces.confirm_keys()?.into_iter().map(|id| {
                    format!("pages were encrypted with key {id}, and no page in the directory was there to show that this key is right")
                }));
                return Ok(Staged { spaces, report, lsn });
            }
            tracing::info!("starting again, to steer around what the rollback ran into");
        }
    }

    fn record(&self, base: &Base, lsn: Lsn, origin: Option<Origin>, report: &Report) -> Record {
        // The server drops a backup's unfinished work tables only if the creator starts so.
        let header = base.log.header();
        let creator = format!(
            "{}recover {}",
            if header.is_backup() { "Backup " } else { "" },
            header.release().unwrap_or_default()
        );
        let mut log = CleanLog::new(lsn, &creator);
        // After an early stop, nothing of the abandoned future may stay in the file.
        if self.is_in_place() && !base.stops_early && !base.log.header().is_backup() {
            log = log.continuing(&base.log);
        }
        Record::new(Request::new(self.options), origin, log, report)
    }

    fn recover_in_place(&self, base: &Base, target: Option<Lsn>, report: Report) -> Result<Report, Error> {
        let staging = if self.is_in_place() {
            StagingPlace::Journal(journal_path(&self.settings.locations))
        } else {
            StagingPlace::Temporary(self.options.temporary_folder())
        };
        let Staged { spaces, mut report, lsn } =
            self.stage(base, target, staging, report).map_err(Error::unchanged)?;
        let started = Instant::now();
        let mut plan = spaces.plan().map_err(Error::unchanged)?;
        report.warnings.extend(plan.left_outside.iter().map(|path| {
            format!("{} is outside the copy, and a server started on the copy would write to it; see --map-data-directory", path.display())
        }));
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
            end_lsn: base.survey.end,
        };
        let is_same = |earlier: &Record| {
            earlier.request == Request::new(self.options) && earlier.origin.as_ref() == Some(&origin)
        };
        if let Some(earlier) = Record::read(output, &output.join(LOG_FILE_NAME)).filter(is_same) {
            return Ok(Report { already_done: true, ..earlier.report });
        }
        let folder = OutputFolder::new(&self.options.storage, output);
        if folder.is_occupied() {
            return Err(Cause::BadOutput { path: output.to_owned(), problem: "is not empty" });
        }
        folder.create(datadir)?;
        let mut locks = Locks::default();
        if !locks.lock_directory(folder.partial(), true)? {
            return Err(Cause::Locked(output.to_owned()));
        }
        let build = || {
            folder.empty()?;
            let staging = StagingPlace::Temporary(folder.partial().to_owned());
            let Staged { spaces, mut report, lsn } = self.stage(base, target, staging, report)?;
            let started = Instant::now();
            let mut plan = spaces.plan()?;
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
