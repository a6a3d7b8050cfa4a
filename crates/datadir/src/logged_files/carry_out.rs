//! Renaming, deleting and creating files as the log does.

use std::cmp::Reverse;

use recover_format::SpaceId;
use recover_log::Survey;
use recover_tablespace::Result;

use super::history::gather_histories;
use super::search::{find_files, find_headerless};
use crate::directory::Directory;
use crate::overlay::Content;
use crate::table_path::TablePath;

/// What became of a tablespace that the log names.
pub(super) enum Fate {
    /// Its file is at its home in the directory, or will be made there.
    Present,
    /// Its changes do not count.
    Void,
    /// It should have this file, and the log cannot make that.
    Missing(TablePath),
}

/// Carries out the file records up to where the survey reached. `has_spare_header` says whether the
/// doublewrite buffer holds page 0 of a tablespace.
pub(super) fn carry_out(
    directory: &mut Directory,
    survey: &Survey,
    has_spare_header: impl Fn(SpaceId) -> bool,
) -> Result<Vec<(SpaceId, Fate)>> {
    let events = survey.files.iter().filter(|event| event.lsn <= survey.reached);
    let mut histories: Vec<_> = gather_histories(directory, events)?.into_iter().collect();
    // Of several that could own a file without a header, the one named last does.
    histories.sort_by_key(|(_, history)| Reverse(history.last_named));
    let mut files = find_files(directory, &histories)?;
    let mut fates = Vec::new();
    let mut placements = Vec::new();
    for (space, history) in histories {
        let Some(mut last_name) = history.names.last().cloned() else { continue };
        let start = directory.imports.start_of(space);
        let is_deleted = history.deleted.is_some_and(|lsn| lsn > start) || directory.imports.is_absent(space);
        let first_page = survey.resets.get(&space.first_page());
        let is_rebuilt = first_page.is_some_and(|reset| !reset.is_free && reset.lsn > start);
        let mut found = files.remove(&space);
        directory.tables.remove(&space);
        if is_deleted && directory.imports.is_awaited(space) {
            fates.push((space, Fate::Void));
            continue;
        }
        // A file can be created and deleted again without page 0 ever being written.
        let may_lack_header =
            is_rebuilt || has_spare_header(space) || (is_deleted && history.created.is_some());
        if found.is_none() && !history.is_younger_than(directory) && may_lack_header {
            found = find_headerless(directory, &history.names[..history.names_in_copy])?;
        }
        let mut content = None;
        if let Some(found) = found {
            content = directory.take(&found);
            if history.renames.is_empty() {
                // Somebody may have moved it, and told the server so with a link.
                last_name = found;
            }
        }
        if content.is_some() || is_deleted {
            for name in &history.names {
                directory.unlink(name);
            }
        }
        let can_be_made = is_rebuilt && !history.is_left_out_of(directory);
        let fate = if is_deleted {
            Fate::Void
        } else if directory.skips(&last_name.name) {
            if let Some(content) = content {
                directory.put_aside(&last_name, content);
            }
            Fate::Void
        } else if content.is_some() || can_be_made {
            placements.push((space, last_name, content.unwrap_or(Content::Bytes(Vec::new()))));
            Fate::Present
        } else if directory.provenance.is_backup
            && history.names.iter().any(|path| path.name.is_intermediate())
        {
            Fate::Void
        } else {
            Fate::Missing(last_name)
        };
        fates.push((space, fate));
    }
    // Only now, because files may have swapped names.
    for (space, name, content) in placements {
        directory.place(space, name, content)?;
    }
    Ok(fates)
}
