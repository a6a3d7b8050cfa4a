//! What earlier runs have left: a journal to finish, or a result that needs nothing more.

use std::path::Path;

use recover_config::{Request, Settings};
use recover_datadir::StagingPlace;
use recover_datadir::publish::{Interrupted, find_interrupted};
use recover_history::{Base, Until};
use recover_log::LOG_FILE_NAME;
use recover_report::{Record, Report, Silent};
use recover_two_phase::is_uncut_binlog;

use super::destination::origin_of;
use super::phases::stage;
use super::survey::{Work, read_base};
use crate::Error;
use crate::cause::{Cause, Result};

pub(super) enum Remainder {
    /// With the report of the run that has done it.
    Nothing(Box<Report>),
    Work(Box<Work>),
}

/// Returns whether there was a run to finish.
pub(super) fn finish_interrupted(settings: &Settings) -> Result<bool, Error> {
    let Settings { storage, locations, .. } = settings;
    let Some(interrupted) = find_interrupted(storage, locations) else {
        if settings.is_in_place() {
            Interrupted::remove_leftovers(storage, locations)
                .map_err(Cause::Publish)
                .map_err(Error::unchanged)?;
        }
        return Ok(false);
    };
    if !settings.is_in_place() {
        return Err(Error::unchanged(Cause::Unfinished(locations.datadir.clone())));
    }
    tracing::info!("finishing an interrupted run from its journal");
    interrupted.finish().map_err(Cause::Publish).map_err(Error::interrupted)?;
    Ok(true)
}

pub(super) fn find_remainder(settings: &Settings) -> Result<Remainder> {
    let earlier =
        Record::read(&settings.storage, &settings.locations.datadir, &settings.locations.log_file())?;
    let work = Work { settings: settings.clone(), earlier };
    match settings.output() {
        Some(output) => remainder_for_output(work, output),
        None => remainder_in_place(work),
    }
}

/// An output is done if it was made by the same request, from a source that has not moved since.
fn remainder_for_output(work: Work, output: &Path) -> Result<Remainder> {
    if let Some(done) = Record::read(&work.settings.storage, output, &output.join(LOG_FILE_NAME))?
        && done.answers(&work.settings.request)
        && done.origin == Some(origin_of(&read_base(&work, &Silent)?))
    {
        return Ok(already_done(done.report));
    }
    Ok(Remainder::Work(Box::new(work)))
}

fn remainder_in_place(work: Work) -> Result<Remainder> {
    let settings = &work.settings;
    let Some(done) = work.earlier.as_ref().filter(|earlier| earlier.answers(&settings.request)) else {
        return Ok(Remainder::Work(Box::new(work)));
    };
    let mut report = done.report.clone();
    if done.request.is_open_ended() {
        // The increments are applied, but the later log may have grown.
        let rest = Request { incremental_dirs: Vec::new(), ..settings.request.clone() };
        let rest = settings.asking(rest);
        if crate::view::read_base(&rest, Until::End, &Silent)?.goes_further() {
            return Ok(Remainder::Work(Box::new(Work { settings: rest, earlier: work.earlier })));
        }
    }
    check_again(settings, &mut report)?;
    Ok(already_done(report))
}

fn already_done(mut report: Report) -> Remainder {
    report.already_done = true;
    Remainder::Nothing(Box::new(report))
}

/// Files can have been mended or harmed since a run has finished, so its list of problems is made anew.
fn check_again(settings: &Settings, report: &mut Report) -> Result<()> {
    let as_it_stands = Request {
        binlog_dir: settings.request.binlog_dir.clone(),
        skip_tables: settings.request.skip_tables.clone(),
        accept_stale_definitions: settings.request.accept_stale_definitions,
        ..Request::default()
    };
    let base = Base::read(&settings.asking(as_it_stands), Until::End, &Silent)?;
    let mut found = Report::default();
    stage(&base, &StagingPlace::Temporary(settings.temporary_folder.clone()), &Silent, &mut found)?;
    report.problems.retain(is_uncut_binlog);
    report.problems.extend(found.problems);
    Ok(())
}
