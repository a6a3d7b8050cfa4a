//! From the options to the paths of the files, and the locks on them.

use std::path::{Path, PathBuf};

use recover_storage::{Context, Locks};
use recover_tablespace::Locations;

use crate::Options;
use crate::error::{Cause, Result};

fn canonical(path: &Path) -> Result<PathBuf> {
    Ok(path.canonicalize().context("open", path)?)
}

pub(crate) fn locate(options: &Options) -> Result<Locations> {
    let datadir = canonical(&options.datadir)?;
    let folder =
        |option: &Option<PathBuf>| canonical(&datadir.join(option.as_deref().unwrap_or(Path::new(""))));
    let home = folder(&options.innodb_data_home_dir)?;
    let system_files = match &options.innodb_data_file_path {
        Some(specification) => parse_data_file_path(specification, &home)?,
        None => {
            let later =
                (2..).map(|number| home.join(format!("ibdata{number}"))).take_while(|path| path.is_file());
            std::iter::once(home.join("ibdata1")).chain(later).collect()
        }
    };
    let table_folders =
        options.data_directories.iter().map(|(old, copy)| Ok((old.clone(), canonical(copy)?)));
    Ok(Locations {
        system_files,
        undo_directory: folder(&options.innodb_undo_directory)?,
        log_directory: folder(&options.innodb_log_group_home_dir)?,
        table_folders: table_folders.collect::<Result<_>>()?,
        datadir,
    })
}

/// `name:size[:autoextend[:max:size]];…`. Only the names matter: the files know their sizes.
fn parse_data_file_path(specification: &str, home: &Path) -> Result<Vec<PathBuf>> {
    let file = |entry: &str| {
        let path = home.join(entry.split(':').next().unwrap_or_default().trim());
        match (path.parent(), path.file_name()) {
            (Some(folder), Some(name)) if path != home => Ok(canonical(folder)?.join(name)),
            _ => Err(Cause::BadDataFilePath(specification.to_owned())),
        }
    };
    specification.trim_end_matches(';').split(';').map(file).collect()
}

/// The absolute form of an output directory, which need not exist yet.
pub(crate) fn locate_output(output: &Path, locations: &Locations) -> Result<PathBuf> {
    let refuse = |problem| Cause::BadOutput { path: output.to_owned(), problem };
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
pub(crate) fn lock(locations: &Locations, will_write: bool) -> Result<Locks> {
    let mut locks = Locks::default();
    if !locks.lock_directory(&locations.datadir, will_write)? {
        return Err(Cause::Locked(locations.datadir.clone()));
    }
    // A server under innodb_read_only locks only Aria's file, which we never write.
    let aria = locations.datadir.join("aria_log_control");
    for (path, exclusive) in
        locations.system_files.iter().map(|path| (path, will_write)).chain([(&aria, false)])
    {
        // A link is replaced rather than written, and its target may well be write-protected.
        if !locks.lock_file(path, exclusive && !path.is_symlink())? {
            return Err(Cause::Locked(path.clone()));
        }
    }
    Ok(locks)
}
