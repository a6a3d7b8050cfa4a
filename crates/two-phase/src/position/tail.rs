//! A binary log that has lost its tail: by a power loss without `sync_binlog=1`, or in a copy that was not atomic.
//!
//! InnoDB then has positions past its end. But so it has after `RESET MASTER`, until each rollback segment has
//! been used again.

use recover_binlog::Place;
use recover_format::page::BinlogPosition;
use recover_trx::TransactionSystem;

use super::outcome::{Doubt, Position, Risk};
use super::trail::last_logged_position;
use crate::error::Result;
use crate::ruling::Ruling;
use crate::series::Series;
use crate::surroundings::Surroundings;

impl Surroundings<'_> {
    /// For a result that stands at the end of the directory's own redo log.
    pub(super) fn check_tail(
        &self,
        series: &Series,
        system: &TransactionSystem,
        ruling: &Ruling,
        position: &mut Position,
    ) -> Result<()> {
        let binlog = &series.binlog;
        let reported = position.binlog.as_ref().and_then(Place::of);
        let is_past_end = |noted: &BinlogPosition| {
            binlog.place_of(noted).is_some_and(|place| place.file >= binlog.last && Some(place) > reported)
                && binlog.xid_at(noted).is_none()
        };
        let past_end: Vec<_> = system
            .positions
            .iter()
            .filter_map(|segment| Some((segment.position.as_ref()?, segment.highest_id)))
            .filter(|(noted, _)| is_past_end(noted))
            .collect();
        if past_end.is_empty() || (self.is_own(series) && !binlog.is_in_use()) {
            return Ok(());
        }
        // A prepared transaction can end where one did before a reset.
        let is_decided = |place: &Place| {
            ruling
                .decisions
                .iter()
                .any(|decision| decision.position.as_ref().and_then(Place::of) == Some(*place))
        };
        let live = series.last_live_place(system, None).filter(|place| !is_decided(place));
        let latest = last_logged_position(self.base, system)?;
        let lost = match &latest {
            Some(latest) if is_past_end(latest) => Some(latest),
            Some(_) => None,
            // Only the order in which the segments were used tells what came last.
            None => {
                let of_live = system.positions.iter().find(|segment| {
                    live.is_some()
                        && segment.position.as_ref().and_then(|noted| binlog.place_of(noted)) == live
                });
                let later =
                    past_end.iter().filter(|(_, id)| of_live.is_none_or(|live| *id > live.highest_id));
                later.map(|(noted, _)| *noted).max()
            }
        };
        let Some(lost) = lost else { return Ok(()) };
        let (path, BinlogPosition { file, offset }) = (binlog.path(binlog.last), lost);
        // A reset after InnoDB's last commit would have left no committed transaction in the log.
        let has_transactions = live.is_some() || reported.is_none();
        if latest.is_some() && has_transactions && self.is_own(series) {
            position.warning = Some(format!(
                "the data hold commits up to {file}:{offset}, but {} ends before that; a server will give their GTIDs to \
                 other transactions, so compare its replicas with these data or build them anew",
                path.display()
            ));
            let text = "the binary log ends early, so this is the position of InnoDB's last transaction, which DDL and writes to \
                        other engines do not move; it holds only in a whole copy of the binary log, which --binlog-dir can name";
            (position.binlog, position.gtids) = (Some(lost.clone()), None);
            position.doubt = Some(Doubt { text: text.to_owned(), risk: Risk::MayRepeat });
        } else if live.is_some() || Place::of(lost).is_some_and(|place| place.file == binlog.last) {
            let text = format!(
                "InnoDB has noted a commit at {file}:{offset}, past the end of {}. Unless the binary log was reset after \
                 that commit, it ends early, and a replay from a whole copy must start no earlier than there",
                path.display()
            );
            position.doubt(text, Risk::MayRepeat);
        }
        Ok(())
    }
}
