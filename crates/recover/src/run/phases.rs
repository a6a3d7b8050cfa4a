//! The phases of a run, in their order. Until the last, nothing in the directory changes.

use recover_config::Request;
use recover_datadir::StagingPlace;
use recover_history::Base;
use recover_report::{Progress, Report};
use recover_trx::Obstacles;

use super::attempt::{Attempt, Staged};
use super::destination::Destination;
use super::survey::{Work, survey};
use crate::Error;
use crate::cause::Result;

pub(super) struct Run<'a> {
    /// As the user has put it, for the note that the result keeps.
    pub asked: &'a Request,
    pub work: &'a Work,
    pub progress: &'a dyn Progress,
}

impl Run<'_> {
    /// `explain` may add to an error what a closer look at the base finds.
    pub(super) fn recover(&self, explain: fn(Error, &Base) -> Error) -> Result<Report, Error> {
        let mut report = Report::default();
        let base = survey(self.work, self.progress, &mut report).map_err(Error::unchanged)?;
        let finish = || {
            let destination = Destination::prepare(&base.settings).map_err(Error::unchanged)?;
            let staged =
                stage(&base, &destination.staging(), self.progress, &mut report).map_err(Error::unchanged)?;
            destination.publish(&base, &staged, self.asked, self.progress, &mut report)?;
            Ok(report)
        };
        finish().map_err(|error| explain(error, &base))
    }
}

/// Everything between the survey and publishing. Alone, it is a dry run.
pub(super) fn stage(
    base: &Base,
    staging: &StagingPlace,
    progress: &dyn Progress,
    report: &mut Report,
) -> Result<Staged> {
    let mut obstacles = Obstacles::default();
    loop {
        let attempt = Attempt::plan(base, staging, progress, report)?;
        let pool = attempt.redo(report)?;
        let Some(lsn) = attempt.roll_back(&pool, &mut obstacles, report)? else {
            // That has added a transaction or an index to the obstacles, so this loop ends.
            tracing::info!("starting again, to steer around what the rollback ran into");
            continue;
        };
        let lsn = attempt.close(pool, lsn, report)?;
        return Ok(attempt.into_staged(lsn));
    }
}
