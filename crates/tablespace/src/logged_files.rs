//! Carrying out the log's file records, and finding the file of each tablespace that it changes.
//!
//! A record is durable before its operation happens, so the directory may show any prefix of them. A
//! file is therefore recognised by the id in it, under any name that the log ever gave that id.

use std::collections::BTreeMap;
use std::path::PathBuf;

use recover_format::{Lsn, SpaceId};
use recover_log::{FileEvent, FileOperation, Survey};

use crate::directory::{Directory, Identity, identify};
use crate::overlay::Content;
use crate::table_name::TablePath;
use crate::{Problem, Result};

/// What the log says of one tablespace, up to some LSN.
#[derive(Default)]
struct History {
    /// The last is the current one.
    names: Vec<TablePath>,
    first_named: Option<Lsn>,
    last_named: Lsn,
    is_deleted: bool,
}

fn histories<'a>(events: impl Iterator<Item = &'a FileEvent>) -> Result<BTreeMap<SpaceId, History>> {
    let mut histories = BTreeMap::<SpaceId, History>::new();
    for event in events {
        let history = histories.entry(event.space).or_default();
        let path = TablePath::parse(&event.path)?;
        if !history.names.contains(&path) {
            history.names.push(path);
        }
        history.first_named.get_or_insert(event.lsn);
        history.last_named = event.lsn;
        match &event.operation {
            FileOperation::Rename { to } => history.names.push(TablePath::parse(to)?),
            FileOperation::Delete => history.is_deleted = true,
            FileOperation::Create | FileOperation::Modify => {}
        }
    }
    Ok(histories)
}

/// What became of a tablespace that the log names.
pub(crate) enum Fate {
    /// Its file is at its home in the directory, or will be made there.
    Present,
    Deleted,
    Missing(TablePath),
}

impl Directory {
    /// Renames, deletes and creates as the log does up to where the survey reached.
    /// `has_spare_header` says whether the doublewrite buffer holds page 0 of a tablespace.
    pub(crate) fn follow_log(
        &mut self,
        survey: &Survey,
        has_spare_header: impl Fn(SpaceId) -> bool,
    ) -> Result<Vec<(SpaceId, Fate)>> {
        let events = survey.files.iter().filter(|event| event.lsn <= survey.reached);
        let mut histories: Vec<_> = histories(events)?.into_iter().collect();
        // Of several that could own a file without a header, the one named last does.
        histories.sort_by_key(|(_, history)| std::cmp::Reverse(history.last_named));
        let mut fates = Vec::new();
        let mut placements = Vec::new();
        for (space, History { names, is_deleted, .. }) in histories {
            let Some(last_name) = names.last().cloned() else { continue };
            let is_rebuilt = survey.resets.get(&space.first_page()).is_some_and(|reset| !reset.is_free);
            // An earlier log or an increment may have placed the file.
            let mut name = self.tables.remove(&space).map_or_else(
                || self.find_space(space, &names).map(|name| name.cloned()),
                |table| Ok(Some(table)),
            )?;
            if name.is_none() && (is_rebuilt || has_spare_header(space)) {
                name = self.find_headerless(&names)?.cloned();
            }
            let content = name.and_then(|name| self.take(&name));
            if !is_deleted && self.skips(&last_name.name) {
                self.put_aside(&last_name, content);
                fates.push((space, Fate::Deleted));
                continue;
            }
            let fate = match content.or_else(|| is_rebuilt.then(|| Content::Bytes(Vec::new()))) {
                _ if is_deleted => Fate::Deleted,
                Some(content) => {
                    placements.push((space, last_name, content));
                    Fate::Present
                }
                None => Fate::Missing(last_name),
            };
            fates.push((space, fate));
        }
        // Only now, because files may have swapped names.
        placements.into_iter().try_for_each(|(space, name, content)| self.place(space, name, content))?;
        Ok(fates)
    }

    fn find_headerless<'a>(&mut self, names: &'a [TablePath]) -> Result<Option<&'a TablePath>> {
        for name in names.iter().rev() {
            if self.find(name).map(|source| identify(&source)).transpose()? == Some(Identity::Unknown) {
                return Ok(Some(name));
            }
        }
        Ok(None)
    }

    /// The last of the log's file operations that the directory already shows, with the file's name.
    pub(crate) fn last_operation_done(&mut self, events: &[FileEvent]) -> Result<Option<(Lsn, PathBuf)>> {
        let mut histories = histories(events.iter())?;
        histories.retain(|_, history| {
            !history.names.iter().any(|path| self.skip_rule.as_ref().is_some_and(|rule| rule(&path.name)))
        });
        let creation = |space| {
            events.iter().find(|event| event.space == space && event.operation == FileOperation::Create)
        };
        let mut last: Option<(Lsn, PathBuf)> = None;
        for (space, history) in &histories {
            let created = creation(*space).map(|event| event.lsn);
            let events = events.iter().filter(|event| event.space == *space);
            let found = match self.find_space(*space, &history.names) {
                Ok(None) if created.is_some() => self.find_unclaimed(history, &histories)?,
                Err(error) if matches!(*error.0, Problem::Ambiguous { .. }) => continue,
                other => other?,
            };
            let done = match found {
                // The earliest moment at which the file had the name that it has.
                Some(name) if Some(name) == history.names.first() => created,
                Some(name) => events.into_iter().find_map(|event| match &event.operation {
                    FileOperation::Rename { to } if TablePath::parse(to).is_ok_and(|to| to == *name) => {
                        Some(event.lsn)
                    }
                    _ => None,
                }),
                // A file that the log creates can be made again from it.
                None => (history.is_deleted && created.is_none()).then_some(history.last_named),
            };
            let name = found.or(history.names.last()).map(|name| self.home(name));
            last = last.max(done.zip(name));
        }
        Ok(last)
    }

    /// A file without a header under a name of this history, unless an earlier one may have made it.
    fn find_unclaimed<'a>(
        &mut self,
        history: &'a History,
        all: &BTreeMap<SpaceId, History>,
    ) -> Result<Option<&'a TablePath>> {
        let name = self.find_headerless(&history.names)?;
        let is_shared = |name: &TablePath| {
            all.values().any(|other| other.first_named < history.first_named && other.names.contains(name))
        };
        Ok(name.filter(|name| !is_shared(name)))
    }
}
