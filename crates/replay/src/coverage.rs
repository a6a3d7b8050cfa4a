//! Where a restore from later log must end although the log goes on.

use recover_datadir::Tablespaces;
use recover_format::Lsn;
use recover_history::{Base, undo_change};
use recover_log::FileOperation;
use recover_schema::names::{is_intermediate, sql_name};

use crate::error::{Error, Result};

/// What the log does not cover, each with the last LSN before it. `spaces` have followed the log.
pub fn find_limits(base: &Base, spaces: &Tablespaces) -> Result<Vec<(Lsn, Error)>> {
    let mut limits = Vec::new();
    if !base.goes_further() {
        return Ok(limits);
    }
    let timeline = base.timeline()?;
    for import in timeline.imports().iter().filter(|import| import.end > base.own_end) {
        let before = timeline.safe_before(base.own_end, import.before);
        let table = sql_name(&String::from_utf8_lossy(&import.name));
        limits.push((before, Error::Import { table, before: Some(before) }));
    }
    let events = &base.survey().files;
    for event in events.iter().filter(|event| event.lsn > base.own_end && spaces.is_dropped(event.space)) {
        let FileOperation::Rename { to } = &event.operation else { continue };
        let Ok(name) = recover_schema::TableName::of_file(to) else { continue };
        let is_deleted =
            events.iter().any(|it| it.space == event.space && it.operation == FileOperation::Delete);
        if is_intermediate(&String::from_utf8_lossy(&event.path)) && !name.is_intermediate() && !is_deleted {
            let before = timeline.safe_before(base.own_end, event.lsn);
            limits.push((before, Error::RebuiltDuringBackup { table: sql_name(&name.to_string()), before }));
        }
    }
    if let Some(before) = undo_change::find(base)? {
        limits.push((before, recover_history::Error::UndoChanged { before }.into()));
    }
    limits.sort_by_key(|(before, _)| *before);
    Ok(limits)
}
