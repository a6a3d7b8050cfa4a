//! A refusal advises the last LSN before one obstacle. Another may lie before that, so the advice is tried out.

use recover_datadir::StagingPlace;
use recover_format::Lsn;

use super::Run;
use crate::base::{Base, Until};
use crate::error::{Cause, Result};
use crate::{Report, Silent, Target};

/// Each trial is a whole dry run.
const MOST_TRIALS: usize = 16;

/// The LSN that a refusal advises stopping at.
fn advised_lsn(cause: &mut Cause) -> Option<&mut Lsn> {
    match cause {
        Cause::Import { before, .. } => before.as_mut(),
        Cause::RebuiltDuringBackup { before, .. }
        | Cause::EngineChanged { before, .. }
        | Cause::UndoChanged { before }
        | Cause::InsideDdl { before, .. } => Some(before),
        _ => None,
    }
}

impl Run<'_> {
    /// The refusal, or that of the first obstacle on the way to it, with LSNs that can be reached.
    pub(super) fn try_advice(&self, mut cause: Cause) -> Cause {
        for _ in 0..MOST_TRIALS {
            let Some(advised) = advised_lsn(&mut cause) else { break };
            tracing::info!("trying whether LSN {advised} can be reached instead");
            match self.try_target(*advised) {
                Err(Cause::InsideDdl { before, .. }) if before < *advised => *advised = before,
                Err(
                    earlier @ (Cause::Import { .. }
                    | Cause::RebuiltDuringBackup { .. }
                    | Cause::EngineChanged { .. }),
                ) => cause = earlier,
                _ => break,
            }
        }
        if let Cause::InsideDdl { after, .. } = &mut cause {
            after.take_if(|after| self.try_target(*after).is_err());
        }
        cause
    }

    fn try_target(&self, lsn: Lsn) -> Result<()> {
        let mut options = self.options.clone();
        options.target = Target::Lsn(lsn);
        let base = self.threads.install(|| Base::read(&options, &self.settings, Until::Lsn(lsn), &Silent))?;
        let staging = StagingPlace::Temporary(options.temporary_folder());
        self.stage(&options, &base, Some(lsn), staging, Report::default()).map(drop)
    }
}
