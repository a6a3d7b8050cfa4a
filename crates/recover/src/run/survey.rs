//! The first phase: reading the log up to the target.

use std::time::Instant;

use recover_archive::times::time_at;
use recover_config::{Request, Settings, Target};
use recover_history::{Base, Until, correct_advice, target};
use recover_report::{Progress, Record, Report};

use super::surroundings;
use crate::cause::Result;

/// What is left to do on a directory.
pub(super) struct Work {
    pub settings: Settings,
    /// The note of an earlier run on it, if no server has been started since.
    pub earlier: Option<Record>,
}

pub(super) fn survey(work: &Work, progress: &dyn Progress, report: &mut Report) -> Result<Base> {
    let _span = tracing::debug_span!("survey").entered();
    let started = Instant::now();
    let settings = &work.settings;
    let base = read_base(work, progress)?;
    report.checkpoint_lsn = base.checkpoint.lsn;
    report.reached_lsn = match &work.earlier {
        Some(earlier) if base.is_clean() => earlier.report.reached_lsn,
        _ => base.survey().reached,
    };
    let time = time_at(settings.request.log_dir.as_deref(), report.reached_lsn)?;
    report.reached_time = time.map(|time| format!("{time:.3}"));
    report.warnings = [&settings.warnings[..], &base.warnings, &surroundings::warnings(settings)].concat();
    report.seconds.survey = started.elapsed().as_secs_f64();
    Ok(base)
}

pub(super) fn read_base(work: &Work, progress: &dyn Progress) -> Result<Base> {
    let settings = &work.settings;
    let read = || {
        let until = match &work.earlier {
            Some(earlier) if has_reached(earlier, &settings.request) => Until::End,
            _ => target::resolve(settings, progress)?,
        };
        Base::read(settings, until, progress)
    };
    Ok(read().map_err(|error| correct_advice(&error, settings).unwrap_or(error))?)
}

/// Whether an earlier run has stopped at this target, so that the directory's new log ends there.
fn has_reached(earlier: &Record, request: &Request) -> bool {
    if request.log_dir.is_some() || !request.incremental_dirs.is_empty() {
        return false;
    }
    match (request.target, earlier.request.target) {
        // No mini-transaction ends between where it stopped and where it was asked to.
        (Target::Lsn(target), Target::Lsn(asked)) => (earlier.report.reached_lsn..=asked).contains(&target),
        (target, asked) => target == asked,
    }
}
