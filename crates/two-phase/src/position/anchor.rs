//! Placing InnoDB's commits, and the directory's own files, in a binary log that may be another than they name.

use std::collections::BTreeSet;

use recover_binlog::Place;
use recover_format::SpaceId;
use recover_format::page::BinlogPosition;

use super::outcome::{Known, Position, Risk};
use super::reading::Reading;
use super::search::{END, Search};
use super::trail::{Commit, Trail};
use crate::series::{Series, positions};

impl Search<'_> {
    /// Where a commit is in this binary log, if it is.
    pub(super) fn place_of(&self, commit: &Commit) -> Option<Place> {
        let xid = self.series.binlog.xid_at(&commit.position)?;
        self.series
            .binlog
            .place_of(&commit.position)
            .filter(|_| commit.xid.is_none_or(|wanted| wanted == xid))
    }

    /// Whether a position from before the redo log can be one in this binary log.
    fn place_of_base(&self, position: &BinlogPosition, trail: &Trail) -> Option<Place> {
        let place = self.series.binlog.place_of(position)?;
        let length = self.series.binlog.path(place.file).metadata().ok()?.len();
        let is_reset = trail.reset.as_ref().is_some_and(|reset| reset.lsn > self.surroundings.base.own_end)
            || trail.first_after_base.as_ref().is_some_and(|first| Place::of(&first.position) <= Some(place));
        // A binary log that was begun anew may be long enough, but lacks the base's last transaction.
        let lacks_last = trail.last_of_base.as_ref().is_some_and(|last| {
            let noted = self.series.binlog.place_of(&last.position);
            noted.is_some_and(|noted| noted.file >= self.series.binlog.first && noted <= place)
                && self.place_of(last).is_none()
        });
        let is_confirmed =
            trail.first_after_base.as_ref().is_some_and(|first| self.place_of(first).is_some());
        if place.offset > length || is_reset || (lacks_last && !is_confirmed) {
            return None;
        }
        Some(place)
    }

    /// Exactly where the directory's own files stand in this binary log, if that is known.
    pub(super) fn own_files(&self, trail: &Trail, known: Option<&Known>) -> Option<Place> {
        let Self { surroundings, series, .. } = self;
        if let Some(known) = known {
            return self.place_of_base(&known.binlog, trail);
        }
        if !surroundings.base.goes_further() && surroundings.is_own(series) {
            return Some(END);
        }
        let own = Series::find(None, surroundings.settings, self.system)
            .ok()
            .filter(|own| surroundings.is_own(own))?;
        let is_later =
            trail.first_after_base.as_ref().is_some_and(|first| own.binlog.xid_at(&first.position).is_some());
        let ending = own.binlog.walk(own.binlog.last, |_, _| true).ok().filter(|_| !is_later)?;
        // The copy's binary log has lost its tail if the one at hand has a later commit of the base.
        if trail.last_of_base.as_ref().and_then(|last| self.place_of(last)) > Some(ending.place) {
            return None;
        }
        self.place_of_base(&own.position(ending.place), trail)
    }

    /// The anchor, or else the position that this binary log lacks. Both are `None` before the first commit.
    pub(super) fn anchor(
        &self,
        trail: &Trail,
        known: Option<&Known>,
        own: Option<Place>,
    ) -> Result<Place, Option<BinlogPosition>> {
        let base = self.surroundings.base;
        let own = own.filter(|own| *own != END && base.survey().reached >= base.own_end);
        match (&trail.last, known) {
            (Some(last), _) if last.lsn > base.own_end || (own.is_none() && known.is_none()) => {
                self.place_of(last).ok_or_else(|| Some(last.position.clone()))
            }
            (_, Some(known)) => own.ok_or_else(|| Some(known.binlog.clone())),
            (_, None) => {
                let limit = trail.next.as_ref().and_then(|next| Place::of(&next.position));
                own.or_else(|| self.series.last_live_place(self.system, limit))
                    .ok_or_else(|| self.system.binlog.clone())
            }
        }
    }

    /// Doubts whether the first transaction after the position is really one that the data lack.
    pub(super) fn check_anchor(
        &self,
        trail: &Trail,
        own: Option<Place>,
        next: Option<Place>,
        reading: &Reading,
        position: &mut Position,
    ) {
        let Some(lacking) = reading.first_lacking else { return };
        let is_noted = trail.last.is_some() || own.is_some_and(|own| own != END);
        // A server's crash recovery commits without noting positions, and starts a new file.
        let processes = &reading.ending.processes;
        let later = processes.partition_point(|process| process.first_file <= lacking.file);
        let is_before_restart =
            later < processes.len() && processes[..later].last().is_some_and(|process| !process.is_closed);
        let is_sure = match &trail.next {
            Some(_) => next == Some(lacking),
            None if is_noted => !is_before_restart || self.surroundings.base.goes_further(),
            None => {
                let binlog = &self.series.binlog;
                let is_dead = |position: &BinlogPosition| {
                    binlog.place_of(position).is_some_and(|place| place.file >= binlog.first)
                        && binlog.xid_at(position).is_none()
                };
                !positions(self.system).any(is_dead) && !is_before_restart && !self.has_truncated_undo()
            }
        };
        if !is_sure {
            let text = format!(
                "InnoDB has no note of whether it holds the transaction that ends at {}; compare that with the data",
                self.series.show(lacking)
            );
            position.doubt(text, Risk::MayRepeat);
        }
    }

    /// Truncating an undo tablespace builds its rollback segments anew, with an id and without their positions.
    fn has_truncated_undo(&self) -> bool {
        let segments = &self.system.positions;
        let spaces: BTreeSet<_> = segments
            .iter()
            .map(|known| known.segment.space)
            .filter(|space| *space != SpaceId::SYSTEM)
            .collect();
        spaces.into_iter().any(|space| {
            let mut of_space = segments.iter().filter(|known| known.segment.space == space);
            of_space.all(|known| known.position.is_none() && known.highest_id.0 != 0)
        })
    }
}
