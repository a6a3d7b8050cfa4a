//! Changing a directory in place, so that a run killed at any moment can be finished.
//!
//! 1. The journal is made durable. The directory is still untouched.
//! 2. `ib_logfile0` is renamed. This commits the run: no server starts without that file.
//! 3. The journal is carried out. Every step can be repeated.
//! 4. The clean log takes the name `ib_logfile0`, and the journal is removed.
//!
//! So a journal counts exactly as long as the renamed log exists.

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rayon::prelude::*;
use recover_log::CleanLog;
use recover_storage::{Context, Ownership, Storage, WritableFile};

use super::Plan;
use super::journal::{DataFile, JOURNAL_NAME, Manifest};
use crate::{Locations, Problem, Result};

fn journal_path(locations: &Locations) -> PathBuf {
    locations.datadir.join(JOURNAL_NAME)
}

/// The journal and any replacements beside it, in order of name.
pub(super) fn journal_files(locations: &Locations) -> Result<Vec<PathBuf>> {
    let is_ours = |name: &str| {
        let rest = name.strip_prefix(JOURNAL_NAME);
        rest.is_some_and(|rest| {
            rest.is_empty() || rest.strip_prefix('.').is_some_and(|number| number.parse::<u8>().is_ok())
        })
    };
    let entries = std::fs::read_dir(&locations.datadir).context("list", &locations.datadir)?.flatten();
    let ours = entries.filter(|entry| entry.file_name().to_str().is_some_and(is_ours));
    Ok(ours.map(|entry| entry.path()).collect::<BTreeSet<_>>().into_iter().collect())
}

fn hidden_log(locations: &Locations) -> PathBuf {
    locations.log_file().with_added_extension("recovering")
}

/// Exists once every moved file has left its old name, which another may then take.
fn moved_marker(locations: &Locations) -> PathBuf {
    locations.datadir.join("recover.moved")
}

/// A run that is committed but not finished.
pub struct Interrupted {
    storage: Storage,
    locations: Locations,
}

/// Looks for a run that was killed after it began to change the directory.
pub fn find_interrupted(storage: &Storage, locations: &Locations) -> Option<Interrupted> {
    hidden_log(locations)
        .exists()
        .then(|| Interrupted { storage: storage.clone(), locations: locations.clone() })
}

impl Interrupted {
    /// Carries the journal out.
    pub fn finish(self) -> Result<()> {
        let path = journal_path(&self.locations);
        let unusable = |problem: &str| {
            Err(Problem::BadJournal { path: path.clone(), problem: problem.to_owned() }.into())
        };
        if self.locations.log_file().exists() {
            return unusable(
                "an ib_logfile0 has appeared since; if no server has used it, remove it and try again",
            );
        }
        if !path.exists() {
            return unusable("it is missing");
        }
        let journal = self.storage.open(&path)?;
        let mut manifest = Manifest::read(&journal)?;
        manifest.check_inside(&self.locations)?;
        manifest.check_replacements(&journal, &self.locations.datadir)?;
        Replay { storage: &self.storage, locations: &self.locations, journal: &journal, manifest: &manifest }
            .run(&|_| {})
    }

    /// Removes the journal of a run that was killed before it committed, or after it finished.
    pub fn remove_leftovers(storage: &Storage, locations: &Locations) -> Result<()> {
        let leftovers = [vec![moved_marker(locations)], journal_files(locations)?].concat();
        if leftovers.iter().any(|path| path.symlink_metadata().is_ok()) {
            // The rename that ended that run must not be undone by a power loss once its journal is gone.
            storage.sync_directory(&locations.log_directory)?;
            leftovers.iter().try_for_each(|path| storage.remove(path))?;
            storage.sync_directory(&locations.datadir)?;
        }
        Ok(())
    }
}

impl Plan<'_> {
    /// Writes the journal. If this fails, the directory is unchanged.
    pub fn write_journal(&mut self, clean_log: CleanLog) -> Result<()> {
        self.manifest.clean_log = Some(clean_log);
        self.sync_replacements()?;
        let staging = &self.spaces.shared.staging;
        self.manifest.write(staging.file()?, staging.end())?;
        Ok(staging.storage.sync_directory(&self.locations.datadir)?)
    }

    /// Commits the journal and carries it out. `progress` gets counts of bytes written.
    pub fn publish_in_place(&self, progress: &(dyn Fn(u64) + Sync)) -> Result<()> {
        let (staging, locations) = (&self.spaces.shared.staging, &self.locations);
        staging.keep();
        if locations.log_file().exists() {
            staging.storage.rename(&locations.log_file(), &hidden_log(locations))?;
        } else {
            // The log was an archive, whose files the journal moves aside before all else.
            staging.storage.create(&hidden_log(locations), None)?;
        }
        Replay { storage: &staging.storage, locations, journal: staging.file()?, manifest: &self.manifest }
            .run(progress)
    }
}

/// Whether writing this file could change another.
fn is_link(metadata: &std::fs::Metadata) -> bool {
    metadata.is_symlink() || metadata.nlink() > 1
}

struct Replay<'a> {
    storage: &'a Storage,
    locations: &'a Locations,
    journal: &'a WritableFile,
    manifest: &'a Manifest,
}

