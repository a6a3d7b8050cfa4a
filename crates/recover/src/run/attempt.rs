//! One attempt at plan, redo, rollback and the closing check, into the staging file.

use std::collections::BTreeSet;
use std::time::Instant;

use recover_btree::Pages;
use recover_buffer_pool::BufferPool;
use recover_closing::{Counters, backup_pages, check_identity, check_lengths, check_suspects};
use recover_config::Target;
use recover_datadir::{StagingPlace, TableFiles, Tablespaces, confirm_keys};
use recover_format::page::PageHeader;
use recover_format::{Lsn, PageNumber, SpaceId};
use recover_history::Base;
use recover_history::reach::{Suspects, check_target};
use recover_log::{CleanLog, is_archive_name};
use recover_replay::{
    AbsentImport, StalePaths, check_statements, prepare_imports, revive_documents, settle_definitions,
};
use recover_report::{PreparedOutcome, Problem, Progress, Report};
use recover_storage::Context;
use recover_trx::{Obstacles, TransactionSystem};

use super::reading::find_wanted_spaces;
use super::rollback::roll_back;
use crate::cause::Result;

pub(super) struct Attempt<'a> {
    base: &'a Base,
    progress: &'a dyn Progress,
    spaces: Tablespaces,
    /// What the plan has found, for the closing check to follow up.
    suspects: Suspects,
    counters: Option<Counters>,
    absent_imports: Vec<AbsentImport>,
}

/// A recovery that is complete, but only staged.
pub(super) struct Staged {
    pub spaces: Tablespaces,
    /// Where the new log starts.
    pub lsn: Lsn,
}

impl<'a> Attempt<'a> {
    /// Opens the files, and refuses a target that they cannot be brought to.
    pub(super) fn plan(
        base: &'a Base,
        staging: &StagingPlace,
        progress: &'a dyn Progress,
        report: &mut Report,
    ) -> Result<Self> {
        let _span = tracing::debug_span!("plan").entered();
        let started = Instant::now();
        let mut spaces = base.open_spaces(staging.clone(), base.settings.output().map(Into::into))?;
        if let Some(wanted) = find_wanted_spaces(base)? {
            spaces = spaces.only(wanted);
        }
        let suspects = match base.target {
            Some(target) => check_target(target, base, &spaces, progress)?,
            None => Suspects::new(),
        };
        check_statements(base)?;
        let counters = Counters::before_redo(&spaces);
        let absent_imports = prepare_imports(base, &spaces)?;
        report.seconds.survey += started.elapsed().as_secs_f64();
        Ok(Self { base, progress, spaces, suspects, counters, absent_imports })
    }

