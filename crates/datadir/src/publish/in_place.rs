//! Changing a directory in place, so that a run killed at any moment can be finished.
//!
//! 1. The journal is made durable. The directory is still untouched.
//! 2. `ib_logfile0` is renamed. This commits the run: no server starts without that file.
//! 3. The journal is [carried out](super::replay). Every step can be repeated.
//! 4. The clean log takes the name `ib_logfile0`, and the journal is removed.
//!
//! So a journal counts exactly as long as the renamed log exists.

use std::path::PathBuf;

use recover_storage::{Context, Storage};

use super::error::{Error, Result};
use super::journal::{check_replacements, read_manifest};
use super::replay::{Replay, moved_marker};
use super::runs::Progress;
use crate::locations::Locations;
use crate::staging::JOURNAL_NAME;

fn is_journal_file(name: &str) -> bool {
    let Some(rest) = name.strip_prefix(JOURNAL_NAME) else { return false };
    rest.is_empty() || rest.strip_prefix('.').is_some_and(|number| number.parse::<u8>().is_ok())
}

/// The journal and any replacements beside it, in order of name.
pub(super) fn journal_files(locations: &Locations) -> Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for entry in std::fs::read_dir(&locations.datadir).context("list", &locations.datadir)?.flatten() {
        if entry.file_name().to_str().is_some_and(is_journal_file) {
            paths.push(entry.path());
        }
    }
    paths.sort();
    Ok(paths)
}

fn hidden_log(locations: &Locations) -> PathBuf {
    locations.log_file().with_added_extension("recovering")
}

/// Step 2.
pub(super) fn commit(storage: &Storage, locations: &Locations) -> Result<()> {
    if locations.log_file().exists() {
        storage.rename(&locations.log_file(), &hidden_log(locations))?;
    } else {
        // The log was an archive, whose files the journal moves aside before all else.
        storage.create(&hidden_log(locations), None)?;
    }
    Ok(())
}

/// Steps 3 and 4.
pub(super) fn finish(replay: &Replay<'_>, progress: Progress<'_>) -> Result<()> {
    let Replay { storage, locations, .. } = replay;
    storage.sync_directory(&locations.log_directory)?;
    let hidden = hidden_log(locations);
    // Freeing a large log takes a while, so it runs beside the writes.
    let (log_written, files_changed) =
        rayon::join(|| replay.write_log(&hidden), || replay.change_files(progress));
    files_changed?;
    log_written?;
    storage.sync_directory(&locations.log_directory)?;
    storage.rename(&hidden, &locations.log_file())?;
    Interrupted::remove_leftovers(storage, locations)
}

/// A run that is committed but not finished.
pub struct Interrupted {
    storage: Storage,
    locations: Locations,
}

/// Looks for a run that was killed after it began to change the directory.
pub fn find_interrupted(storage: &Storage, locations: &Locations) -> Option<Interrupted> {
    if !hidden_log(locations).exists() {
        return None;
    }
    Some(Interrupted { storage: storage.clone(), locations: locations.clone() })
}

impl Interrupted {
    /// Verifies the journal and carries it out.
    pub fn finish(self) -> Result<(), Error> {
        let Self { storage, locations } = &self;
        let path = locations.datadir.join(JOURNAL_NAME);
        if locations.log_file().exists() {
            let problem =
                "an ib_logfile0 has appeared since; if no server has used it, remove it and try again";
            return Err(Error::bad_journal(&path, problem));
        }
        if !path.exists() {
            return Err(Error::bad_journal(&path, "it is missing"));
        }
        let journal = storage.open(&path)?;
        let mut manifest = read_manifest(&journal)?;
        manifest.check_inside(locations)?;
        check_replacements(storage, &journal, &manifest, &locations.datadir)?;
        finish(&Replay { storage, locations, journal: &journal, manifest: &manifest }, &|_| {})
    }

    /// Removes the journal of a run that was killed before it committed, or after it finished.
    pub fn remove_leftovers(storage: &Storage, locations: &Locations) -> Result<(), Error> {
        let mut leftovers = vec![moved_marker(locations)];
        leftovers.extend(journal_files(locations)?);
        if leftovers.iter().all(|path| path.symlink_metadata().is_err()) {
            return Ok(());
        }
        // The rename that ended that run must not be undone by a power loss once its journal is gone.
        storage.sync_directory(&locations.log_directory)?;
        for path in &leftovers {
            storage.remove(path)?;
        }
        Ok(storage.sync_directory(&locations.datadir)?)
    }
}
