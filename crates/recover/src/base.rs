//! The directory's log, read once from its checkpoint to its end.

use std::path::PathBuf;
use std::sync::Arc;

use recover_format::Lsn;
use recover_log::{Checkpoint, Log, Survey, check_end, find_checkpoint};
use recover_tablespace::{Setup, StagingPlace, Tablespaces};

use crate::completeness::check_system_length;
use crate::error::Result;
use crate::options::Budget;
use crate::settings::Settings;
use crate::{Options, Phase, Progress};

/// The size of a lone `FILE_CHECKPOINT`, with the nonce of an encrypted log.
const LONGEST_CLEAN_LOG: u64 = 24;

pub(crate) struct Base {
    pub log: Arc<Log>,
    pub checkpoint: Checkpoint,
    pub survey: Survey,
    /// There is log beyond where the survey reached, readable or not.
    pub stops_early: bool,
}

impl Base {
    pub(crate) fn read(
        settings: &Settings,
        target: Option<Lsn>,
        budget: Budget,
        progress: &dyn Progress,
    ) -> Result<Self> {
        let log = Arc::new(Log::open(&settings.locations.log_file(), &settings.keys)?);
        let checkpoint = find_checkpoint(&log)?;
        progress.begin(Phase::ReadingLog, log.capacity());
        let mut survey = Survey::new(checkpoint.lsn, target.unwrap_or(Lsn::MAX));
        survey.extend(&log, budget.log_chunk, &|bytes| progress.advance(bytes))?;
        if survey.end < checkpoint.marker_end {
            let (path, lsn) = (log.path().to_owned(), survey.end);
            return Err(recover_log::Error::EndsBeforeMarker {
                path,
                lsn,
                marker_end: checkpoint.marker_end,
            }
            .into());
        }
        let is_damaged = match check_end(&log, checkpoint.lsn, survey.end) {
            Ok(()) => false,
            Err(
                recover_log::Error::Hole { .. }
                | recover_log::Error::BreaksOff { .. }
                | recover_log::Error::Malformed { .. },
            ) if target.is_some_and(|target| target <= survey.end) => true,
            Err(error) => return Err(error.into()),
        };
        Ok(Self { stops_early: is_damaged || survey.reached < survey.end, log, checkpoint, survey })
    }

    /// Opens the tablespaces that this log is for.
    pub(crate) fn open_spaces(
        &self,
        options: &Options,
        settings: &Settings,
        staging: StagingPlace,
        output: Option<PathBuf>,
    ) -> Result<Tablespaces> {
        let (locations, keys, is_backup) =
            (settings.locations.clone(), Arc::clone(&settings.keys), self.log.header().is_backup());
        let setup = Setup { locations, storage: options.storage.clone(), keys, staging, output, is_backup };
        let spaces = Tablespaces::open(setup, self.checkpoint.lsn, &self.survey)?;
        let found = spaces.page_size().bytes() as u64;
        if let Some((_, place)) = settings.page_size.as_ref().filter(|(size, _)| *size != found) {
            return Err(place.refuse(format_args!(
                "the files have pages of {found} bytes, so these are not their server's settings"
            )));
        }
        if !is_backup {
            check_system_length(&spaces, &self.survey, settings.locations.system_files.last())?;
        }
        Ok(spaces)
    }

    /// Whether this is a backup that no later log continues.
    pub(crate) fn is_backup_alone(&self) -> bool {
        self.log.header().is_backup()
    }

    /// Whether a server would find nothing to redo.
    pub(crate) fn is_clean(&self) -> bool {
        let Checkpoint { lsn, marker_start, marker_end } = self.checkpoint;
        lsn == marker_start
            && marker_end == self.survey.end
            && marker_end - lsn <= LONGEST_CLEAN_LOG
            && !self.stops_early
    }
}
