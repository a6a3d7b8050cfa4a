//! Finding the position in a binary log that is at hand.

use std::collections::BTreeSet;

use recover_binlog::{Content, Group, Place};
use recover_buffer_pool::BufferPool;
use recover_dictionary::Dictionary;
use recover_format::Lsn;
use recover_format::page::{BinlogPosition, Xid};
use recover_history::{Moment, Timeline};
use recover_trx::TransactionSystem;

use super::choice::{choose, describe};
use super::effects::logged_name;
use super::evidence::{Evidence, OwnFiles, Verdict};
use super::files::Files;
use super::outcome::{GIVE_BINLOG, Known, Position, Risk};
use super::reading::{Bounds, Reading, read};
use super::tables::{Span, pair};
use super::trail::{Commit, Trail};
use super::verdicts::writes_other_engines;
use crate::error::Result;
use crate::ruling::Ruling;
use crate::series::Series;
use crate::surroundings::Surroundings;

pub(super) const END: Place = Place { file: u32::MAX, offset: u64::MAX };

/// The inner error says why this binary log is of no use.
type Found = Result<Result<Position, String>>;

/// What every step of the search needs.
pub(super) struct Search<'a> {
    pub surroundings: &'a Surroundings<'a>,
    pub series: &'a Series,
    pub system: &'a TransactionSystem,
    /// The ends of the prepared transactions that this run commits.
    committed: Vec<Place>,
    prepared: Vec<Xid>,
}

impl Surroundings<'_> {
    pub(super) fn search(
        &self,
        series: &Series,
        system: &TransactionSystem,
        ruling: &Ruling,
        known: Option<&Known>,
        pool: &BufferPool<'_>,
    ) -> Found {
        let search = Search {
            surroundings: self,
            series,
            system,
            committed: ruling
                .decisions
                .iter()
                .filter_map(|decision| Place::of(decision.position.as_ref()?))
                .collect(),
            prepared: ruling
                .decisions
                .iter()
                .filter_map(|decision| decision.transaction.xid.clone())
                .collect(),
        };
        let base = self.base;
        let is_own = self.is_own(series);
        if is_own && base.survey().reached == base.own_end && !base.is_cut() {
            match search
                .at_own_end(ruling.cut.as_ref().map(|cut| cut.0), series.binlog.last.saturating_sub(1))
            {
                Ok(None) => {}
                Ok(Some((position, false))) => return Ok(Ok(position)),
                // Only the redo log and the files can show that the data are older than those statements.
                Ok(Some((position, true))) => {
                    let closer = search.with_trail(&self.read_trail(system)?, known, Some(END), pool)?;
                    let earlier = closer.ok().filter(|closer| closer.lacks_statement);
                    let checkpoint = position.checkpoint;
                    return Ok(Ok(earlier.map_or(position, |earlier| Position { checkpoint, ..earlier })));
                }
                Err(problem) => return Ok(Err(problem.to_string())),
            }
        }
        let trail = self.read_trail(system)?;
        let own = search.own_files(&trail, known);
        search.with_trail(&trail, known, own, pool)
    }
}

