//! Redo and rollback, into the staging file. Nothing in the directory changes here.

mod rollback;

use std::time::Instant;

use rayon::ThreadPool;
use recover_buffer_pool::BufferPool;
use recover_format::Lsn;
use recover_tablespace::Tablespaces;
use recover_trx::Obstacles;

use crate::base::Base;
use crate::definitions;
use crate::error::Result;
use crate::settings::Settings;
use crate::{Options, Phase, Progress, Report};

pub(crate) struct Attempt<'a> {
    pub options: &'a Options,
    pub settings: &'a Settings,
    pub base: &'a Base,
    pub spaces: &'a Tablespaces,
    pub threads: &'a ThreadPool,
    pub progress: &'a dyn Progress,
}

impl<'a> Attempt<'a> {
    /// Returns the LSN that the new log must start at, or `None` if `obstacles` has grown and another
    /// attempt is needed.
    pub(crate) fn run(&self, obstacles: &mut Obstacles, report: &mut Report) -> Result<Option<Lsn>> {
        let started = Instant::now();
        let timeline = self.threads.install(|| definitions::survey(self.options, self.base, self.spaces))?;
        let pool = self.redo(report)?;
        let redone = Instant::now();
        let lsn = self.threads.install(|| self.roll_back(&pool, obstacles, report))?;
        let rolled_back = Instant::now();
        if lsn.is_some() {
            report.warnings.extend(
                timeline
                    .map(|timeline| definitions::settle(self.options, self.base, &timeline, &pool))
                    .transpose()?
                    .unwrap_or_default(),
            );
            self.threads.install(|| pool.flush())?;
        }
        report.seconds.redo += (redone - started).as_secs_f64();
        report.seconds.rollback += (rolled_back - redone).as_secs_f64();
        report.seconds.write += rolled_back.elapsed().as_secs_f64();
        Ok(lsn)
    }

    /// Applies each increment and each stage of log. Returns the cache that holds the last changes.
    pub(crate) fn redo(&self, report: &mut Report) -> Result<BufferPool<'a>> {
        let Self { base, spaces, threads, progress, .. } = *self;
        let budget = self.options.budget();
        progress.begin(Phase::Redo, base.stages().map(|stage| stage.survey.reached - stage.start).sum());
        let (mut pool, mut redo) = (BufferPool::new(spaces, budget.pages), crate::Redo::default());
        for stage in base.stages() {
            if let Some(folder) = &stage.increment {
                threads.install(|| pool.flush())?;
                pool = BufferPool::new(spaces, budget.pages);
                threads.install(|| spaces.apply_increment(folder))?;
            }
            redo.repaired_pages += spaces.follow_log(&stage.survey)?;
            let redo_stage =
                || recover_apply::redo(&pool, &stage.survey, budget.batch, &|bytes| progress.advance(bytes));
            let totals = match threads.install(redo_stage) {
                Err(recover_apply::Error::Tablespace(error)) => return Err(name_owner(error, &pool).into()),
                other => other?,
            };
            (redo.records, redo.pages, redo.batches) =
                (redo.records + totals.records, redo.pages + totals.pages, redo.batches + totals.batches);
        }
        report.redo = redo;
        Ok(pool)
    }
}

/// Adds the table and the index to the error for a damaged page, as far as the dictionary can be read.
fn name_owner(error: recover_tablespace::Error, pool: &BufferPool<'_>) -> recover_tablespace::Error {
    let recover_tablespace::Problem::Damaged { page, .. } = *error.0 else { return error };
    let find = || {
        let mut bytes = pool.scratch();
        pool.spaces().space(page.space).ok()?.read_stored(page.number, &mut [&mut bytes]).ok()?;
        let index = recover_format::page::IndexPage(&bytes[..]).index_id();
        recover_dictionary::Dictionary::open(pool).ok()?.describe_owner(page, index).ok()?
    };
    match find() {
        Some(owner) => error.owned_by(|| owner),
        None => error,
    }
}
