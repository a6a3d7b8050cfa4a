//! From a transaction or a time to the LSN to stop at.

use std::ops::Range;

use recover_format::{Lsn, TrxId};
use serde::{Deserialize, Serialize};

use crate::base::{Base, Until};
use crate::error::{Cause, Result};
use crate::history::{Timeline, find_loads, undo_change};
use crate::settings::Settings;
use crate::{Options, Progress};

/// Where to stop.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Target {
    #[default]
    End,
    /// After the last mini-transaction that ends at or before this LSN.
    Lsn(Lsn),
    /// Just before this transaction commits, or before the DDL statement that it is a part of.
    BeforeTransaction(TrxId),
    /// Just after it.
    AfterTransaction(TrxId),
    /// Where the log stood at this time, in milliseconds since 1970, by the notes of `recover archive`.
    Time(i64),
}

pub(crate) fn resolve(
    options: &Options,
    settings: &Settings,
    progress: &dyn Progress,
) -> Result<Option<Lsn>> {
    Ok(Some(match options.target {
        Target::End => return Ok(None),
        Target::Lsn(lsn) => lsn,
        Target::BeforeTransaction(id) => find_sides(id, options, settings, progress)?.start,
        Target::AfterTransaction(id) => find_sides(id, options, settings, progress)?.end,
        Target::Time(time) => {
            let time = jiff::Timestamp::from_millisecond(time)
                .map_err(|_| Cause::Usage("the target time is out of range"))?;
            crate::archive::times::lsn_at(options.log_dir.as_deref(), time)?
        }
    }))
}

/// The LSNs just before and just after a transaction ends, or the DDL statement that it is a part of.
fn find_sides(
    id: TrxId,
    options: &Options,
    settings: &Settings,
    progress: &dyn Progress,
) -> Result<Range<Lsn>> {
    let mut base = Base::read(options, settings, Until::Obstacle, progress)?;
    let (spaces, mut found) = (base.look_at_spaces(options, settings)?, None);
    let timeline = Timeline::read_with(&base.stretches, &spaces, options, |transaction| {
        if transaction.id == Some(id) && found.is_none() {
            found = Some(transaction.ending);
        }
    })?;
    let unfinished = |base: &mut Base| {
        let problem = "it has not ended where the log does";
        base.obstacle.take().unwrap_or(Cause::UnknownTransaction { id, problem })
    };
    if let Some(statement) = timeline.statement_of(id) {
        if options.target == Target::BeforeTransaction(id) {
            return Ok(statement.before()..statement.end());
        }
        if statement.is_unfinished() {
            return Err(unfinished(&mut base));
        }
        let loads = find_loads(&timeline, &base, statement.end(), options.budget().log_chunk)?;
        let own_loads = loads.iter().filter(|load| load.before == statement.before());
        return Ok(
            statement.before()..own_loads.filter_map(|load| load.after).fold(statement.end(), Lsn::max)
        );
    }
    match found {
        Some(Some(ending)) => Ok(ending),
        Some(None) => Err(unfinished(&mut base)),
        None => {
            let problem = "the log after the checkpoint does not have it";
            let hidden_by = undo_change::find(&base, options.budget().log_chunk)?.or(base.obstacle);
            Err(hidden_by.unwrap_or(Cause::UnknownTransaction { id, problem }))
        }
    }
}
