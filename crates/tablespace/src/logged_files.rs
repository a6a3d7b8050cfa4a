//! Carrying out the log's file records, and finding the file of each tablespace that it changes.
//!
//! A record is durable before its operation happens, so the directory may show any prefix of them. A
//! file is therefore recognised by the id in it, under any name that the log ever gave that id.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use recover_format::page::PageHeader;
use recover_format::{Lsn, SpaceId};
use recover_log::{FileEvent, FileOperation, Survey};

use crate::directory::{Directory, Identity, identify};
use crate::overlay::Content;
use crate::source::SourceFile;
use crate::table_path::TablePath;
use crate::{Problem, Result};

/// What the log says of one tablespace, up to some LSN.
#[derive(Default)]
struct History {
    /// The last is the current one.
    names: Vec<TablePath>,
    /// For each of those that a rename gave it, when that was.
    renames: Vec<(TablePath, Lsn)>,
    /// How many of the names it had got when the directory was copied.
    names_in_copy: usize,
    first_named: Option<Lsn>,
    last_named: Lsn,
    created: Option<Lsn>,
    deleted: Option<Lsn>,
}

/// What became of a tablespace that the log names.
pub(crate) enum Fate {
    /// Its file is at its home in the directory, or will be made there.
    Present,
    /// Its changes do not count.
    Void,
    Missing(TablePath),
}

