//! Refusing a target that no state of the server corresponds to.

use recover_history::{Base, Split, find_late_position, find_loads, undo_change};
use recover_schema::names::sql_name;

use crate::error::{Error, Result};

/// Refuses a restore from later log that would split a statement, or cross a change of undo tablespaces.
pub fn check_statements(base: &Base) -> Result<()> {
    if !base.goes_further() {
        return Ok(());
    }
    if let Some(before) = undo_change::find(base)? {
        return Err(recover_history::Error::UndoChanged { before }.into());
    }
    let request = &base.settings.request;
    // A look at one open transaction needs only its tables, and no DDL statement commits on those meanwhile.
    if request.accept_stale_definitions || (request.reading.is_some() && !request.rollback) {
        return Ok(());
    }
    match find_split(base)? {
        Some(Split { table, before, after }) => {
            Err(Error::InsideDdl { table: sql_name(&table), reached: base.survey().reached, before, after })
        }
        None => Ok(()),
    }
}

fn find_split(base: &Base) -> Result<Option<Split>> {
    let timeline = base.timeline()?;
    let reached = base.survey().reached;
    let split = timeline.split_at(base.own_end, reached);
    if split.is_some() || !base.stops_early() {
        return Ok(split);
    }
    let ended = timeline
        .statements
        .iter()
        .filter(|statement| (base.own_end + 1..=reached).contains(&statement.end()));
    if let Some(last) = ended.max_by_key(|statement| statement.end())
        && let Some(after) = find_late_position(base, timeline, last)?.filter(|lsn| *lsn > reached)
    {
        let table = last.whole_tables().pop_first().unwrap_or_default();
        return Ok(Some(Split {
            table,
            before: timeline.safe_before(base.own_end, last.before()),
            after: Some(after),
        }));
    }
    let loads = find_loads(timeline, base, reached)?;
    let Some(before) = loads.iter().map(|load| timeline.safe_before(base.own_end, load.before)).min() else {
        return Ok(None);
    };
    Ok(loads.into_iter().max_by_key(|load| load.after).map(|last| Split { before, ..last }))
}
