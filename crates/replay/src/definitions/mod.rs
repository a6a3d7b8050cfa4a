//! Keeping the server's definition files in step with InnoDB's dictionary. Redo has no record of them.

mod engines;
mod restore;
mod state;
pub(crate) mod stored;
mod unwatched;

use std::collections::BTreeMap;
use std::path::Path;

use recover_buffer_pool::BufferPool;
use recover_dictionary::Dictionary;
use recover_format::{Lsn, TableId};
use recover_history::{Base, Moment};
use recover_schema::frm::is_of_innodb;
use recover_schema::names::{sql_name, visible_name};
use state::State;

use crate::error::{Error, Result};

/// Brings the definition files to the LSN reached, or refuses. Returns warnings.
pub fn settle_definitions(base: &Base, pool: &BufferPool<'_>) -> Result<Vec<String>> {
    let request = &base.settings.request;
    let spaces = pool.spaces();
    let reached = base.survey().reached;
    if reached == base.own_end {
        return Ok(Vec::new());
    }
    let timeline = base.timeline()?;
    let dictionary = Dictionary::open(pool)?;
    let current: BTreeMap<TableId, _> =
        dictionary.all_tables()?.into_iter().map(|row| (row.id, row)).collect();
    let start = if base.goes_further() { base.own_end } else { Lsn(0) };
    let steps = timeline.steps(start, &current);
    let mut state = State { spaces, dictionary, tables: BTreeMap::new(), steps, start, reached };
    for (name, row) in current.into_values().filter_map(|row| Some((visible_name(&row.name)?, row))) {
        state.tables.entry(name).or_default().push(row);
    }
    let mut stale = Vec::new();
    let mut doubtful = Vec::new();
    let mut warnings = Vec::new();
    if base.goes_further() {
        // Its entries are for statements of the base's time.
        spaces.files().set(Path::new(recover_schema::ddl_log::FILE_NAME), None)?;
        remove_work_files(&state)?;
        let doubts = match &timeline.versions {
            Some(versions) => unwatched::in_archive(&state, versions)?,
            None => unwatched::without_archive(&state, request.log_dir.as_deref(), request.target)?,
        };
        let is_unwatched = timeline.versions.is_some() && doubts.warning.is_some();
        warnings.extend(doubts.warning);
        stale = match &timeline.versions {
            Some(versions) => {
                let moment = Moment::new(request.target, reached, timeline);
                engines::check_conversions(&state, versions, &moment, request)?;
                let stale = restore::restore(&state, versions, &moment, request, &mut warnings)?;
                warnings.extend(engines::warn_of_absent(&state, versions, &moment)?);
                stale
            }
            None => state.changed_tables().cloned().collect(),
        };
        stale.extend(doubts.tables);
        // Nothing tells there whether two commits were one statement.
        if is_unwatched && let Some(next) = timeline.doubt_at(reached) {
            stale.extend(next.lost().chain(next.gained()).filter_map(|name| visible_name(name.as_bytes())));
        }
        stale.sort();
        stale.dedup();
        if request.reading.is_none() {
            warnings.push(engines::warn_of_unmoved(&state)?);
        }
    } else {
        // The files are from the end of the log or, if the log was put beside them, from its start.
        for name in state.steps.keys().filter(|name| !state.steps_of(name).1.is_empty()) {
            // InnoDB knows no more of a column than its name and size, so a later file that fits may still give
            // other values.
            let is_replaced = state.tables.contains_key(name);
            if is_replaced && request.reading.is_some() {
                stale.push(name.clone());
            } else if !state.is_in_step(name)? {
                let is_surely_later =
                    state.steps_of(name).0.is_empty() && state.tables.contains_key(name) && request.rollback;
                if is_surely_later { &mut stale } else { &mut doubtful }.push(name.clone());
            } else if is_replaced {
                warnings.push(format!(
                    "{} was altered or replaced after LSN {reached}, and its .frm file may be the later one. It fits \
                     the sizes of the columns, but check their types with SHOW CREATE TABLE",
                    sql_name(name)
                ));
            }
        }
    }
    stale.retain(|name| request.concerns(name));
    doubtful.retain(|name| request.concerns(name));
    if !stale.is_empty() && !request.accept_stale_definitions {
        return Err(Error::StaleDefinitions { tables: stale, reached });
    }
    for name in stale.into_iter().chain(doubtful) {
        warnings.push(format!(
            "the definition file of {} does not match the table at LSN {reached}; put the right .frm file in its place",
            recover_schema::decode_name(&name)
        ));
    }
    if let Some(next) = timeline.doubt_at(reached).filter(|_| base.goes_further()) {
        let table = next.lost().chain(next.gained()).next().map(|name| sql_name(name)).unwrap_or_default();
        warnings.push(format!(
            "a table was dropped or renamed just before {table}, and the archive does not tell whether in the \
             same statement. If so, the result has half of it; recover trx shows where to stop before both"
        ));
    }
    if let Some(table) = timeline.doubtful_load_at(reached).filter(|_| base.goes_further()) {
        warnings.push(format!(
            "{} was filled just after it was created, and the archive does not tell whether in the same statement. \
             If so, the result has half of it; recover trx shows where to stop before or after both",
            sql_name(table)
        ));
    }
    Ok(warnings)
}

/// A crash inside `ALTER TABLE` leaves the definition of a work table, which the server has removed when it started.
fn remove_work_files(state: &State<'_>) -> Result<()> {
    let files = state.spaces.files();
    for (name, path) in files.list("frm")? {
        let is_ours =
            || Ok::<_, Error>(files.read_start(&path, 64)?.is_some_and(|(_, start)| is_of_innodb(&start)));
        if name.is_intermediate() && is_ours()? {
            files.remove(&path);
            files.remove(&path.with_extension("par"));
        }
    }
    Ok(())
}
