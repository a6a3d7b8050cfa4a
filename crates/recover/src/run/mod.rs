//! One run, from its options to its report.

mod advice;
mod attempt;
mod destination;
mod phases;
mod reading;
mod rerun;
mod rollback;
mod room;
mod surroundings;
mod survey;

use std::time::Instant;

use phases::Run;
pub(crate) use reading::read_state;
use recover_config::{Destination, Options, Purpose, Settings};
use recover_history::Base;
use recover_report::{Progress, Report};
use rerun::Remainder;

use crate::Error;
use crate::workspace::Workspace;

/// Recovers a directory. On success it is sound; if [`Report::left_for_server`] is empty, a server has
/// nothing more to roll back than was asked to be kept.
pub fn recover(options: &Options, progress: &dyn Progress) -> Result<Report, Error> {
    let started = Instant::now();
    let workspace = Workspace::open(options, Purpose::Recover).map_err(Error::unchanged)?;
    let settings = &workspace.settings;
    let mut report = workspace.threads.install(|| {
        let has_finished = rerun::finish_interrupted(settings)?;
        do_remainder(settings, progress)
            .map_err(|error| if has_finished { error.after_finishing() } else { error })
    })?;
    report.dry_run = settings.destination == Destination::DryRun;
    report.seconds.total = started.elapsed().as_secs_f64();
    Ok(report)
}

fn do_remainder(settings: &Settings, progress: &dyn Progress) -> Result<Report, Error> {
    match rerun::find_remainder(settings).map_err(Error::unchanged)? {
        Remainder::Nothing(report) => Ok(*report),
        Remainder::Work(work) => Run { asked: &settings.request, work: &work, progress }.recover(explain),
    }
}

/// Makes sure that the advice in a refusal works, and says how much room a full disk needs.
fn explain(error: Error, base: &Base) -> Error {
    let tried = error.revised(|cause| advice::try_advice(cause, &base.settings));
    tried.explained(|cause| room::describe_need(cause, base))
}
