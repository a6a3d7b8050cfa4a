//! From the staged pages and the noted file operations to a list of things to do.

use std::collections::{BTreeMap, BTreeSet};

use recover_log::CleanLog;

use super::changed_files::{changed_files, stage_file};
use super::error::{Error, Result};
use super::in_place::{commit, finish};
use super::journal::write_manifest;
use super::manifest::{DataFile, Manifest, Move, SmallFile};
use super::output::Output;
use super::output_folder::OutputFolder;
use super::replay::Replay;
use crate::directory::Directory;
use crate::overlay::Content;
use crate::staging::Staging;
use crate::tablespaces::Tablespaces;

/// Everything that a run changes. Making it is the last step that can refuse.
pub struct Plan<'a> {
    spaces: &'a Tablespaces,
    manifest: Manifest,
}

impl<'a> Plan<'a> {
    /// Call this once all changed pages are staged, and the links are settled.
    pub fn new(spaces: &'a Tablespaces) -> Result<Self, Error> {
        let directory = spaces.directory();
        let staging = &spaces.shared().staging;
        let mut manifest = Manifest { slot_size: staging.slot_size, ..Manifest::default() };
        for space in spaces.open_spaces() {
            space.restage()?;
            let homes = if let Some(homes) = spaces.fixed_homes().get(&space.id()) {
                homes.clone()
            } else if let Some(table) = directory.tables.get(&space.id()) {
                vec![directory.home(table)]
            } else {
                Vec::new()
            };
            manifest.data_files.extend(changed_files(spaces, &space, homes)?);
        }
        add_overlay(&mut manifest, &directory, staging)?;
        if directory.output.is_none() {
            manifest.check_inside(&directory.locations)?;
        } else {
            manifest.check_gathered(&directory.locations.datadir)?;
        }
        manifest.make_relative_to(&directory.locations.datadir);
        Ok(Self { spaces, manifest })
    }

    /// Whether the data files stay as they are.
    pub fn is_empty(&self) -> bool {
        self.manifest.moves.is_empty()
            && self.manifest.data_files.is_empty()
            && self.manifest.small_files.is_empty()
    }

    /// Adds a small file in the data directory.
    pub fn add_file(&mut self, name: &str, bytes: Vec<u8>) {
        self.manifest.small_files.push(SmallFile { path: name.into(), bytes });
    }

    /// How many bytes of pages will be written.
    pub fn bytes(&self) -> u64 {
        self.manifest.data_files.iter().map(|file| file.bytes_of(&file.runs)).sum()
    }

    /// Writes the journal. If this fails, the directory is unchanged.
    pub fn write_journal(&mut self, clean_log: CleanLog) -> Result<(), Error> {
        self.manifest.clean_log = Some(clean_log);
        self.sync_replacements()?;
        let shared = self.spaces.shared();
        write_manifest(shared.staging.file()?, shared.staging.end(), &self.manifest)?;
        Ok(shared.staging.storage.sync_directory(&shared.locations.datadir)?)
    }

    /// Commits the journal and carries it out. `progress` gets counts of bytes written.
    pub fn publish_in_place(&self, progress: &(dyn Fn(u64) + Sync)) -> Result<(), Error> {
        let locations = &self.spaces.shared().locations;
        let staging = &self.spaces.shared().staging;
        staging.keep();
        commit(&staging.storage, locations)?;
        let replay = Replay {
            storage: &staging.storage,
            locations,
            journal: staging.file()?,
            manifest: &self.manifest,
        };
        finish(&replay, progress)
    }

    /// Copies the directory with its changes. `progress` gets counts of changed bytes written.
    pub fn publish_to(
        &self,
        folder: &OutputFolder,
        clean_log: &CleanLog,
        progress: &(dyn Fn(u64) + Sync),
    ) -> Result<(), Error> {
        let shared = self.spaces.shared();
        let output = Output::new(shared, &self.manifest, folder)?;
        self.sync_replacements()?;
        output.copy_files(progress)?;
        if let Some(path) = self.spaces.directory().find_written()? {
            return Err(Error::InUse(path));
        }
        shared.staging.remove_replacements()?;
        output.complete(clean_log)?;
        folder.finish()
    }

    fn sync_replacements(&self) -> Result<()> {
        self.spaces.shared().staging.finish_write_behind()?;
        for space in self.spaces.open_spaces() {
            if let Some(replacement) = space.replacement_in_use() {
                replacement.file().sync()?;
            }
        }
        Ok(())
    }
}

/// Adds what happens to whole files, to a manifest that has the changed tablespaces.
fn add_overlay(manifest: &mut Manifest, directory: &Directory, staging: &Staging) -> Result<()> {
    let overlay = &directory.overlay;
    let with_pages: BTreeSet<_> = manifest.data_files.iter().map(|file| file.path.clone()).collect();
    let mut moves: BTreeMap<_, _> = overlay.displaced.iter().map(|path| (path, None)).collect();
    for (path, content) in &overlay.placed {
        match content {
            Content::File(source) => _ = moves.insert(source, Some(path)),
            Content::Copy(source) => manifest.data_files.push(stage_file(staging, source, path)?),
            Content::Bytes(_) if with_pages.contains(path) => {}
            Content::Bytes(bytes) => {
                manifest.small_files.push(SmallFile { path: path.clone(), bytes: bytes.clone() })
            }
        }
    }
    for (path, length) in &overlay.shortened {
        manifest.data_files.push(DataFile::unpaged(path.clone(), *length, staging.slot_size, Vec::new()));
    }
    let locations = &directory.locations;
    for (from, to) in moves {
        // An original that the log deletes is simply not ours to delete.
        if to.is_some() || from.starts_with(&locations.datadir) || locations.contains(from) {
            manifest.moves.push(Move { from: from.clone(), to: to.cloned() });
        }
    }
    manifest.emptied_folders = overlay.emptied.iter().cloned().collect();
    Ok(())
}
