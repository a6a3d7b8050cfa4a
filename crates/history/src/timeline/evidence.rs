//! What an archive knows of where one statement ends and the next begins.

use std::collections::BTreeMap;

use recover_archive::definitions::Versions;
use recover_archive::statements::{Step, Witnessed};
use recover_archive::times::Times;
use recover_format::{Lsn, TableId};
use recover_schema::decode_name;

use super::commit::Commit;
use super::statement::Statement;

/// In milliseconds. Between two commits a statement does nothing slower than deleting a file.
pub(super) const LONGEST_PAUSE: i64 = 10_000;
/// Statements that follow each other faster than this can overwrite each other's traces.
const SHORTEST_WITNESSED_PAUSE: i64 = 500;

pub(super) struct Evidence<'a> {
    pub witnessed: Vec<Witnessed>,
    pub times: Times,
    pub versions: Option<&'a Versions>,
    pub first_uses: &'a BTreeMap<TableId, Lsn>,
    /// Whether the server may be 10.5, of whose statements the archiver can make no notes.
    pub has_blocks: bool,
}

impl Evidence<'_> {
    /// The milliseconds from the end of one statement to the start of `next`, if the archive knows.
    pub(super) fn pause(&self, previous: &Statement, next: &Commit) -> Option<i64> {
        let time = |lsn| Some(self.times.time_of(lsn)?.as_millisecond());
        Some(time(next.first_lsn? + 1)? - time(previous.end())?)
    }

    /// Whether only the clock can tell one statement from the next.
    pub(super) fn is_blind(&self) -> bool {
        self.has_blocks && self.witnessed.is_empty()
    }

    /// Whether the log from `later` on may have been written right after that up to `earlier`.
    pub(super) fn is_close(&self, earlier: Lsn, later: Lsn) -> bool {
        let time = |lsn| Some(self.times.time_of(lsn)?.as_millisecond());
        match (time(earlier), time(later + 1)) {
            (Some(earlier), Some(later)) => later - earlier < SHORTEST_WITNESSED_PAUSE,
            _ => true,
        }
    }

    /// Whether anything shows that `previous` was over before `next` began.
    pub(super) fn separates(&self, previous: &Statement, next: &Commit) -> bool {
        let end = previous.end();
        let tables = previous.whole_tables();
        let is_about_it = |step: &Step| tables.iter().any(|table| decode_name(table) == step.table());
        let from = self.witnessed.partition_point(|witnessed| witnessed.seen < end);
        let mut ended = self.witnessed[from..].iter().take_while(|witnessed| witnessed.seen < next.lsn.end);
        let mut ids = previous.commits.iter().flat_map(Commit::tables);
        let is_used_since =
            |id| self.first_uses.get(&id).is_some_and(|lsn| (end..next.lsn.start).contains(lsn));
        let longest_pause = if self.is_blind() { SHORTEST_WITNESSED_PAUSE } else { LONGEST_PAUSE };
        ended.any(|witnessed| witnessed.steps.iter().any(is_about_it))
            || next.last_use.is_some_and(|lsn| lsn > end)
            || ids.any(is_used_since)
            || self.pause(previous, next).is_some_and(|pause| pause > longest_pause)
    }
}
