//! Redo, rollback and the closing check, into the staging file. Nothing in the directory changes here.

mod rollback;

use std::collections::BTreeSet;
use std::sync::OnceLock;
use std::time::Instant;

use rayon::ThreadPool;
use recover_btree::Pages;
use recover_buffer_pool::BufferPool;
use recover_datadir::{Tablespaces, apply_increment, follow_log};
use recover_format::Lsn;
use recover_trx::{Obstacles, TransactionSystem};

use crate::base::Base;
use crate::closing::identity::{self, Counters};
use crate::error::Result;
use crate::history::Timeline;
use crate::settings::Settings;
use crate::{
    Options, Phase, PreparedOutcome, Progress, Report, Target, closing, damage, definitions, fulltext,
    imports,
};

pub(crate) struct Attempt<'a> {
    pub options: &'a Options,
    pub settings: &'a Settings,
    pub base: &'a Base,
    pub spaces: &'a Tablespaces,
    pub threads: &'a ThreadPool,
    pub progress: &'a dyn Progress,
    timeline: OnceLock<Timeline>,
}

impl<'a> Attempt<'a> {
    pub(crate) fn new(
        options: &'a Options,
        settings: &'a Settings,
        base: &'a Base,
        spaces: &'a Tablespaces,
        threads: &'a ThreadPool,
        progress: &'a dyn Progress,
    ) -> Self {
        Self { options, settings, base, spaces, threads, progress, timeline: OnceLock::new() }
    }

    /// Another look at the files, which nothing that this attempt stages shows in.
    pub(crate) fn spaces_before_redo(&self) -> Result<Tablespaces> {
        self.base.look_at_spaces(self.options, self.settings)
    }

    /// The DDL in the log. The first call reads the whole log again, so an ordinary crash makes none.
    pub(crate) fn timeline(&self) -> Result<&Timeline> {
        if let Some(timeline) = self.timeline.get() {
            return Ok(timeline);
        }
        let (spaces, stretches, options) = (self.spaces_before_redo()?, &self.base.stretches, self.options);
        let timeline = self.threads.install(|| Timeline::read(stretches, &spaces, options))?;
        Ok(self.timeline.get_or_init(|| timeline))
    }

    /// Returns the LSN that the new log must start at, or `None` if `obstacles` has grown and another
    /// attempt is needed.
    pub(crate) fn run(&self, obstacles: &mut Obstacles, report: &mut Report) -> Result<Option<Lsn>> {
        let started = Instant::now();
        self.threads.install(|| definitions::check_target(self))?;
        let (counters, absent_imports) = (Counters::before_redo(self.spaces), imports::prepare(self)?);
        let pool = self.redo_stages(report, |_| Ok(()))?;
        self.threads.install(|| identity::check(self, &pool, counters))?;
        let redone = Instant::now();
        let rollback = self.threads.install(|| self.roll_back(&pool, obstacles, report));
        let mut lsn = rollback.map_err(|error| damage::explain(error, &pool))?;
        let rolled_back = Instant::now();
        if let Some(lsn) = &mut lsn {
            self.threads.install(|| {
                *lsn = self.mend_fulltext(&pool, *lsn, report)?;
                report.warnings.extend(definitions::settle(self, &pool)?);
                pool.flush()?;
                closing::check(self, &pool, &absent_imports, report)
            })?;
        }
        report.seconds.redo += (redone - started).as_secs_f64();
        report.seconds.rollback += (rolled_back - redone).as_secs_f64();
        report.seconds.write += rolled_back.elapsed().as_secs_f64();
        Ok(lsn)
    }

    /// A crash, or an LSN in the crash's own log, ends as it would under the server, which does without this.
    /// Returns the LSN that the new log must then start at.
    fn mend_fulltext(&self, pool: &BufferPool<'_>, lsn: Lsn, report: &Report) -> Result<Lsn> {
        let is_crash = matches!(self.options.target, Target::End | Target::Lsn(_))
            && !self.base.goes_further()
            && !self.base.marks.is_some_and(|marks| marks.is_cut);
        let kept = report.prepared.iter().filter(|prepared| prepared.outcome == PreparedOutcome::Kept);
        let kept: BTreeSet<_> = kept.map(|prepared| prepared.id).collect();
        if is_crash || !self.options.rollback || (report.rolled_back.is_empty() && kept.is_empty()) {
            return Ok(lsn);
        }
        let trx_id = TransactionSystem::scan(pool)?.highest_id;
        let pages = Pages { pool, lsn: self.base.page_lsn() + 1, trx_id };
        Ok(if fulltext::revive_documents(pages, &report.rolled_back, &kept)? { pages.lsn } else { lsn })
    }

    /// Applies each increment and each stage of log. Returns the cache that holds the last changes.
    pub(crate) fn redo(&self, report: &mut Report) -> Result<BufferPool<'a>> {
        imports::prepare(self)?;
        self.redo_stages(report, |_| Ok(()))
    }

    /// The same without regard to imports. `look` is called at the end of each stage.
    pub(crate) fn redo_stages(
        &self,
        report: &mut Report,
        mut look: impl FnMut(&BufferPool<'_>) -> Result<()>,
    ) -> Result<BufferPool<'a>> {
        let Self { base, spaces, threads, progress, .. } = *self;
        let budget = self.options.budget();
        progress.begin(Phase::Redo, base.stages().map(|stage| stage.survey.reached - stage.start).sum());
        let (mut pool, mut redo) = (BufferPool::new(spaces, budget.pages), crate::Redo::default());
        for stage in base.stages() {
            if let Some(folder) = &stage.increment {
                threads.install(|| pool.flush())?;
                pool = BufferPool::new(spaces, budget.pages);
                threads.install(|| apply_increment(spaces, folder))?;
            }
            redo.repaired_pages += follow_log(spaces, &stage.survey)?;
            let redo_stage =
                || recover_apply::redo(&pool, &stage.survey, budget.batch, &|bytes| progress.advance(bytes));
            let totals = threads.install(redo_stage).map_err(|error| damage::explain(error.into(), &pool))?;
            (redo.records, redo.pages, redo.batches) =
                (redo.records + totals.records, redo.pages + totals.pages, redo.batches + totals.batches);
            look(&pool)?;
        }
        report.redo = redo;
        Ok(pool)
    }
}
