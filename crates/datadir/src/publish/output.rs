//! Writing the result as a new directory: a copy of the source, with the manifest's changes.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use rayon::prelude::*;
use recover_log::{CleanLog, LOG_FILE_NAME};
use recover_storage::{Context, Ownership, Storage, WritableFile};

use super::error::Result;
use super::in_place::journal_files;
use super::manifest::{DataFile, Manifest, Move, SmallFile};
use super::output_folder::{LOST_AND_FOUND, OutputFolder};
use super::runs::{Progress, Slots};
use crate::space::Shared;

/// Symbolic links are followed, so a loop must end somewhere.
const DEEPEST_FOLDER: usize = 16;

/// The folders and files under a directory, by their relative paths.
#[derive(Default)]
struct Tree {
    folders: BTreeSet<PathBuf>,
    /// With the file that each is copied from, unless it consists of staged pages alone.
    files: BTreeMap<PathBuf, Option<PathBuf>>,
}

impl Tree {
    /// Adds all that is on disk under a folder of `root`.
    fn add(&mut self, root: &Path, relative: &Path) -> Result<()> {
        let folder = root.join(relative);
        if relative.components().count() > DEEPEST_FOLDER {
            return Ok(Err(rustix::io::Errno::LOOP).context("list", &folder)?);
        }
        for entry in std::fs::read_dir(&folder).context("list", &folder)? {
            let entry = entry.context("list", &folder)?;
            let source = entry.path();
            let relative = relative.join(entry.file_name());
            if source.is_dir() && entry.file_name() != LOST_AND_FOUND {
                self.add(root, &relative)?;
                self.folders.insert(relative);
            } else if source.is_file() {
                self.files.insert(relative, Some(source));
            }
        }
        Ok(())
    }

    /// Makes it the tree of the result, but for the small files themselves.
    fn apply(&mut self, manifest: &Manifest, datadir: &Path) {
        for Move { from, .. } in &manifest.moves {
            self.files.remove(from);
        }
        for file in &manifest.small_files {
            self.files.remove(&file.path);
        }
        for Move { from, to } in &manifest.moves {
            if let Some(to) = to {
                self.files.insert(to.clone(), Some(datadir.join(from)));
            }
        }
        for file in &manifest.data_files {
            self.files.entry(file.path.clone()).or_default();
        }
        self.folders.retain(|folder| !manifest.emptied_folders.contains(folder));
        let files = self.files.keys().chain(manifest.small_files.iter().map(|file| &file.path));
        self.folders.extend(files.filter_map(|path| Some(path.parent()?.to_owned())));
    }
}

/// A result that is being written.
pub(super) struct Output<'a> {
    shared: &'a Shared,
    storage: &'a Storage,
    manifest: &'a Manifest,
    /// Where it is built.
    root: &'a Path,
    tree: Tree,
    new_files: Ownership,
}

impl<'a> Output<'a> {
    /// Lists the source. Nothing is written yet.
    pub(super) fn new(shared: &'a Shared, manifest: &'a Manifest, folder: &'a OutputFolder) -> Result<Self> {
        let locations = &shared.locations;
        let mut tree = Tree::default();
        tree.add(&locations.datadir, Path::new(""))?;
        let mut not_copied = journal_files(locations)?;
        not_copied.extend([locations.log_file(), locations.datadir.join(LOG_FILE_NAME)]);
        tree.files.retain(|_, source| !source.as_ref().is_some_and(|source| not_copied.contains(source)));
        tree.apply(manifest, &locations.datadir);
        let new_files = Ownership::of(locations.model_for_new_files())?.writable();
        Ok(Self {
            shared,
            storage: &shared.staging.storage,
            manifest,
            root: folder.partial(),
            tree,
            new_files,
        })
    }

    /// Makes the folders, and all files that come from the source or from staged pages.
    pub(super) fn copy_files(&self, progress: Progress<'_>) -> Result<()> {
        let datadir = &self.shared.locations.datadir;
        for folder in &self.tree.folders {
            let ownership = Ownership::of(&datadir.join(folder)).or_else(|_| Ownership::of(datadir))?;
            self.storage.create_directory(&self.root.join(folder), ownership.writable())?;
        }
        let changes: BTreeMap<_, _> =
            self.manifest.data_files.iter().map(|file| (&file.path, file)).collect();
        self.tree.files.par_iter().try_for_each(|(path, source)| {
            self.write_file(&self.root.join(path), source.as_deref(), changes.get(path).copied(), progress)
        })
    }

    fn write_file(
        &self,
        path: &Path,
        mut source: Option<&Path>,
        change: Option<&DataFile>,
        progress: Progress<'_>,
    ) -> Result<()> {
        let ownership = match source {
            Some(source) => Ownership::of(source)?.writable(),
            None => self.new_files,
        };
        let target = match change.and_then(|file| file.replacement.as_ref()) {
            Some(replacement) => {
                // It has the unchanged pages already.
                source = None;
                self.storage.rename(&self.shared.locations.datadir.join(&replacement.path), path)?;
                self.storage.open(path)?
            }
            None => self.storage.create(path, Some(ownership))?,
        };
        if let Some(file) = change {
            self.merge(file, source, &target, progress)?;
        } else if let Some(source) = source {
            target.copy_all_from(source)?;
        }
        Ok(target.sync()?)
    }

    /// Writes each page once: from the staging file if it changed, and from the source if not.
    fn merge(
        &self,
        file: &DataFile,
        source: Option<&Path>,
        target: &WritableFile,
        progress: Progress<'_>,
    ) -> Result<()> {
        target.set_length(file.length)?;
        if let Some(source) = source {
            let starts = std::iter::once(0).chain(file.runs.iter().map(|run| file.extent(*run).end));
            let ends = file.runs.iter().map(|run| file.extent(*run).start).chain([file.length]);
            target.copy_from(source, starts.zip(ends).map(|(start, end)| start..end))?;
        }
        let slots = Slots { file: self.shared.staging.file()?, size: self.manifest.slot_size };
        Ok(slots.copy_pages(file, target, progress)?)
    }

    /// Adds the small files and the log, and makes all names durable.
    pub(super) fn complete(&self, clean_log: &CleanLog) -> Result<()> {
        for SmallFile { path, bytes } in &self.manifest.small_files {
            self.storage.replace(&self.root.join(path), bytes, self.new_files)?;
        }
        let old_log = Ownership::of(&self.shared.locations.log_file());
        let ownership = old_log.map_or(self.new_files, Ownership::writable);
        self.storage.replace_with(&self.root.join(LOG_FILE_NAME), ownership, |file| clean_log.write(file))?;
        for folder in &self.tree.folders {
            self.storage.sync_directory(&self.root.join(folder))?;
        }
        Ok(())
    }
}
