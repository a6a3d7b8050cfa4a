//! Where a restore from later log must end although the log goes on, and what to say of damage in the log.

use recover_format::Lsn;
use recover_log::{Error as LogError, FileOperation};
use recover_schema::names::{is_intermediate, sql_name};

use crate::attempt::Attempt;
use crate::base::{Base, Until};
use crate::error::{Cause, Result};
use crate::history::undo_change;
use crate::reach::find_earliest;
use crate::settings::Settings;
use crate::{Options, Progress, Silent};

/// What the log does not cover, each with the last LSN before it. The tablespaces of `attempt` have followed the log.
pub(crate) fn find_limits(attempt: &Attempt<'_>) -> Result<Vec<(Lsn, Cause)>> {
    let (base, mut limits) = (attempt.base, Vec::new());
    if !base.goes_further() {
        return Ok(limits);
    }
    let timeline = attempt.timeline()?;
    for import in timeline.imports().iter().filter(|import| import.end > base.own_end) {
        let before = timeline.safe_before(base.own_end, import.before);
        let table = sql_name(&String::from_utf8_lossy(&import.name));
        limits.push((before, Cause::Import { table, before: Some(before) }));
    }
    let events = &base.survey().files;
    for event in
        events.iter().filter(|event| event.lsn > base.own_end && attempt.spaces.is_dropped(event.space))
    {
        let FileOperation::Rename { to } = &event.operation else { continue };
        let Ok(name) = recover_schema::TableName::of_file(to) else { continue };
        let is_deleted =
            events.iter().any(|it| it.space == event.space && it.operation == FileOperation::Delete);
        if is_intermediate(&String::from_utf8_lossy(&event.path)) && !name.is_intermediate() && !is_deleted {
            let before = timeline.safe_before(base.own_end, event.lsn);
            limits.push((before, Cause::RebuiltDuringBackup { table: sql_name(&name.to_string()), before }));
        }
    }
    if let Some(cause @ Cause::UndoChanged { before }) =
        undo_change::find(base, attempt.options.budget().log_chunk)?
    {
        limits.push((before, cause));
    }
    limits.sort_by_key(|(before, _)| *before);
    Ok(limits)
}

/// The refusal of a damaged log advises stopping before the damage. This gives another if that cannot work.
pub(crate) fn correct_advice(cause: &Cause, options: &Options, settings: &Settings) -> Option<Cause> {
    let (path, lsn, damage) = match cause {
        Cause::Log(LogError::Hole { path, last_good, .. }) => (path, last_good, "is damaged in the middle"),
        Cause::Log(LogError::BreaksOff { path, lsn }) => (path, lsn, "is cut short"),
        Cause::Log(LogError::Malformed { path, lsn, .. }) => (path, lsn, "has a malformed mini-transaction"),
        Cause::Gap(gap) => (&gap.path, &gap.from, "continues only after a gap"),
        _ => return None,
    };
    let progress: &dyn Progress = &Silent;
    let base = Base::read(options, settings, Until::Obstacle, progress).ok()?;
    let spaces = base.look_at_spaces(options, settings).ok()?;
    let floor = find_earliest(&base, &spaces, options.budget().log_chunk, progress).ok()?;
    (floor.lsn > *lsn).then(|| Cause::DamageBehindPages {
        path: path.clone(),
        damage,
        lsn: *lsn,
        reason: floor.reason,
    })
}
