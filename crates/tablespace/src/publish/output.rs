//! Writing the result as a new directory, which gets its name only when it is complete.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rayon::prelude::*;
use recover_log::{CleanLog, LOG_FILE_NAME};
use recover_storage::{Context, Ownership, Storage};

use super::Plan;
use super::journal::DataFile;
use crate::Result;

/// Symbolic links are followed, so a loop must end somewhere.
const DEEPEST_FOLDER: usize = 16;
const PARTIAL: &str = ".recover-partial";

/// The folder in which a result is built.
pub struct OutputFolder {
    storage: Storage,
    destination: PathBuf,
    partial: PathBuf,
}

impl OutputFolder {
    /// `destination` is absolute, and either missing or without anything but an earlier attempt.
    pub fn new(storage: &Storage, destination: &Path) -> Self {
        let device = |path: &Path| path.metadata().map(|metadata| metadata.dev()).ok();
        let is_mount_point =
            destination.exists() && device(destination) != destination.parent().and_then(device);
        let name = format!(".{}{PARTIAL}", destination.file_name().unwrap_or_default().display());
        let partial = if is_mount_point
            || destination.join(PARTIAL).exists()
            || destination.join("lost+found").exists()
        {
            destination.join(PARTIAL)
        } else {
            destination.with_file_name(name)
        };
        Self { storage: storage.clone(), destination: destination.to_owned(), partial }
    }

    pub fn partial(&self) -> &Path {
        &self.partial
    }

    fn is_inside(&self) -> bool {
        self.partial.starts_with(&self.destination)
    }

    /// Whether the destination holds anything that is not from an unfinished attempt.
    pub fn is_occupied(&self) -> bool {
        let is_unfinished = self.is_inside() && self.partial.join(LOG_FILE_NAME).exists();
        let is_other =
            |entry: std::fs::DirEntry| entry.file_name() != PARTIAL && entry.file_name() != "lost+found";
        let has_entries =
            || std::fs::read_dir(&self.destination).map_or(true, |entries| entries.flatten().any(is_other));
        self.destination.exists() && !is_unfinished && has_entries()
    }

    /// Makes the folder, if it is not there.
    pub fn create(&self, like: &Path) -> Result<()> {
        let parent = self.partial.parent().unwrap_or(Path::new("/"));
        self.storage.create_directories(parent)?;
        Ok(self.storage.create_directory(&self.partial, Ownership::of(like)?.writable())?)
    }

    /// Removes what an earlier attempt left.
    pub fn empty(&self) -> Result<()> {
        let moved_up = self.is_inside() && self.partial.join(LOG_FILE_NAME).exists();
        for folder in moved_up.then_some(&self.destination).into_iter().chain([&self.partial]) {
            for entry in std::fs::read_dir(folder).context("list", folder)? {
                let entry = entry.context("list", folder)?;
                if entry.file_name() != PARTIAL && entry.file_name() != "lost+found" {
                    self.storage.remove_tree(&entry.path())?;
                }
            }
        }
        Ok(())
    }

    /// Removes an unfinished result.
    pub fn abandon(&self) {
        // If this fails, the next run removes it.
        let _ = self.empty().map(|()| self.storage.remove_tree(&self.partial));
    }

    fn finish(&self) -> Result<()> {
        if !self.is_inside() {
            self.storage.rename(&self.partial, &self.destination)?;
            return Ok(self.storage.sync_parent(&self.destination)?);
        }
        // A mount point cannot be replaced. No server starts on it until the log has arrived.
        let move_up = |name: &std::ffi::OsStr| {
            self.storage.rename(&self.partial.join(name), &self.destination.join(name))
        };
        let entries = std::fs::read_dir(&self.partial).and_then(Iterator::collect::<std::io::Result<Vec<_>>>);
        let mut names: Vec<_> =
            entries.context("list", &self.partial)?.iter().map(|entry| entry.file_name()).collect();
        names.sort_by_key(|name| !name.as_encoded_bytes().starts_with(b"ibdata"));
        names.iter().filter(|name| *name != LOG_FILE_NAME).try_for_each(|name| move_up(name))?;
        self.storage.sync_directory(&self.destination)?;
        move_up(LOG_FILE_NAME.as_ref())?;
        Ownership::of(&self.partial)?.apply(&self.destination)?;
        self.storage.remove(&self.partial)?;
        Ok(self.storage.sync_directory(&self.destination)?)
    }
}

/// The folders and files under a directory, by their relative paths.
#[derive(Default)]
struct Tree {
    folders: BTreeSet<PathBuf>,
    /// With the file that each is copied from.
    files: BTreeMap<PathBuf, Option<PathBuf>>,
}