    /// Returns the cache that holds the last changes.
    pub(super) fn redo(&self, report: &mut Report) -> Result<BufferPool<'_>> {
        let _span = tracing::debug_span!("redo").entered();
        let started = Instant::now();
        let redone = recover_replay::redo(self.base, &self.spaces, self.progress)?;
        check_identity(self.base, &redone.pool, self.counters)?;
        report.redo = redone.counts;
        report.seconds.redo += started.elapsed().as_secs_f64();
        Ok(redone.pool)
    }

    /// Returns the LSN that the new log must start at, or `None` if `obstacles` has grown and another attempt is needed.
    pub(super) fn roll_back(
        &self,
        pool: &BufferPool<'_>,
        obstacles: &mut Obstacles,
        report: &mut Report,
    ) -> Result<Option<Lsn>> {
        let _span = tracing::debug_span!("rollback").entered();
        let started = Instant::now();
        let outcome = roll_back(self.base, pool, obstacles, self.progress, report);
        report.seconds.rollback += started.elapsed().as_secs_f64();
        outcome.map_err(|cause| cause.naming_owner(pool))
    }

    /// Mends what redo does not cover, and makes the closing check. Returns the LSN that the new log must then start at.
    pub(super) fn close(&self, pool: BufferPool<'_>, lsn: Lsn, report: &mut Report) -> Result<Lsn> {
        let _span = tracing::debug_span!("closing_check").entered();
        let started = Instant::now();
        let lsn = self.mend_fulltext(&pool, lsn, report)?;
        report.warnings.extend(settle_definitions(self.base, &pool)?);
        pool.flush()?;
        recover_closing::check(self.base, &pool, &self.absent_imports, report)?;
        let lsn = if self.base.has_blocks() { self.correct_paths(&pool, lsn, report)? } else { lsn };
        drop(pool);
        check_lengths(&self.spaces)?;
        check_suspects(&self.spaces, &self.suspects)?;
        self.tidy(lsn, report)?;
        let lsn = if self.base.has_blocks() { self.note_shutdown(lsn)? } else { lsn };
        report.seconds.write += started.elapsed().as_secs_f64();
        Ok(lsn)
    }

    /// What takes the place of [`Self::close`] if the result is only read. Returns the harmed tables.
    pub(super) fn check_readable(&self, pool: &BufferPool<'_>, report: &mut Report) -> Result<Vec<Problem>> {
        report.warnings.extend(settle_definitions(self.base, pool)?);
        pool.flush()?;
        Ok(recover_closing::check_readable(self.base, pool, &self.absent_imports)?)
    }

    /// Returns the LSN that the new log must then start at.
    fn correct_paths(&self, pool: &BufferPool<'_>, lsn: Lsn, report: &mut Report) -> Result<Lsn> {
        let Some(stale) = StalePaths::find(pool, TableFiles::of(&self.spaces))? else { return Ok(lsn) };
        if !self.base.settings.request.rollback {
            report.warnings.push(
                "MariaDB 10.5 would look for the tables with a DATA DIRECTORY at their old place too, and open \
                 neither copy. Run recover again without --no-rollback before you start it"
                    .to_owned(),
            );
            return Ok(lsn);
        }
        let trx_id = TransactionSystem::scan(pool)?.highest_id;
        let pages = Pages { pool, lsn: self.base.page_lsn() + 1, trx_id };
        stale.correct(pages)?;
        pool.flush()?;
        Ok(pages.lsn)
    }

    /// Before 10.8, a log is clean only if the system tablespace names its end too. Returns that.
    fn note_shutdown(&self, lsn: Lsn) -> Result<Lsn> {
        let lsn = CleanLog::of_blocks(lsn, "").lsn;
        let system = self.spaces.space(SpaceId::SYSTEM)?;
        let mut page = vec![0; self.spaces.page_size().bytes()];
        system.read(PageNumber(0), &mut page)?;
        if PageHeader(&page).shutdown_lsn() != lsn {
            PageHeader(&mut page[..]).set_shutdown_lsn(lsn);
            system.stage(&[(PageNumber(0), &page)])?;
        }
        Ok(lsn)
    }

    pub(super) fn into_staged(self, lsn: Lsn) -> Staged {
        Staged { spaces: self.spaces, lsn }
    }

    /// A crash, or an LSN in the crash's own log, ends as it would under the server, which does without this.
    fn mend_fulltext(&self, pool: &BufferPool<'_>, lsn: Lsn, report: &Report) -> Result<Lsn> {
        let base = self.base;
        let request = &base.settings.request;
        let is_crash = matches!(request.target, Target::End | Target::Lsn(_))
            && !base.goes_further()
            && !base.marks.is_some_and(|marks| marks.is_cut);
        let kept = report.prepared.iter().filter(|prepared| prepared.outcome == PreparedOutcome::Kept);
        let kept: BTreeSet<_> = kept.map(|prepared| prepared.id).collect();
        if is_crash || !request.rollback || (report.rolled_back.is_empty() && kept.is_empty()) {
            return Ok(lsn);
        }
        let trx_id = TransactionSystem::scan(pool)?.highest_id;
        let pages = Pages { pool, lsn: base.page_lsn() + 1, trx_id };
        Ok(if revive_documents(pages, &report.rolled_back, &kept)? { pages.lsn } else { lsn })
    }

    /// Changes the files around InnoDB's to fit the result, and notes what the user should know of it.
    fn tidy(&self, lsn: Lsn, report: &mut Report) -> Result<()> {
        let Self { base, spaces, .. } = self;
        if let Some(notes) = &base.backup
            && base.is_backup()
        {
            let final_lsn = if lsn > base.survey().reached { Some(lsn) } else { None };
            notes.mark_prepared(spaces, final_lsn, backup_pages(report))?;
        }
        let locations = &base.settings.locations;
        if !locations.log_file().exists() {
            let folder = &locations.log_directory;
            for entry in std::fs::read_dir(folder).context("list", folder)?.flatten() {
                if is_archive_name(&entry.file_name()) {
                    spaces.files().set_aside(&entry.path(), "applied");
                }
            }
        }
        for key in confirm_keys(spaces)? {
            report.warnings.push(format!(
                "pages were encrypted with {key}, and no page in the directory was there to show that this key is right"
            ));
        }
        report.skipped_tables = TableFiles::of(spaces).skipped().iter().map(ToString::to_string).collect();
        Ok(())
    }
}
