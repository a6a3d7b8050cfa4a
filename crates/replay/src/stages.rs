//! Redo, stage by stage: the directory's own log, and then each increment with its log.

use recover_buffer_pool::BufferPool;
use recover_datadir::{Tablespaces, apply_increment, follow_log};
use recover_history::Base;
use recover_report::{Phase, Progress, Redo};

use crate::damage::explain_damage;
use crate::error::Result;

/// The state after redo.
pub struct Redone<'a> {
    /// It holds the last changes, which are not staged yet.
    pub pool: BufferPool<'a>,
    /// What was applied, over all stages.
    pub counts: Redo,
}

/// Applies everything that `base` has to staged pages of `spaces`. Call [`crate::prepare_imports`] first.
pub fn redo<'a>(base: &Base, spaces: &'a Tablespaces, progress: &dyn Progress) -> Result<Redone<'a>> {
    redo_and_look(base, spaces, progress, |_| Ok(()))
}

/// The same, and calls `look` at the end of each stage.
pub(crate) fn redo_and_look<'a>(
    base: &Base,
    spaces: &'a Tablespaces,
    progress: &dyn Progress,
    mut look: impl FnMut(&BufferPool<'_>) -> Result<()>,
) -> Result<Redone<'a>> {
    let budget = base.settings.budget;
    progress.begin(Phase::Redo, base.stages().map(|stage| stage.survey.reached - stage.start).sum());
    let mut pool = BufferPool::new(spaces, budget.pages);
    let mut counts = Redo::default();
    for stage in base.stages() {
        if let Some(folder) = &stage.increment {
            let _span = tracing::debug_span!("increment", folder = %folder.display()).entered();
            pool.flush()?;
            pool = BufferPool::new(spaces, budget.pages);
            apply_increment(spaces, folder)?;
        }
        counts.repaired_pages += follow_log(spaces, &stage.survey)?;
        let totals =
            match recover_apply::redo(&pool, &stage.survey, budget.batch, &|bytes| progress.advance(bytes)) {
                Ok(totals) => totals,
                Err(recover_apply::Error::Tablespace(error)) => return Err(explain_damage(error, &pool)),
                Err(recover_apply::Error::Log(error)) => return Err(error.into()),
            };
        counts.records += totals.records;
        counts.pages += totals.pages;
        counts.batches += totals.batches;
        look(&pool)?;
    }
    Ok(Redone { pool, counts })
}
