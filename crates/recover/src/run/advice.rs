//! A refusal advises the last LSN before one obstacle. Another may lie before that, so the advice is tried out.

use recover_config::{Request, Settings, Target};
use recover_datadir::StagingPlace;
use recover_format::Lsn;
use recover_history::{Base, Until};
use recover_replay::Error::{EngineChanged, History, Import, InsideDdl, RebuiltDuringBackup};
use recover_report::{Report, Silent};

use super::phases::stage;
use crate::cause::{Cause, Result};

/// Each trial is a whole dry run.
const MOST_TRIALS: usize = 16;

/// The refusal, or that of the first obstacle on the way to it, with LSNs that can be reached.
pub(super) fn try_advice(mut cause: Cause, settings: &Settings) -> Cause {
    for _ in 0..MOST_TRIALS {
        let Some(advised) = advised_lsn(&mut cause) else { break };
        tracing::info!("trying whether LSN {advised} can be reached instead");
        let Err(mut earlier) = try_target(*advised, settings) else { break };
        match earlier.as_replay() {
            Some(InsideDdl { before, .. }) if *before < *advised => *advised = *before,
            Some(Import { .. } | RebuiltDuringBackup { .. } | EngineChanged { .. }) => cause = earlier,
            _ => break,
        }
    }
    if let Some(InsideDdl { after, .. }) = cause.as_replay() {
        after.take_if(|after| try_target(*after, settings).is_err());
    }
    cause
}

/// The LSN that a refusal advises stopping at.
fn advised_lsn(cause: &mut Cause) -> Option<&mut Lsn> {
    match cause.as_replay()? {
        Import { before, .. } => before.as_mut(),
        RebuiltDuringBackup { before, .. }
        | EngineChanged { before, .. }
        | InsideDdl { before, .. }
        | History(recover_history::Error::UndoChanged { before }) => Some(before),
        _ => None,
    }
}

fn try_target(lsn: Lsn, settings: &Settings) -> Result<()> {
    let trial = settings.asking(Request { target: Target::Lsn(lsn), ..settings.request.clone() });
    let base = Base::read(&trial, Until::Lsn(lsn), &Silent)?;
    if settings.request.reading.is_some() {
        return super::reading::try_reading(&base);
    }
    stage(&base, &StagingPlace::Temporary(trial.temporary_folder), &Silent, &mut Report::default())?;
    Ok(())
}
