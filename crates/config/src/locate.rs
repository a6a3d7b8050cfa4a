//! Where the result may go, and the locks that keep others out.

use std::path::{Path, PathBuf};

use recover_datadir::Locations;
use recover_storage::{Access, Context, FileError, Locks};

use crate::error::{Error, Result};

/// The absolute path without symbolic links.
pub fn canonical(path: &Path) -> Result<PathBuf, FileError> {
    path.canonicalize().context("open", path)
}

/// The absolute form of an output directory, which need not exist yet.
pub fn locate_output(output: &Path, locations: &Locations) -> Result<PathBuf> {
    let refuse = |problem| Error::BadOutput { path: output.to_owned(), problem };
    let absolute = std::path::absolute(output).context("open", output)?;
    let existing = absolute.ancestors().find(|folder| folder.exists()).unwrap_or(Path::new("/"));
    let rest = absolute.strip_prefix(existing).unwrap_or(Path::new(""));
    if rest.components().any(|component| component == std::path::Component::ParentDir) {
        return Err(refuse("leads through a folder that does not exist"));
    }
    let path: PathBuf = canonical(existing)?.components().chain(rest.components()).collect();
    if path.starts_with(&locations.datadir)
        || locations.table_folders.iter().any(|(_, copy)| path.starts_with(copy))
    {
        return Err(refuse("is inside the source"));
    }
    if locations.folders().any(|folder| folder.starts_with(&path)) {
        return Err(refuse("is not empty: it holds the source"));
    }
    Ok(path)
}

/// Takes the locks that a server checks, and one against other runs.
pub fn lock(locations: &Locations, access: Access) -> Result<Locks> {
    let mut locks = Locks::default();
    if !locks.lock_directory(&locations.datadir, access)? {
        return Err(Error::Locked(locations.datadir.clone()));
    }
    // A server under innodb_read_only locks only Aria's file, which we never write.
    let aria = locations.datadir.join("aria_log_control");
    for (path, access) in
        locations.system_files.iter().map(|path| (path, access)).chain([(&aria, Access::Read)])
    {
        // A link is replaced rather than written, and its target may well be write-protected.
        if !locks.lock_file(path, if path.is_symlink() { Access::Read } else { access })? {
            return Err(Error::Locked(path.clone()));
        }
    }
    Ok(locks)
}
