//! Choosing, among the binary logs that lie around, the one that the server was writing.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use recover_binlog::{Binlog, Place, series_of};
use recover_config::Settings;
use recover_format::page::BinlogPosition;
use recover_trx::TransactionSystem;

pub(crate) struct Series {
    pub binlog: Binlog,
    pub index: PathBuf,
    /// It was copied with the data, and so is as old as they are. Any other may have gone on.
    pub is_in_copy: bool,
    /// The other binary logs in its folder.
    pub neighbours: Vec<Binlog>,
    /// The folder as InnoDB's positions name it.
    prefix: String,
}

/// The position in the rollback segment that was used last. DDL uses segments without moving their positions,
/// so this is no more than a hint.
pub(crate) fn recent_position(system: &TransactionSystem) -> Option<&BinlogPosition> {
    let used = system.positions.iter().filter(|segment| segment.position.is_some());
    used.max_by_key(|segment| segment.highest_id)?.position.as_ref()
}

pub(crate) fn positions(system: &TransactionSystem) -> impl Iterator<Item = &BinlogPosition> {
    system.positions.iter().filter_map(|segment| segment.position.as_ref())
}

/// `name` in the folder that InnoDB's positions have for its binary log.
pub(crate) fn prefix_for(base: &str, system: &TransactionSystem) -> String {
    let mut names = recent_position(system).into_iter().chain(positions(system)).map(series_of);
    let prefix = names.find_map(|name| name.strip_suffix(base).filter(|folder| folder.ends_with('/')));
    prefix.unwrap_or("./").to_owned()
}

impl Series {
    /// The error says why there is none.
    pub(crate) fn find(
        given: Option<&Path>,
        settings: &Settings,
        system: &TransactionSystem,
    ) -> Result<Self, String> {
        let wanted = &settings.binlog;
        let datadir = &settings.locations.datadir;
        if wanted.is_on == Some(false) && given.is_none() {
            return Err("the option file switches the binary log off".to_owned());
        }
        let list = |folder: &Path| {
            let mut logs = Binlog::all_in(folder).map_err(|error| error.to_string())?;
            let is_named = |log: &Binlog| wanted.base.as_ref().is_none_or(|base| *base == log.base);
            let neighbours = logs.clone();
            logs.retain(is_named);
            Ok::<_, String>((logs, neighbours))
        };
        let folder = match given {
            Some(folder) => folder.canonicalize().unwrap_or_else(|_| folder.to_owned()),
            None if list(&wanted.folder).is_ok_and(|(logs, _)| !logs.is_empty()) => wanted.folder.clone(),
            // A person may have gathered the files.
            None => datadir.clone(),
        };
        let (mut logs, mut neighbours) = list(&folder)?;
        let is_recent =
            |log: &Binlog| recent_position(system).is_some_and(|last| log.place_of(last).is_some());
        // One that ended in a crash stays marked as in use after the server has gone on under another name.
        let newest = logs.iter().filter(|log| log.is_in_use()).filter_map(|log| log.begun(log.last)).max();
        let is_newest = |log: &Binlog| newest.is_some() && log.begun(log.last) == newest;
        for is_preferred in [&Binlog::is_in_use as &dyn Fn(&Binlog) -> bool, &is_newest, &is_recent] {
            if logs.len() > 1 && logs.iter().any(is_preferred) {
                logs.retain(is_preferred);
            }
        }
        if logs.len() > 1 {
            let names: Vec<_> = logs.iter().map(|log| log.base.as_str()).collect();
            return Err(format!(
                "{} holds several binary logs ({}), and no --defaults-file with log_bin says which is meant",
                folder.display(),
                names.join(", ")
            ));
        }
        let Some(mut binlog) = logs.pop() else {
            let name = wanted.base.as_ref().map_or(String::new(), |base| format!(" named {base}"));
            return Err(format!(
                "there is no binary log{name} in {}",
                given.unwrap_or(&wanted.folder).display()
            ));
        };
        neighbours.retain(|log| log.base != binlog.base);
        let is_in_copy = folder == *datadir || (folder == wanted.folder && folder.starts_with(datadir));
        let index =
            wanted.index.clone().filter(|index| index.starts_with(datadir) == is_in_copy && given.is_none());
        if let Some(index) = &index {
            binlog.follow_index(index);
        }
        let index = index.unwrap_or_else(|| folder.join(format!("{}.index", binlog.base)));
        Ok(Self { prefix: prefix_for(&binlog.base, system), binlog, index, is_in_copy, neighbours })
    }

    /// Whether this has other contents under the name of a file in `own`, as after `RESET MASTER`.
    pub(crate) fn replaces(&self, own: &Self, system: &TransactionSystem) -> bool {
        let ours = &self.binlog;
        let theirs = &own.binlog;
        let times = ours.begun(theirs.last).zip(theirs.begun(theirs.last));
        let differs =
            |position| ours.xid_at(position).zip(theirs.xid_at(position)).is_some_and(|(a, b)| a != b);
        ours.base == theirs.base && (times.is_some_and(|(a, b)| a != b) || positions(system).any(differs))
    }

    /// Whether this was begun anew after the server stood at `position` and `gtids`, which it did by the time `noted`.
    pub(crate) fn has_replaced(
        &self,
        position: &BinlogPosition,
        gtids: &str,
        noted: Option<SystemTime>,
    ) -> bool {
        let binlog = &self.binlog;
        let Some(place) = binlog.place_of(position) else { return false };
        // A file that is purged or not yet there has no other contents, but one before it may.
        let file = place.file.min(binlog.last);
        let begun =
            binlog.begun(file).map(|seconds| SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.into()));
        if begun.zip(noted).is_some_and(|(begun, noted)| begun > noted) {
            return true;
        }
        let mut differs = false;
        let as_set = |list: &str| list.split(',').map(str::to_owned).collect::<BTreeSet<_>>();
        // What cannot be read is no sign of a reset.
        let _ = binlog.walk(place.file, |group, found| {
            let has_other_gtids = group.end == place && as_set(&found.to_string()) != as_set(gtids);
            differs = has_other_gtids || (group.start < place && place < group.end);
            group.end < place
        });
        differs && !gtids.is_empty()
    }

    pub(crate) fn position(&self, place: Place) -> BinlogPosition {
        BinlogPosition {
            file: format!("{}{}", self.prefix, self.binlog.name(place.file)),
            offset: place.offset,
        }
    }

    /// For messages.
    pub(crate) fn show(&self, place: Place) -> String {
        format!("{}:{}", self.binlog.name(place.file), place.offset)
    }

    /// The last of InnoDB's positions before `limit` at which a transaction does end. The others are from before a
    /// `RESET MASTER`, or from another binary log.
    pub(crate) fn last_live_place(&self, system: &TransactionSystem, limit: Option<Place>) -> Option<Place> {
        let mut known: Vec<_> = positions(system)
            .filter_map(|position| Some((self.binlog.place_of(position)?, position)))
            .collect();
        known.retain(|(place, _)| limit.is_none_or(|limit| *place < limit));
        known.sort();
        known
            .into_iter()
            .rev()
            .find(|(_, position)| self.binlog.xid_at(position).is_some())
            .map(|(place, _)| place)
    }
}
