//! A run whose result is only read: the same phases, for fewer tables, and without the last.

use std::collections::BTreeSet;

use recover_btree::Pages;
use recover_config::Settings;
use recover_datadir::StagingPlace;
use recover_format::SpaceId;
use recover_history::Base;
use recover_replay::Catalog;
use recover_report::{Progress, Report, Silent};
use recover_rows::State;
use recover_trx::{Obstacles, TransactionSystem};

use super::advice::try_advice;
use super::attempt::Attempt;
use super::survey::{Work, read_base};
use crate::cause::{Cause, Result};
use crate::view;

/// Hands `read` the state at the target of `settings`. Returns what that does, and the warnings of the run.
pub(crate) fn read_state<T>(
    settings: &Settings,
    progress: &dyn Progress,
    mut read: impl FnMut(&Base, &State<'_>) -> Result<T>,
) -> Result<(T, Vec<String>)> {
    let base = read_base(&Work { settings: settings.clone(), earlier: None }, progress)?;
    stage(&base, progress, &mut read).map_err(|cause| try_advice(cause, settings))
}

/// Whether [`read_state`] gets as far as reading.
pub(super) fn try_reading(base: &Base) -> Result<()> {
    stage(base, &Silent, &mut |_, _| Ok(())).map(drop)
}

fn stage<T>(
    base: &Base,
    progress: &dyn Progress,
    read: &mut dyn FnMut(&Base, &State<'_>) -> Result<T>,
) -> Result<(T, Vec<String>)> {
    let settings = &base.settings;
    let staging = StagingPlace::Temporary(settings.temporary_folder.clone());
    let mut obstacles = Obstacles::default();
    loop {
        let mut report = Report::default();
        let attempt = Attempt::plan(base, &staging, progress, &mut report)?;
        let pool = attempt.redo(&mut report)?;
        if settings.request.rollback && attempt.roll_back(&pool, &mut obstacles, &mut report)?.is_none() {
            continue;
        }
        let problems = attempt.check_readable(&pool, &mut report)?;
        let pages = Pages {
            pool: &pool,
            lsn: base.page_lsn() + 1,
            trx_id: TransactionSystem::scan(&pool)?.highest_id,
        };
        let state = State::new(pages, settings, base.survey().reached, problems).map_err(Cause::of_rows)?;
        let outcome = read(base, &state).map_err(|cause| cause.naming_owner(&pool))?;
        return Ok((outcome, [&settings.warnings[..], &base.warnings, &report.warnings].concat()));
    }
}

/// The tablespaces that the tables to be read can be in at the target, unless all count. Names would not do: a
/// table may have had another, and another table its name.
pub(super) fn find_wanted_spaces(base: &Base) -> Result<Option<BTreeSet<SpaceId>>> {
    let request = &base.settings.request;
    if request.reading.as_ref().is_none_or(Vec::is_empty) {
        return Ok(None);
    }
    let spaces = base.look_at_spaces()?.without_tables();
    let pool = view::redo(base, &spaces, &Silent)?;
    let unfinished: BTreeSet<_> = TransactionSystem::scan(&pool)?.unfinished.iter().map(|it| it.id).collect();
    let mut wanted = BTreeSet::new();
    for entry in Catalog::read(&pool)?.0 {
        let name = entry.row.display_name();
        // Rolling DDL back can give the name to another row.
        let may_get_name = unfinished.contains(&entry.writer);
        if (entry.is_live && request.concerns(&name)) || may_get_name {
            wanted.insert(entry.row.space);
        }
    }
    Ok(Some(wanted))
}
