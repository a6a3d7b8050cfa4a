//! The last phase: making a staged result real, where it was asked for.

use std::cell::Cell;
use std::path::PathBuf;
use std::time::Instant;

use recover_config::{Request, Settings};
use recover_datadir::StagingPlace;
use recover_datadir::publish::{OutputFolder, Plan};
use recover_format::Lsn;
use recover_history::{Base, Marks};
use recover_log::CleanLog;
use recover_report::{Origin, Phase, Progress, Record, Report};
use recover_storage::{Access, Locks};

use super::attempt::Staged;
use crate::Error;
use crate::cause::{Cause, Result};

pub(super) enum Destination {
    InPlace { datadir: PathBuf },
    Nowhere { temporary_folder: PathBuf },
    Output(Output),
}

/// The folder in which an output is being built. It is removed again unless the output is published.
pub(super) struct Output {
    folder: OutputFolder,
    is_published: Cell<bool>,
    _locks: Locks,
}

impl Drop for Output {
    fn drop(&mut self) {
        if !self.is_published.get() {
            self.folder.abandon();
        }
    }
}

impl Destination {
    pub(super) fn prepare(settings: &Settings) -> Result<Self> {
        let datadir = &settings.locations.datadir;
        let Some(path) = settings.output() else {
            if settings.is_in_place() {
                return Ok(Self::InPlace { datadir: datadir.clone() });
            }
            return Ok(Self::Nowhere { temporary_folder: settings.temporary_folder.clone() });
        };
        let folder = OutputFolder::new(&settings.storage, path);
        if folder.is_occupied() {
            return Err(
                recover_config::Error::BadOutput { path: path.to_owned(), problem: "is not empty" }.into()
            );
        }
        folder.create(datadir).map_err(Cause::Publish)?;
        let mut locks = Locks::default();
        if !locks.lock_directory(folder.partial(), Access::Write)? {
            return Err(recover_config::Error::Locked(path.to_owned()).into());
        }
        let output = Output { folder, is_published: Cell::new(false), _locks: locks };
        output.folder.empty().map_err(Cause::Publish)?;
        Ok(Self::Output(output))
    }

    /// Where changed pages wait until they are published.
    pub(super) fn staging(&self) -> StagingPlace {
        match self {
            Self::InPlace { datadir } => StagingPlace::Journal(datadir.clone()),
            Self::Nowhere { temporary_folder } => StagingPlace::Temporary(temporary_folder.clone()),
            Self::Output(output) => StagingPlace::Output(output.folder.partial().to_owned()),
        }
    }

    pub(super) fn publish(
        &self,
        base: &Base,
        staged: &Staged,
        asked: &Request,
        progress: &dyn Progress,
        report: &mut Report,
    ) -> Result<(), Error> {
        let _span = tracing::debug_span!("publish").entered();
        let started = Instant::now();
        // Planning can refuse, so a dry run does it too.
        let mut plan = Plan::new(&staged.spaces).map_err(Cause::Publish).map_err(Error::unchanged)?;
        let advance = |bytes| progress.advance(bytes);
        match self {
            Self::Nowhere { .. } => {}
            Self::InPlace { .. } if plan.is_empty() && base.is_clean() => {}
            Self::InPlace { .. } => {
                let record = Record::new(asked, None, new_log(base, staged.lsn), report);
                plan.add_file(Record::FILE_NAME, record.to_bytes());
                progress.begin(Phase::Writing, plan.bytes());
                plan.write_journal(record.log).map_err(Cause::Publish).map_err(Error::unchanged)?;
                plan.publish_in_place(&advance).map_err(Cause::Publish).map_err(Error::interrupted)?;
            }
            Self::Output(output) => {
                let record = Record::new(asked, Some(origin_of(base)), new_log(base, staged.lsn), report);
                plan.add_file(Record::FILE_NAME, record.to_bytes());
                progress.begin(Phase::Writing, plan.bytes());
                plan.publish_to(&output.folder, &record.log, &advance)
                    .map_err(Cause::Publish)
                    .map_err(Error::unchanged)?;
                output.is_published.set(true);
            }
        }
        report.seconds.write += started.elapsed().as_secs_f64();
        Ok(())
    }
}

pub(super) fn origin_of(base: &Base) -> Origin {
    Origin {
        datadir: base.settings.locations.datadir.display().to_string(),
        checkpoint_lsn: base.checkpoint.lsn,
        end_lsn: base.survey().end,
    }
}

/// The log of the result, which starts at `lsn`.
fn new_log(base: &Base, lsn: Lsn) -> CleanLog {
    let marks = Marks { is_cut: base.is_cut(), is_final: lsn > base.survey().reached };
    let creator = marks.creator(base.log.as_ref().map(|log| log.header()));
    if base.has_blocks() {
        return CleanLog::of_blocks(lsn, &creator);
    }
    let log = CleanLog::new(lsn, &creator);
    // After an early stop, nothing of the abandoned future may stay in the file.
    let ends_with_own_log = !base.stops_early() && !base.goes_further() && !base.is_backup();
    let settings = &base.settings;
    match &base.log {
        Some(own)
            if ends_with_own_log && settings.is_in_place() && own.path() == settings.locations.log_file() =>
        {
            log.continuing(own)
        }
        _ => log,
    }
}
