//! From a transaction or a time to the LSN to stop at.

use recover_format::{Lsn, TrxId};
use recover_trx::history::{LoggedTransaction, read_transactions};
use serde::{Deserialize, Serialize};

use crate::base::{Base, Until};
use crate::error::{Cause, Result};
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
    /// Just before this transaction commits.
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
    let ending = |id| {
        let transaction = find_transaction(id, options, settings, progress)?;
        transaction
            .ending
            .ok_or(Cause::UnknownTransaction { id, problem: "it has not ended where the log does" })
    };
    Ok(Some(match options.target {
        Target::End => return Ok(None),
        Target::Lsn(lsn) => lsn,
        Target::BeforeTransaction(id) => ending(id)?.start,
        Target::AfterTransaction(id) => ending(id)?.end,
        Target::Time(time) => {
            let time = jiff::Timestamp::from_millisecond(time)
                .map_err(|_| Cause::Usage("the target time is out of range"))?;
            crate::archive::times::lsn_at(options.log_dir.as_deref(), time)?
        }
    }))
}

fn find_transaction(
    id: TrxId,
    options: &Options,
    settings: &Settings,
    progress: &dyn Progress,
) -> Result<LoggedTransaction> {
    let base = Base::read(options, settings, Until::Obstacle, progress)?;
    let spaces = base.look_at_spaces(options, settings)?;
    let mut found = None;
    read_transactions(
        base.stretches.iter().map(|(log, range)| (&**log, range.clone())),
        &spaces,
        options.budget().log_chunk,
        |transaction| {
            found = Some(transaction).filter(|transaction| transaction.id == Some(id));
            found.is_none()
        },
    )?;
    match (found, base.obstacle) {
        (Some(transaction), None) => Ok(transaction),
        (Some(transaction), Some(_)) if transaction.ending.is_some() => Ok(transaction),
        (_, Some(obstacle)) => Err(obstacle),
        (None, None) => {
            Err(Cause::UnknownTransaction { id, problem: "the log after the checkpoint does not have it" })
        }
    }
}
