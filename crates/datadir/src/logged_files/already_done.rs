//! How far the directory has got with the log's file operations. Nothing is changed here.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use recover_format::page::{PageHeader, SpaceHeader};
use recover_format::{Lsn, SpaceId};
use recover_log::{FileEvent, Survey};
use recover_tablespace::{HEADERS_SIZE, Problem, Result, SourceFile};

use super::history::{History, gather_histories};
use super::search::{find_files, find_headerless};
use crate::directory::Directory;
use crate::table_path::TablePath;
use crate::tablespaces::Tablespaces;

/// Whether a file has the id and a name of one that the log deletes.
pub fn has_deleted_file(spaces: &Tablespaces, survey: &Survey) -> Result<bool> {
    let directory = spaces.directory();
    let mut histories: Vec<_> = gather_histories(&directory, &survey.files)?.into_iter().collect();
    histories.retain(|(_, history)| history.deleted.is_some());
    Ok(!find_files(&directory, &histories)?.is_empty())
}

/// The last of the log's file operations that the directory already shows, with the file's name.
pub fn last_file_operation_done(
    spaces: &Tablespaces,
    events: &[FileEvent],
) -> Result<Option<(Lsn, PathBuf)>> {
    let directory = spaces.directory();
    let mut histories = gather_histories(&directory, events)?;
    histories.retain(|_, history| !history.names.iter().any(|path| directory.would_skip(&path.name)));
    let mut last = None;
    for (space, history) in &histories {
        let found = match directory.find_space(*space, &history.names) {
            Ok(None) if history.created.is_some() => find_unclaimed(&directory, history, &histories)?,
            Err(error) if matches!(*error.0, Problem::Ambiguous { .. }) => continue,
            other => other?.cloned(),
        };
        if let Some(lsn) = last_done(&directory, history, found.as_ref())?
            && let Some(name) = found.as_ref().or(history.names.last())
        {
            last = last.max(Some((lsn, directory.home(name))));
        }
    }
    Ok(last)
}

/// The last operation on one tablespace that is shown by its file, or by the lack of one.
fn last_done(directory: &Directory, history: &History, found: Option<&TablePath>) -> Result<Option<Lsn>> {
    let Some(name) = found else {
        // A file that the log creates can be made again from it.
        return Ok(if history.created.is_some() { None } else { history.deleted });
    };
    if history.deleted.is_some()
        && let Some(source) = directory.find(name)
        && is_brought_for_import(directory, &source)?
    {
        return Ok(history.deleted);
    }
    // The earliest moment at which the file had the name that it has.
    if history.names.first() == Some(name) {
        return Ok(history.created);
    }
    Ok(history.renames.iter().find(|rename| rename.to == *name).map(|rename| rename.lsn))
}

/// A file without a header under a name of this history, unless an earlier one may have made it.
fn find_unclaimed(
    directory: &Directory,
    history: &History,
    all: &BTreeMap<SpaceId, History>,
) -> Result<Option<TablePath>> {
    let Some(name) = find_headerless(directory, &history.names)? else { return Ok(None) };
    let is_shared =
        all.values().any(|other| other.first_named < history.first_named && other.names.contains(&name));
    Ok(if is_shared { None } else { Some(name) })
}

/// Whether a file has been imported, or lies ready for that. It is then not the one that the log deletes.
fn is_brought_for_import(directory: &Directory, path: &Path) -> Result<bool> {
    let start = SourceFile::new(&directory.storage, path)?.read_to_vec(0, HEADERS_SIZE)?;
    // A new file of 10.5 has that LSN too, but no size yet.
    let is_imported = directory.identify(path)?.is_some()
        && PageHeader(&start).lsn() == Lsn(0)
        && SpaceHeader(&start).size() > 0;
    Ok(is_imported || path.with_extension("cfg").exists())
}