impl Replay<'_> {
    fn run(&self, progress: &(dyn Fn(u64) + Sync)) -> Result<()> {
        let (storage, locations) = (self.storage, self.locations);
        storage.sync_directory(&locations.log_directory)?;
        let hidden = hidden_log(locations);
        // Freeing a large log takes a while, so it runs beside the writes.
        let (replaced, changed) = rayon::join(|| self.write_log(&hidden), || self.change_files(progress));
        changed?;
        replaced?;
        storage.sync_directory(&locations.log_directory)?;
        storage.rename(&hidden, &locations.log_file())?;
        Interrupted::remove_leftovers(storage, locations)
    }

    fn write_log(&self, path: &Path) -> Result<()> {
        let problem = || Problem::BadJournal {
            path: self.journal.path().to_owned(),
            problem: "it has no log".to_owned(),
        };
        let log = self.manifest.clean_log.as_ref().ok_or_else(problem)?;
        let is_placeholder = path.metadata().is_ok_and(|metadata| metadata.len() == 0);
        let model =
            self.locations.system_files.first().filter(|_| is_placeholder).map_or(path, PathBuf::as_path);
        if log.is_continuation() && !is_link(&path.symlink_metadata().context("examine", path)?) {
            return Ok(log.write(&self.storage.open(path)?)?);
        }
        Ok(self.storage.replace_with(path, Ownership::of(model)?, |file| log.write(file))?)
    }

    fn path(&self, path: &Path) -> PathBuf {
        self.locations.datadir.join(path)
    }

    fn change_files(&self, progress: &(dyn Fn(u64) + Sync)) -> Result<()> {
        let manifest = self.manifest;
        let targets = manifest.moves.iter().filter_map(|(_, to)| to.as_ref());
        let targets = targets.chain(manifest.data_files.iter().map(|file| &file.path));
        let targets = targets.chain(manifest.small_files.iter().map(|(path, _)| path));
        let folders: BTreeSet<_> =
            targets.filter_map(|path| Some(self.path(path).parent()?.to_owned())).collect();
        for folder in folders.iter().filter(|folder| !folder.is_dir()) {
            self.storage.create_directory(folder, Ownership::of(&self.locations.datadir)?)?;
        }
        let new_files =
            Ownership::of(self.locations.system_files.first().unwrap_or(&self.locations.datadir))?;
        let vacated = self.move_files()?;
        manifest
            .data_files
            .par_iter()
            .with_max_len(1)
            .try_for_each(|file| self.write_data_file(file, new_files, progress))?;
        for (path, bytes) in &manifest.small_files {
            self.storage.replace(&self.path(path), bytes, new_files)?;
        }
        let parents = folders
            .iter()
            .filter_map(|folder| folder.parent())
            .filter(|parent| self.locations.folders().any(|root| root == *parent));
        let all: BTreeSet<_> = folders.iter().chain(&vacated).map(PathBuf::as_path).chain(parents).collect();
        all.into_iter()
            .filter(|folder| folder.is_dir())
            .try_for_each(|folder| self.storage.sync_directory(folder))?;
        for folder in manifest.emptied_folders.iter().map(|folder| self.path(folder)) {
            if std::fs::read_dir(&folder).is_ok_and(|mut entries| entries.next().is_none()) {
                self.storage.remove(&folder)?;
            }
            self.storage.sync_parent(&folder)?;
        }
        Ok(())
    }

    /// Moves in two steps, because files may swap names. Returns the folders that files have left.
    fn move_files(&self) -> Result<BTreeSet<PathBuf>> {
        let moves = &self.manifest.moves;
        let parked = |from: &Path| self.path(from).with_added_extension("recover-moved");
        let exists = |path: &Path| path.symlink_metadata().is_ok();
        let folders: BTreeSet<_> =
            moves.iter().filter_map(|(from, _)| Some(self.path(from).parent()?.to_owned())).collect();
        let marker = moved_marker(self.locations);
        if moves.is_empty() {
            return Ok(folders);
        }
        if !exists(&marker) {
            for (from, _) in moves.iter().filter(|(from, _)| exists(&self.path(from))) {
                self.storage.rename(&self.path(from), &parked(from))?;
            }
            folders.iter().try_for_each(|folder| self.storage.sync_directory(folder))?;
            self.storage.create(&marker, None)?;
        }
        self.storage.sync_parent(&marker)?;
        for (from, to) in moves.iter().filter(|(from, _)| exists(&parked(from))) {
            match to {
                Some(to) => self.storage.rename(&parked(from), &self.path(to))?,
                None => self.storage.remove(&parked(from))?,
            }
        }
        Ok(folders)
    }

    fn write_data_file(
        &self,
        file: &DataFile,
        new_files: Ownership,
        progress: &(dyn Fn(u64) + Sync),
    ) -> Result<()> {
        let path = self.path(&file.path);
        if let Some(new) =
            file.replacement.as_ref().map(|new| self.path(&new.path)).filter(|new| new.exists())
        {
            if !self.manifest.moves.is_empty() {
                // A move that a power loss undid would be repeated, over the replacement.
                self.storage.sync_parent(&path)?;
            }
            self.storage.rename(&new, &path)?;
        }
        let target = match path.symlink_metadata() {
            Ok(metadata) if is_link(&metadata) => self.unshare(&path)?,
            // An empty file may be one that an earlier attempt created and did not get to give away.
            Ok(metadata) if metadata.len() > 0 => self.storage.open(&path)?,
            Err(error) if error.kind() != std::io::ErrorKind::NotFound => {
                return Ok(Err(error).context("examine", &path)?);
            }
            _ => self.storage.create(&path, Some(new_files))?,
        };
        if target.length()? != file.length {
            target.set_length(file.length)?;
        }
        self.manifest.copy_pages(self.journal, file, &target, progress)?;
        Ok(target.sync()?)
    }

    /// Replaces a link, which may lead to the original, with a file of our own.
    fn unshare(&self, path: &Path) -> Result<WritableFile> {
        self.storage.replace_with(path, Ownership::of(path)?, |copy| {
            copy.copy_all_from(path).and_then(|()| copy.sync())
        })?;
        Ok(self.storage.open(path)?)
    }
}
