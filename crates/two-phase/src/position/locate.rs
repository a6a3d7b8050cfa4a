//! Choosing how to find the position: from a note, from the binary log, or from InnoDB alone.

use recover_binlog::Place;
use recover_buffer_pool::BufferPool;
use recover_config::Settings;
use recover_datadir::apply_increment;
use recover_format::page::BinlogPosition;
use recover_report::{PreparedOutcome, Record, Report};
use recover_schema::ddl_log::{DdlLog, Slot};
use recover_trx::TransactionSystem;

use super::outcome::{Doubt, GIVE_BINLOG, Known, LACKS, Position, Risk};
use super::trail::{Trail, last_logged_position};
use crate::error::Result;
use crate::ruling::Ruling;
use crate::surroundings::Surroundings;

impl Surroundings<'_> {
    /// That of an earlier run, if the directory still stands where that has left it.
    fn earlier_report(&self) -> Result<Option<Report>> {
        let Settings { storage, locations, request, .. } = self.settings;
        if self.base.marks.is_none() || !request.incremental_dirs.is_empty() {
            return Ok(None);
        }
        Ok(Record::read(storage, &locations.datadir, &locations.log_file())?.map(|record| record.report))
    }

    pub(crate) fn locate(
        &self,
        system: &TransactionSystem,
        ruling: &Ruling,
        pool: &BufferPool<'_>,
    ) -> Result<Position> {
        let base = self.base;
        let earlier = self.earlier_report()?;
        let known = self.backup_position(system).or_else(|| exact_position(earlier.as_ref()?));
        let commits =
            || ruling.decisions.iter().filter(|decision| decision.outcome == PreparedOutcome::Committed);
        let mut position = match (&known, &self.series) {
            (Some(known), _) if base.survey().reached == base.own_end && commits().next().is_none() => {
                self.check_known(known)
            }
            (_, Ok(series)) => match self.search(series, system, ruling, known.as_ref(), pool)? {
                Ok(mut position) => {
                    if base.survey().reached == base.own_end && !base.is_cut() {
                        self.check_tail(series, system, ruling, &mut position)?;
                    }
                    position
                }
                Err(problem) => self.without_binlog(system, ruling, known.as_ref(), &problem)?,
            },
            (_, Err(_)) if self.settings.binlog.is_on == Some(false) => Position::default(),
            (_, Err(problem)) => self.without_binlog(system, ruling, known.as_ref(), problem)?,
        };
        if position.binlog.is_none() {
            return Ok(position);
        }
        if let Some(text) = earlier.and_then(|report| report.binlog_caveat)
            && text.starts_with(LACKS)
        {
            position.doubt(text, Risk::MayMiss);
        }
        if ruling.departs_from_binlog {
            let text = "--prepared has decided transactions without the binary log's consent; recover a fresh copy without that flag";
            position.doubt = Some(Doubt { text: text.to_owned(), risk: Risk::MayRepeat });
        }
        if ruling.keeps_internal() && !base.is_cut() {
            let text = "a server will commit the prepared transactions that its binary log has after the position; \
                        run again without --no-rollback and --prepared to decide them";
            position.doubt(text.to_owned(), Risk::MayRepeat);
        }
        if !base.goes_further() && DdlLog::read(self.base_folder()).0.values().any(Slot::is_running) {
            let text = "a DDL statement was under way, which the server finishes or reverts when it starts; \
                        after that start, compare its table with the binary log around the position";
            position.doubt(text.to_owned(), Risk::MayRepeat);
        }
        Ok(position)
    }

    /// A noted position is dead in a binary log that was begun anew after the note.
    fn check_known(&self, known: &Known) -> Position {
        if let (Some(folder), Ok(series)) = (&self.settings.request.binlog_dir, &self.series)
            && series.has_replaced(&known.binlog, &known.gtids, known.noted)
        {
            let BinlogPosition { file, offset } = &known.binlog;
            let text = format!(
                "the data stand at {file}:{offset}, but the binary log in {} was reset since; \
                 only a copy from before the reset can be replayed from there",
                folder.display()
            );
            return Position::doubtful(None, text, Risk::MayRepeat);
        }
        Position {
            binlog: Some(known.binlog.clone()),
            gtids: Some(known.gtids.clone()),
            ..Position::default()
        }
    }

    pub(super) fn read_trail(&self, system: &TransactionSystem) -> Result<Trail> {
        let before = self.base.look_at_spaces()?.without_tables();
        for folder in self.base.stages().filter_map(|stage| stage.increment.as_ref()) {
            apply_increment(&before, folder)?;
        }
        Trail::read(self.base, &before, system, self.settings.budget.log_chunk)
    }

    /// InnoDB's own position, with what can be said against it.
    fn without_binlog(
        &self,
        system: &TransactionSystem,
        ruling: &Ruling,
        known: Option<&Known>,
        problem: &str,
    ) -> Result<Position> {
        if system.binlog.is_none() && known.is_none() {
            let is_expected =
                self.settings.request.binlog_dir.is_some() || self.settings.binlog.is_on == Some(true);
            if !is_expected {
                return Ok(Position::default());
            }
            return Ok(Position::doubtful(None, format!("{problem}; {GIVE_BINLOG}"), Risk::MayRepeat));
        }
        let base = self.base;
        let decided = ruling.decisions.iter().filter_map(|decision| decision.position.clone()).max();
        let trail = (base.survey().reached != base.own_end).then(|| self.read_trail(system)).transpose()?;
        let logged = match &trail {
            Some(trail) => trail
                .last
                .clone()
                .filter(|last| known.is_none() || last.lsn > base.own_end)
                .map(|last| last.position),
            None => last_logged_position(base, system)?,
        };
        let engine = decided.or(logged).or(known.map(|known| known.binlog.clone())).or(system.binlog.clone());
        let (Some(trail), Some(BinlogPosition { file, offset })) = (trail, &engine) else {
            let text = format!(
                "it is that of InnoDB's last transaction, which DDL and writes to other engines do not move, and {problem}; {GIVE_BINLOG}"
            );
            return Ok(Position::doubtful(engine, text, Risk::MayRepeat));
        };
        if trail.is_reset_later
            || trail
                .next
                .as_ref()
                .is_some_and(|next| Place::of(&next.position) <= engine.as_ref().and_then(Place::of))
        {
            let text = format!(
                "the data stand at or after {file}:{offset} of a binary log that was reset afterwards; \
                 only --binlog-dir with a copy from before the reset gives a position"
            );
            return Ok(Position::doubtful(None, text, Risk::MayRepeat));
        }
        let since = trail.last.as_ref().map_or(base.own_end, |last| last.lsn);
        let lags = trail.effects.has_any(since, base.survey().reached) || !trail.xa_steps.is_empty();
        let text = match lags {
            true => {
                format!("the data hold DDL or XA transactions from after it, and {problem}; {GIVE_BINLOG}")
            }
            false => format!(
                "statements that InnoDB does not see may lie on the wrong side of it, and {problem}; {GIVE_BINLOG}"
            ),
        };
        Ok(Position::doubtful(engine, text, if lags { Risk::MayRepeat } else { Risk::MayMiss }))
    }
}

/// An exact position has its GTIDs. Releases that noted none did not look beyond InnoDB's position.
fn exact_position(report: &Report) -> Option<Known> {
    if report.binlog_caveat.is_some() {
        return None;
    }
    Some(Known { binlog: report.binlog.clone()?, gtids: report.gtid_position.clone()?, noted: None })
}