impl Search<'_> {
    /// The usual case: a binary log that ends with the data, and whose last transaction they have. What comes before
    /// its last checkpoint is in the data anyway, so reading starts no earlier than at file `from` if that suffices.
    /// With the position comes whether DDL follows that transaction.
    fn at_own_end(
        &self,
        cut: Option<Place>,
        from: u32,
    ) -> Result<Option<(Position, bool)>, recover_binlog::Error> {
        let series = self.series;
        let binlog = &self.series.binlog;
        let anchor = series.last_live_place(self.system, None);
        let mut last = None;
        let mut is_plain = true;
        let mut ends_with_ddl = false;
        let earliest = anchor.map_or(binlog.first, |place| place.file);
        let first = if cut.is_some() { earliest } else { earliest.max(from) };
        let ending = binlog.walk(first, |group, gtids| {
            if cut.is_some_and(|cut| group.end > cut) {
                return false;
            }
            is_plain = Some(group.end) <= anchor
                || self.committed.contains(&group.end)
                || matches!(group.content, Content::Writes(_) | Content::Statement(_));
            ends_with_ddl |= Some(group.end) > anchor && matches!(group.content, Content::Statement(_));
            last = Some((group.end, cut.map(|_| gtids.clone())));
            is_plain
        })?;
        if let Some(checkpoint) =
            ending.checkpoint.filter(|file| is_plain && *file < first && earliest < first)
        {
            return self.at_own_end(cut, checkpoint);
        }
        let (place, gtids) = match (last, cut) {
            _ if !is_plain => return Ok(None),
            (Some((place, gtids)), _) => (place, gtids.unwrap_or(ending.gtids)),
            (None, None) => (ending.place, ending.gtids),
            (None, Some(_)) => return Ok(None),
        };
        let checkpoint = if cut.is_some() { Some(binlog.last) } else { ending.checkpoint };
        let position = Position {
            binlog: Some(series.position(place)),
            gtids: Some(gtids.to_string()),
            checkpoint,
            ..Position::default()
        };
        Ok(Some((position, ends_with_ddl && cut.is_none())))
    }

    /// A moment needs the timeline only to place `DROP DATABASE`, and reading it takes another pass over the log.
    fn timeline_for(&self, reading: &Reading) -> Result<Option<&Timeline>> {
        let base = self.surroundings.base;
        let drops_schema = reading.entries.iter().any(|entry| {
            matches!(&entry.group.content, Content::Statement(statement) if statement.dropped_schema.is_some())
        });
        if !drops_schema || !base.goes_further() {
            return Ok(None);
        }
        Ok(Some(base.timeline()?))
    }

    fn with_trail(
        &self,
        trail: &Trail,
        known: Option<&Known>,
        own: Option<Place>,
        pool: &BufferPool<'_>,
    ) -> Found {
        let Self { surroundings, series, .. } = *self;
        let base = surroundings.base;
        let binlog = &series.binlog;
        let (anchor, lacking) = match self.anchor(trail, known, own) {
            Ok(anchor) => (anchor, None),
            Err(lacking) => (Place::default(), lacking),
        };
        let is_from_before = series.is_in_copy && !base.is_backup() && own != Some(END);
        if let Some(position) = &lacking
            && (is_from_before || binlog.place_of(position).is_none_or(|place| place.file < binlog.first))
            && trail.next.as_ref().is_none_or(|next| self.place_of(next).is_none())
        {
            return Ok(Err(format!("the binary log in {} does not have it", binlog.folder.display())));
        }
        // A binary log that lacks the anchor has the base's position only by chance.
        let own = own.filter(|own| lacking.is_none() || *own == END);
        // Reading starts where the data are known to have all, and InnoDB's DDL is followed from the same moment.
        let live = |commit: &Option<Commit>| {
            commit.as_ref().and_then(|commit| Some((self.place_of(commit)?, commit.lsn)))
        };
        let of_base = live(&trail.last_of_base).or_else(|| {
            let limit = live(&trail.first_after_base).map(|(place, _)| place);
            Some((series.last_live_place(self.system, limit).filter(|_| trail.reset.is_none())?, Lsn(0)))
        });
        let exact_start = match own {
            Some(own) if own != END => Some((own, base.own_end)),
            _ if base.goes_further() => live(&trail.last_of_base),
            _ => live(&trail.first).filter(|(place, _)| *place <= anchor && trail.reset.is_none()),
        };
        let (start, since) = exact_start
            .or(of_base.filter(|(place, _)| *place <= anchor).map(|(place, _)| (place, Lsn(0))))
            .unwrap_or_default();
        let start = start.min(anchor);
        let rows = Dictionary::open(pool)?.all_tables()?;
        let effects = trail.effects.by_table(since, &rows);
        let mut innodb_tables: BTreeSet<_> =
            rows.iter().filter_map(|row| Some(logged_name(&row.name)?.0)).collect();
        innodb_tables.extend(effects.keys().cloned());
        let holds = |group: &Group| {
            self.committed.contains(&group.end)
                || matches!(group.content, Content::Transaction(xid) if trail.recovered.contains(&xid))
        };
        let certainly = own.or(of_base.map(|(place, _)| place)).unwrap_or_default();
        let is_foreign = |group: &Group| {
            writes_other_engines(group, &innodb_tables) && (group.end > certainly || group.end > anchor)
        };
        let bounds = Bounds {
            start,
            anchor,
            until: certainly,
            holds: &holds,
            is_foreign: &is_foreign,
            prepared: &self.prepared,
        };
        let reading = match read(series, &bounds) {
            Ok(reading) => reading,
            Err(problem) => return Ok(Err(problem.to_string())),
        };
        let next = trail.next.as_ref().and_then(|next| self.place_of(next));
        // Without the anchor, only the next commit or the copy itself ties this binary log to the data.
        let is_tied =
            reading.first_lacking == next && (next.is_some() || (own == Some(END) && trail.next.is_none()));
        if let Some(BinlogPosition { file, offset }) = lacking.as_ref().filter(|_| !is_tied) {
            let text = format!(
                "the data stand at or after {file}:{offset}, which the binary log in {} does not have: it was reset, or is incomplete; \
                 {GIVE_BINLOG}, as it was before any reset",
                binlog.folder.display()
            );
            return Ok(Ok(Position::doubtful(None, text, Risk::MayRepeat)));
        }
        let after_base = live(&trail.first_after_base).map(|(place, _)| place);
        let possibly = match own {
            Some(own) => own,
            None if base.goes_further() => after_base.or(reading.first_lacking).unwrap_or(END),
            None if base.stops_early() => END,
            None => reading.first_lacking.unwrap_or(END),
        };
        let opens =
            if exact_start.is_some() { Place::default() } else { reading.first_transaction.unwrap_or(END) };
        let covered = if own == Some(END) && trail.next.is_none() { END } else { trail.covered };
        let span = Span {
            reached: base.survey().reached,
            anchor: trail.last.as_ref().map_or(since, |last| last.lsn.max(since)),
            opens,
            covered,
        };
        let pairing = pair(&reading.entries, &effects, &span);
        let archive = surroundings.settings.request.log_dir.as_deref().filter(|_| base.goes_further());
        let next_lsn = trail.next.as_ref().map_or(Lsn::MAX, |next| next.lsn);
        let no_statements = Timeline::default();
        let timeline = self.timeline_for(&reading)?.unwrap_or(&no_statements);
        let moment = Moment::new(surroundings.settings.request.target, span.reached, timeline);
        let mut evidence = Evidence {
            trail,
            anchor,
            own: OwnFiles { certainly, possibly },
            goes_further: base.goes_further(),
            opens,
            has_unexplained: pairing.has_unexplained,
            innodb_tables: &innodb_tables,
            files: &Files::read(
                surroundings.base_folder(),
                archive,
                &moment,
                base.own_end,
                span.reached,
                next_lsn,
            )?,
            prepared: &self.prepared,
            holds: &holds,
        };
        let mut verdicts =
            evidence.judge(&reading.entries, &pairing.traces, reading.first_lacking.unwrap_or(END));
        if lacking.is_some() && trail.is_reset_later {
            // InnoDB's commits were placed in the binary log from before the reset, and say nothing of these.
            for verdict in verdicts.iter_mut().filter(|verdict| **verdict == Verdict::Held) {
                *verdict = Verdict::Unordered;
            }
        }
        let mut absent = None;
        if own == Some(END) && span.reached == base.own_end && !base.is_cut() {
            absent = evidence.allow_for_later_binlog(&reading.entries, &pairing.traces, &mut verdicts);
        }
        for ((entry, traces), verdict) in reading.entries.iter().zip(&pairing.traces).zip(&verdicts) {
            tracing::debug!("{} is {verdict:?}, by {traces:?}", describe(series, &entry.group));
        }
        let mut position = match choose(series, &reading, &verdicts, &evidence) {
            Ok(position) => position,
            Err(problem) => return Ok(Err(problem.to_string())),
        };
        if let Some(index) = absent {
            let text = format!(
                "the data show no sign of {}, so the binary log seems to have been copied after them; if instead \
                 that statement was undone under sql_log_bin=0, a replay repeats it and what follows",
                describe(series, &reading.entries[index].group)
            );
            position.doubt(text, Risk::MayMiss);
            position.lacks_statement = true;
        }
        let is_whole = lacking.is_none()
            && !reading.straddles_start
            && (own.is_some() || of_base.is_some() || self.system.binlog.is_none());
        if !is_whole && (own != Some(END) || base.stops_early()) {
            let text = "the binary log does not go back to the base, because it was reset or purged, so that statements which InnoDB \
                        does not see may be missed; a base from after the start of this binary log avoids that";
            position.doubt(text.to_owned(), Risk::MayMiss);
        }
        let ends_early = trail.next.is_some() || is_from_before || pairing.has_unexplained;
        if reading.first_lacking.is_none() && ends_early && (own != Some(END) || trail.next.is_some()) {
            let text = format!(
                "the binary log in {} may end before the data do; {GIVE_BINLOG}",
                binlog.folder.display()
            );
            position.doubt(text, if pairing.has_unexplained { Risk::MayRepeat } else { Risk::MayMiss });
        }
        self.check_anchor(trail, own, next, &reading, &mut position);
        Ok(Ok(position))
    }
}