impl Directory {
    fn histories<'a>(
        &self,
        events: impl Iterator<Item = &'a FileEvent>,
    ) -> Result<BTreeMap<SpaceId, History>> {
        let mut histories = BTreeMap::<SpaceId, History>::new();
        for event in events {
            let history = histories.entry(event.space).or_default();
            let path = self.resolve(&event.path)?;
            if !history.names.contains(&path) {
                history.names.push(path);
            }
            history.first_named.get_or_insert(event.lsn);
            history.last_named = event.lsn;
            match &event.operation {
                FileOperation::Rename { to } => {
                    let path = self.resolve(to)?;
                    history.renames.push((path.clone(), event.lsn));
                    history.names.push(path);
                }
                FileOperation::Delete => history.deleted = Some(event.lsn),
                FileOperation::Create => history.created = Some(event.lsn),
                FileOperation::Modify => {}
            }
            history.names_in_copy = if event.lsn <= self.provenance.end {
                history.names.len()
            } else {
                history.names_in_copy.max(1)
            };
        }
        Ok(histories)
    }

    /// Renames, deletes and creates as the log does up to where the survey reached.
    /// `has_spare_header` says whether the doublewrite buffer holds page 0 of a tablespace.
    pub(crate) fn follow_log(
        &mut self,
        survey: &Survey,
        has_spare_header: impl Fn(SpaceId) -> bool,
    ) -> Result<Vec<(SpaceId, Fate)>> {
        let events = survey.files.iter().filter(|event| event.lsn <= survey.reached);
        let mut histories: Vec<_> = self.histories(events)?.into_iter().collect();
        // Of several that could own a file without a header, the one named last does.
        histories.sort_by_key(|(_, history)| std::cmp::Reverse(history.last_named));
        let mut files = self.find_files(&histories)?;
        let (mut fates, mut placements) = (Vec::new(), Vec::new());
        for (space, history) in histories {
            let Some(mut last_name) = history.names.last().cloned() else { continue };
            let start = self.imports.start_of(space);
            let is_deleted =
                history.deleted.is_some_and(|lsn| lsn > start) || self.imports.absent.contains(&space);
            let first_page = survey.resets.get(&space.first_page());
            let mut is_rebuilt = first_page.is_some_and(|reset| !reset.is_free && reset.lsn > start);
            let mut found = files.remove(&space);
            self.tables.remove(&space);
            if is_deleted && self.imports.awaited.contains(&space) {
                fates.push((space, Fate::Void));
                continue;
            }
            // A file can be created and deleted again without page 0 ever being written.
            let may_lack_header =
                is_rebuilt || has_spare_header(space) || (is_deleted && history.created.is_some());
            if found.is_none() && !self.is_younger(&history) && may_lack_header {
                found = self.find_headerless(&history.names[..history.names_in_copy])?;
            }
            if let Some(found) = found.as_ref().filter(|_| history.renames.is_empty()) {
                // Somebody may have moved it, and told the server so with a link.
                last_name = found.clone();
            }
            let content = found.and_then(|found| self.take(&found));
            if content.is_some() || is_deleted {
                history.names.iter().for_each(|name| self.unlink(name));
            }
            is_rebuilt &= !self.is_left_out(&history);
            let fate = if is_deleted {
                Fate::Void
            } else if self.skips(&last_name.name) {
                self.put_aside(&last_name, content);
                Fate::Void
            } else if content.is_some() || is_rebuilt {
                placements.push((space, last_name, content.unwrap_or(Content::Bytes(Vec::new()))));
                Fate::Present
            } else if self.provenance.is_backup
                && history.names.iter().any(|path| path.name.is_intermediate())
            {
                Fate::Void
            } else {
                Fate::Missing(last_name)
            };
            fates.push((space, fate));
        }
        // Only now, because files may have swapped names.
        placements.into_iter().try_for_each(|(space, name, content)| self.place(space, name, content))?;
        Ok(fates)
    }

    pub(crate) fn has_deleted_file(&self, survey: &Survey) -> Result<bool> {
        let mut histories: Vec<_> = self.histories(survey.files.iter())?.into_iter().collect();
        histories.retain(|(_, history)| history.deleted.is_some());
        Ok(!self.find_files(&histories)?.is_empty())
    }

    /// Whether the file was created after the directory was copied.
    fn is_younger(&self, history: &History) -> bool {
        history.created.is_some_and(|lsn| lsn > self.provenance.end)
    }

    /// Whether a partial backup was told not to copy this table.
    fn is_left_out(&self, history: &History) -> bool {
        if self.is_younger(history) {
            return false;
        }
        let renamed = history.renames.iter().rfind(|(_, lsn)| *lsn <= self.provenance.end);
        let name = renamed.map(|(path, _)| path).or(history.names.first()).map(|path| &path.name);
        name.is_some_and(|name| !name.is_intermediate() && self.is_excluded(name))
    }

    /// Whether this is a file of the copy, or one that a link in the copy leads to.
    fn is_within_reach(&self, table: &TablePath) -> bool {
        table.remote.is_none()
            || self.locations.contains(&self.home(table))
            || self.find(table).is_some_and(|source| source != self.home(table))
            || !self.links_to(table).is_empty()
    }

    /// The file that has the id of each tablespace, if any has.
    fn find_files(&self, histories: &[(SpaceId, History)]) -> Result<BTreeMap<SpaceId, TablePath>> {
        let (mut found, mut remote) = (BTreeMap::new(), BTreeMap::new());
        for (space, history) in histories.iter().filter(|(_, history)| !self.is_younger(history)) {
            // An earlier log or an increment may have placed the file.
            if let Some(table) = self.tables.get(space) {
                found.insert(*space, table.clone());
                continue;
            }
            let linked = history.names.iter().map(|path| self.path_of(&path.name));
            let mut names: Vec<_> = history.names.iter().cloned().chain(linked).collect();
            names.retain(|name| self.is_within_reach(name));
            if let Some(name) = self.find_space(*space, &names)? {
                found.insert(*space, name.clone());
            } else if history.names.iter().any(|name| name.remote.is_some()) {
                remote.insert(*space, &history.names);
            }
        }
        // A gathered file has the name of its table, which the log does not tell.
        found.extend(self.find_by_id(&remote.keys().copied().collect::<BTreeSet<_>>())?);
        for (space, names) in remote {
            if !found.contains_key(&space)
                && !self.provenance.is_backup
                && let Some(name) = self.find_space(space, names)?
            {
                found.insert(space, name.clone());
            }
        }
        Ok(found)
    }

    fn find_headerless(&self, names: &[TablePath]) -> Result<Option<TablePath>> {
        for name in names.iter().rev() {
            let mut places = vec![TablePath::local(name.name.clone())];
            if self.is_within_reach(name) || !self.provenance.is_backup {
                places.push(name.clone());
            }
            for place in places {
                if self.find(&place).map(|source| identify(&source)).transpose()? == Some(Identity::Unknown) {
                    return Ok(Some(place));
                }
            }
        }
        Ok(None)
    }

    /// The last of the log's file operations that the directory already shows, with the file's name.
    pub(crate) fn last_operation_done(&self, events: &[FileEvent]) -> Result<Option<(Lsn, PathBuf)>> {
        let mut histories = self.histories(events.iter())?;
        histories.retain(|_, history| {
            !history.names.iter().any(|path| self.skip_rule.as_ref().is_some_and(|rule| rule(&path.name)))
        });
        let mut last: Option<(Lsn, PathBuf)> = None;
        for (space, history) in &histories {
            let found = match self.find_space(*space, &history.names) {
                Ok(None) if history.created.is_some() => self.find_unclaimed(history, &histories)?,
                Err(error) if matches!(*error.0, Problem::Ambiguous { .. }) => continue,
                other => other?.cloned(),
            };
            let source = found.as_ref().and_then(|name| self.find(name));
            let done = match (&found, source) {
                (_, Some(source)) if history.deleted.is_some() && is_brought_for_import(&source)? => {
                    history.deleted
                }
                // The earliest moment at which the file had the name that it has.
                (Some(name), _) if Some(name) == history.names.first() => history.created,
                (Some(name), _) => history.renames.iter().find(|(to, _)| to == name).map(|(_, lsn)| *lsn),
                // A file that the log creates can be made again from it.
                (None, _) => history.deleted.filter(|_| history.created.is_none()),
            };
            let name = found.as_ref().or(history.names.last()).map(|name| self.home(name));
            last = last.max(done.zip(name));
        }
        Ok(last)
    }

    /// A file without a header under a name of this history, unless an earlier one may have made it.
    fn find_unclaimed(
        &self,
        history: &History,
        all: &BTreeMap<SpaceId, History>,
    ) -> Result<Option<TablePath>> {
        let name = self.find_headerless(&history.names)?;
        let is_shared = |name: &TablePath| {
            all.values().any(|other| other.first_named < history.first_named && other.names.contains(name))
        };
        Ok(name.filter(|name| !is_shared(name)))
    }
}

/// Whether a file has been imported, or lies ready for that. It is then not the one that the log deletes.
fn is_brought_for_import(path: &Path) -> Result<bool> {
    let start = SourceFile::new(path)?.read_to_vec(0, 64)?;
    let is_imported = identify(path)? != Identity::Unknown && PageHeader(&start).lsn() == Lsn(0);
    Ok(is_imported || path.with_extension("cfg").exists())
}
