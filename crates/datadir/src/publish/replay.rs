//! Carrying out a committed journal. Every step can be repeated, from whatever state a crash has left.

use std::collections::BTreeSet;
use std::fs::Metadata;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rayon::prelude::*;
use recover_storage::{Context, Ownership, Storage, WritableFile};

use super::error::{Error, Result};
use super::manifest::{DataFile, Manifest, Move, SmallFile};
use super::runs::{Progress, Slots};
use crate::locations::Locations;

/// Exists once every moved file has left its old name, which another may then take.
pub(super) fn moved_marker(locations: &Locations) -> PathBuf {
    locations.datadir.join("recover.moved")
}

/// Whether writing this file could change another.
fn is_link(metadata: &Metadata) -> bool {
    metadata.is_symlink() || metadata.nlink() > 1
}

/// True for a symbolic link too, wherever that leads.
fn exists(path: &Path) -> bool {
    path.symlink_metadata().is_ok()
}

pub(super) struct Replay<'a> {
    pub storage: &'a Storage,
    pub locations: &'a Locations,
    pub journal: &'a WritableFile,
    pub manifest: &'a Manifest,
}

impl Replay<'_> {
    /// Makes the old log, which is hidden under `path`, the clean one.
    pub(super) fn write_log(&self, path: &Path) -> Result<()> {
        let Some(log) = &self.manifest.clean_log else {
            return Err(Error::bad_journal(self.journal.path(), "it has no log"));
        };
        if log.is_continuation() && !is_link(&path.symlink_metadata().context("examine", path)?) {
            return Ok(log.write(&self.storage.open(path)?)?);
        }
        let is_placeholder = path.metadata().is_ok_and(|metadata| metadata.len() == 0);
        let model = if is_placeholder { self.locations.model_for_new_files() } else { path };
        Ok(self.storage.replace_with(path, Ownership::of(model)?, |file| log.write(file))?)
    }

    /// The absolute form of a path in the manifest.
    fn path(&self, path: &Path) -> PathBuf {
        self.locations.datadir.join(path)
    }

    fn folders_of<'p>(&self, files: impl Iterator<Item = &'p PathBuf>) -> BTreeSet<PathBuf> {
        files.filter_map(|file| Some(self.path(file).parent()?.to_owned())).collect()
    }

    /// Does all that the manifest lists but for the log, and makes it durable.
    pub(super) fn change_files(&self, progress: Progress<'_>) -> Result<()> {
        let manifest = self.manifest;
        let filled = self.folders_of(manifest.targets());
        let vacated = self.folders_of(manifest.moves.iter().map(|file| &file.from));
        for folder in &filled {
            if !folder.is_dir() {
                self.storage.create_directory(folder, Ownership::of(&self.locations.datadir)?)?;
            }
        }
        let new_files = Ownership::of(self.locations.model_for_new_files())?;
        if !manifest.moves.is_empty() {
            self.move_files(&vacated)?;
        }
        let data_files = manifest.data_files.par_iter().with_max_len(1);
        data_files.try_for_each(|file| self.write_data_file(file, new_files, progress))?;
        for SmallFile { path, bytes } in &manifest.small_files {
            self.storage.replace(&self.path(path), bytes, new_files)?;
        }
        self.sync_folders(&filled, &vacated)?;
        self.remove_emptied_folders()
    }

    fn sync_folders(&self, filled: &BTreeSet<PathBuf>, vacated: &BTreeSet<PathBuf>) -> Result<()> {
        let mut folders: BTreeSet<_> = filled.iter().chain(vacated).map(PathBuf::as_path).collect();
        // A folder that has got a file may be new itself.
        for parent in filled.iter().filter_map(|folder| folder.parent()) {
            if self.locations.folders().any(|root| root == parent) {
                folders.insert(parent);
            }
        }
        for folder in folders {
            if folder.is_dir() {
                self.storage.sync_directory(folder)?;
            }
        }
        Ok(())
    }

    fn remove_emptied_folders(&self) -> Result<()> {
        for folder in &self.manifest.emptied_folders {
            let folder = self.path(folder);
            if std::fs::read_dir(&folder).is_ok_and(|mut entries| entries.next().is_none()) {
                self.storage.remove(&folder)?;
            }
            self.storage.sync_parent(&folder)?;
        }
        Ok(())
    }

    /// Moves in two steps, because files may swap names. `vacated` are the folders that they leave.
    fn move_files(&self, vacated: &BTreeSet<PathBuf>) -> Result<()> {
        let parked = |from: &Path| self.path(from).with_added_extension("recover-moved");
        let marker = moved_marker(self.locations);
        if !exists(&marker) {
            for Move { from, .. } in &self.manifest.moves {
                if exists(&self.path(from)) {
                    self.storage.rename(&self.path(from), &parked(from))?;
                }
            }
            for folder in vacated {
                self.storage.sync_directory(folder)?;
            }
            self.storage.create(&marker, None)?;
        }
        self.storage.sync_parent(&marker)?;
        for Move { from, to } in &self.manifest.moves {
            if !exists(&parked(from)) {
                continue;
            }
            match to {
                Some(to) => self.storage.rename(&parked(from), &self.path(to))?,
                None => self.storage.remove(&parked(from))?,
            }
        }
        Ok(())
    }

    fn write_data_file(&self, file: &DataFile, new_files: Ownership, progress: Progress<'_>) -> Result<()> {
        let path = self.path(&file.path);
        if let Some(replacement) = &file.replacement
            && self.path(&replacement.path).exists()
        {
            if !self.manifest.moves.is_empty() {
                // A move that a power loss undid would be repeated, over the replacement.
                self.storage.sync_parent(&path)?;
            }
            self.storage.rename(&self.path(&replacement.path), &path)?;
        }
        let target = match path.symlink_metadata() {
            Ok(metadata) if is_link(&metadata) => self.unshare(&path)?,
            // An empty file may be one that an earlier attempt created and did not get to give away.
            Ok(metadata) if metadata.len() > 0 => self.storage.open(&path)?,
            Err(error) if error.kind() != ErrorKind::NotFound => {
                return Ok(Err(error).context("examine", &path)?);
            }
            _ => self.storage.create(&path, Some(new_files))?,
        };
        if target.length()? != file.length {
            target.set_length(file.length)?;
        }
        Slots { file: self.journal, size: self.manifest.slot_size }.copy_pages(file, &target, progress)?;
        Ok(target.sync()?)
    }

    /// Replaces a link, which may lead to the original, with a file of our own.
    fn unshare(&self, path: &Path) -> Result<WritableFile> {
        self.storage.replace_with(path, Ownership::of(path)?, |copy| {
            copy.copy_all_from(path)?;
            copy.sync()
        })?;
        Ok(self.storage.open(path)?)
    }
}