impl Tree {
    fn add(&mut self, root: &Path, relative: &Path) -> Result<()> {
        let folder = root.join(relative);
        if relative.components().count() > DEEPEST_FOLDER {
            return Ok(Err(rustix::io::Errno::LOOP).context("list", &folder)?);
        }
        for entry in std::fs::read_dir(&folder).context("list", &folder)? {
            let entry = entry.context("list", &folder)?;
            let (source, relative) = (entry.path(), relative.join(entry.file_name()));
            if source.is_dir() && entry.file_name() != "lost+found" {
                self.add(root, &relative)?;
                self.folders.insert(relative);
            } else if source.is_file() {
                self.files.insert(relative, Some(source));
            }
        }
        Ok(())
    }
}

impl Plan<'_> {
    /// Copies the directory with its changes. `progress` gets counts of changed bytes written.
    pub fn publish_to(
        &self,
        output: &OutputFolder,
        clean_log: &CleanLog,
        progress: &(dyn Fn(u64) + Sync),
    ) -> Result<()> {
        let (datadir, manifest, storage) = (&self.locations.datadir, &self.manifest, &output.storage);
        let mut tree = Tree::default();
        tree.add(datadir, Path::new(""))?;
        let mut not_copied = super::in_place::journal_files(&self.locations)?;
        not_copied.extend([self.locations.log_file(), datadir.join(LOG_FILE_NAME)]);
        self.sync_replacements()?;
        tree.files.retain(|_, source| !source.as_ref().is_some_and(|source| not_copied.contains(source)));
        for path in manifest
            .moves
            .iter()
            .map(|(from, _)| from)
            .chain(manifest.small_files.iter().map(|(path, _)| path))
        {
            tree.files.remove(path);
        }
        tree.files.extend(
            manifest.moves.iter().filter_map(|(from, to)| Some((to.clone()?, Some(datadir.join(from))))),
        );
        let changes: BTreeMap<_, _> = manifest.data_files.iter().map(|file| (&file.path, file)).collect();
        for path in changes.keys() {
            tree.files.entry((*path).clone()).or_default();
        }
        let paths = tree.files.keys().chain(manifest.small_files.iter().map(|(path, _)| path));
        tree.folders.retain(|folder| !manifest.emptied_folders.contains(folder));
        tree.folders.extend(paths.filter_map(|path| Some(path.parent()?.to_owned())));
        for folder in &tree.folders {
            let ownership = Ownership::of(&datadir.join(folder)).or_else(|_| Ownership::of(datadir))?;
            storage.create_directory(&output.partial.join(folder), ownership.writable())?;
        }
        let new_files = Ownership::of(self.locations.system_files.first().unwrap_or(datadir))?.writable();
        tree.files.par_iter().try_for_each(|(path, source)| {
            let ownership = source.as_deref().map_or(Ok(new_files), Ownership::of)?.writable();
            let (change, path) = (changes.get(path), output.partial.join(path));
            let replacement = change.and_then(|file| file.replacement.as_ref());
            let target = match replacement {
                Some(new) => {
                    storage.rename(&datadir.join(&new.path), &path).and_then(|()| storage.open(&path))?
                }
                None => storage.create(&path, Some(ownership))?,
            };
            match (change, source.as_deref().filter(|_| replacement.is_none())) {
                (Some(file), source) => self.merge(file, source, &target, progress)?,
                (None, Some(source)) => target.copy_all_from(source)?,
                (None, None) => {}
            }
            Ok::<_, crate::Error>(target.sync()?)
        })?;
        self.spaces.check_unchanged()?;
        self.spaces.shared.staging.remove_replacements()?;
        for (path, bytes) in &manifest.small_files {
            storage.replace(&output.partial.join(path), bytes, new_files)?;
        }
        let log_ownership = Ownership::of(&self.locations.log_file()).map_or(new_files, Ownership::writable);
        storage
            .replace_with(&output.partial.join(LOG_FILE_NAME), log_ownership, |file| clean_log.write(file))?;
        tree.folders.iter().try_for_each(|folder| storage.sync_directory(&output.partial.join(folder)))?;
        output.finish()
    }

    /// Writes each page once: from the staging file if it changed, and from the source if not.
    fn merge(
        &self,
        file: &DataFile,
        source: Option<&Path>,
        target: &recover_storage::WritableFile,
        progress: &(dyn Fn(u64) + Sync),
    ) -> Result<()> {
        target.set_length(file.length)?;
        if let Some(source) = source {
            let starts = std::iter::once(0).chain(file.runs.iter().map(|run| file.extent(*run).end));
            let ends = file.runs.iter().map(|run| file.extent(*run).start).chain([file.length]);
            target.copy_from(source, starts.zip(ends).map(|(start, end)| start..end))?;
        }
        self.manifest.copy_pages(self.spaces.shared.staging.file()?, file, target, progress)
    }
}
