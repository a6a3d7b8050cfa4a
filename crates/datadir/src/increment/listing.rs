//! Which files an increment has, and which table each delta is for.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use recover_schema::TableName;
use recover_storage::{Context, Storage};
use recover_tablespace::{Result, identify};

use super::delta::Delta;
use crate::directory::{is_foreign, read_new_name};

/// The files of a directory and of its schema folders, by their relative paths.
pub(super) fn list_files(root: &Path) -> Result<BTreeSet<PathBuf>> {
    let mut files = BTreeSet::new();
    let mut folders = vec![PathBuf::new()];
    while let Some(folder) = folders.pop() {
        let is_root = folder.as_os_str().is_empty();
        for entry in std::fs::read_dir(root.join(&folder)).context("list", &root.join(&folder))? {
            let relative = folder.join(entry.context("list", root)?.file_name());
            let path = root.join(&relative);
            if is_foreign(&path) {
                continue;
            }
            if path.is_file() {
                files.insert(relative);
            } else if is_root && path.is_dir() {
                folders.push(relative);
            }
        }
    }
    Ok(files)
}

/// The deltas of tables, under the names that the tables had at the end of the backup.
pub(super) fn table_deltas(
    storage: &Storage,
    folder: &Path,
    files: &BTreeSet<PathBuf>,
) -> Result<BTreeMap<TableName, Delta>> {
    let ending_in = |suffix: &'static str| {
        files.iter().filter_map(move |path| {
            let name = path.as_os_str().as_bytes().strip_suffix(suffix.as_bytes())?;
            Some((TableName::new(name).ok()?, folder.join(path)))
        })
    };
    let mut deltas = BTreeMap::new();
    for (name, path) in ending_in(".ibd.delta") {
        deltas.insert(name, Delta::open(&path)?);
    }
    for (name, _) in ending_in(".del") {
        deltas.remove(&name);
    }
    // All at once, so that chains and swaps come out right.
    let mut renamed = Vec::new();
    for (name, path) in ending_in(".ren") {
        let new_name = read_new_name(&path)?;
        if let Some(delta) = deltas.remove(&name) {
            renamed.push((new_name, delta));
        }
    }
    deltas.extend(renamed);
    for (name, path) in ending_in(".new.delta") {
        deltas.insert(name, Delta::open(&path)?);
    }
    for (name, path) in ending_in(".new") {
        match identify(storage, &path)? {
            Some(space) => deltas.insert(name, Delta::whole(path, space)),
            // Its page 0 was not written yet, so the log has all of it.
            None => deltas.remove(&name),
        };
    }
    Ok(deltas)
}
