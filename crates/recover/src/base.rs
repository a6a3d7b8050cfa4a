//! The directory's log, read once from its checkpoint to its end.

use std::sync::Arc;

use recover_format::Lsn;
use recover_log::{Checkpoint, Log, Survey, check_end, find_checkpoint};
use recover_tablespace::Locations;

use crate::error::Result;
use crate::options::Budget;
use crate::{Phase, Progress};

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
        locations: &Locations,
        target: Option<Lsn>,
        budget: Budget,
        progress: &dyn Progress,
    ) -> Result<Self> {
        let log = Arc::new(Log::open(&locations.log_file())?);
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
