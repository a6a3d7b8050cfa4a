//! From a transaction or a time to the LSN to stop at.

use std::ops::Range;

use recover_config::{Settings, Target};
use recover_format::{Lsn, TrxId};
use recover_report::Progress;

use crate::base::{Base, Until};
use crate::cluster::find_late_position;
use crate::error::{Error, Result};
use crate::loading::find_loads;
use crate::timeline::Timeline;
use crate::undo_change;

/// Where reading is to stop for the target of `settings`. For a transaction, this reads the whole log.
pub fn resolve(settings: &Settings, progress: &dyn Progress) -> Result<Until> {
    Ok(Until::Lsn(match settings.request.target {
        Target::Lsn(lsn) => lsn,
        Target::BeforeTransaction(id) => find_sides(id, settings, progress)?.start,
        Target::AfterTransaction(id) => find_sides(id, settings, progress)?.end,
        Target::Time(time) => {
            let time = jiff::Timestamp::from_millisecond(time)
                .map_err(|_| recover_config::Error::Usage("the target time is out of range"))?;
            recover_archive::times::lsn_at(settings.request.log_dir.as_deref(), time)?
        }
        _ => return Ok(Until::End),
    }))
}

/// The LSNs just before and just after a transaction ends, or the DDL statement that it is a part of.
fn find_sides(id: TrxId, settings: &Settings, progress: &dyn Progress) -> Result<Range<Lsn>> {
    let mut base = Base::read(settings, Until::Obstacle, progress)?;
    let spaces = base.look_at_spaces()?;
    let mut found = None;
    let timeline = Timeline::read_with(&base.stretches, &spaces, settings, |transaction| {
        if transaction.id == Some(id) && found.is_none() {
            found = Some(transaction.ending);
        }
    })?;
    let unfinished = |base: &mut Base| {
        let problem = "it has not ended where the log does";
        base.obstacle.take().unwrap_or(Error::UnknownTransaction { id, problem })
    };
    if let Some(statement) = timeline.statement_of(id) {
        if settings.request.target == Target::BeforeTransaction(id) {
            return Ok(statement.before()..statement.end());
        }
        if statement.is_unfinished() {
            return Err(unfinished(&mut base));
        }
        let loads = find_loads(&timeline, &base, statement.end())?;
        let own_loads = loads.iter().filter(|load| load.before == statement.before());
        let end = find_late_position(&base, &timeline, statement)?.unwrap_or(statement.end());
        return Ok(statement.before()..own_loads.filter_map(|load| load.after).fold(end, Lsn::max));
    }
    match found {
        Some(Some(ending)) => Ok(ending),
        Some(None) => Err(unfinished(&mut base)),
        None => {
            let problem = "the log after the checkpoint does not have it";
            let hidden_by =
                undo_change::find(&base)?.map(|before| Error::UndoChanged { before }).or(base.obstacle);
            Err(hidden_by.unwrap_or(Error::UnknownTransaction { id, problem }))
        }
    }
}
