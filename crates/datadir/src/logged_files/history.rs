//! The file records, gathered by tablespace.

use std::collections::BTreeMap;

use recover_format::{Lsn, SpaceId};
use recover_log::{FileEvent, FileOperation};
use recover_tablespace::Result;

use crate::directory::Directory;
use crate::table_path::TablePath;

/// A name that a rename gave a file.
pub(super) struct Renamed {
    pub to: TablePath,
    pub lsn: Lsn,
}

/// What the log says of one tablespace, up to some LSN.
#[derive(Default)]
pub(super) struct History {
    /// The last is the current one.
    pub names: Vec<TablePath>,
    pub renames: Vec<Renamed>,
    /// How many of the names it had got when the directory was copied.
    pub names_in_copy: usize,
    pub first_named: Option<Lsn>,
    pub last_named: Lsn,
    pub created: Option<Lsn>,
    pub deleted: Option<Lsn>,
}

impl History {
    /// Whether the file was created after the directory was copied.
    pub(super) fn is_younger_than(&self, directory: &Directory) -> bool {
        self.created.is_some_and(|lsn| lsn > directory.provenance.end)
    }

    /// Whether a partial backup was told not to copy this table.
    pub(super) fn is_left_out_of(&self, directory: &Directory) -> bool {
        if self.is_younger_than(directory) {
            return false;
        }
        let last_rename = self.renames.iter().rfind(|rename| rename.lsn <= directory.provenance.end);
        let in_copy = last_rename.map(|rename| &rename.to).or(self.names.first());
        in_copy.is_some_and(|path| !path.name.is_intermediate() && directory.is_excluded(&path.name))
    }
}

/// `events` are in the order of the log.
pub(super) fn gather_histories<'a>(
    directory: &Directory,
    events: impl IntoIterator<Item = &'a FileEvent>,
) -> Result<BTreeMap<SpaceId, History>> {
    let mut histories = BTreeMap::<SpaceId, History>::new();
    for event in events {
        let history = histories.entry(event.space).or_default();
        let path = directory.resolve(&event.path)?;
        if !history.names.contains(&path) {
            history.names.push(path);
        }
        history.first_named.get_or_insert(event.lsn);
        history.last_named = event.lsn;
        match &event.operation {
            FileOperation::Rename { to } => {
                let to = directory.resolve(to)?;
                history.names.push(to.clone());
                history.renames.push(Renamed { to, lsn: event.lsn });
            }
            FileOperation::Delete => history.deleted = Some(event.lsn),
            FileOperation::Create => history.created = Some(event.lsn),
            FileOperation::Modify => {}
        }
        history.names_in_copy = if event.lsn <= directory.provenance.end {
            history.names.len()
        } else {
            history.names_in_copy.max(1)
        };
    }
    Ok(histories)
}
