//! From the staged pages and the noted file operations to a list of things to do.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::journal::{DataFile, Manifest, RUN_BYTES, ReplacementFile, Run, add_page_crc};
use crate::overlay::Content;
use crate::staging::Slot;
use crate::{Locations, Problem, Result, Space, Tablespaces};

/// Everything that a run changes. Making it is the last step that can refuse.
pub struct Plan<'a> {
    pub(super) spaces: &'a Tablespaces,
    pub(super) locations: Locations,
    pub(super) manifest: Manifest,
}

impl Tablespaces {
    /// Call this once all changed pages are staged, and the links are settled.
    pub fn plan(&self) -> Result<Plan<'_>> {
        let directory = self.directory.lock();
        let mut manifest = Manifest { slot_size: self.shared.staging.slot_size, ..Manifest::default() };
        for space in self.open_spaces() {
            space.restage()?;
            let homes = match (self.fixed_homes.get(&space.id()), directory.tables.get(&space.id())) {
                (Some(homes), _) => homes.clone(),
                (None, table) => table.map(|table| directory.home(table)).into_iter().collect(),
            };
            manifest.data_files.extend(self.changed_files(&space, homes)?);
        }
        let locations = directory.locations.clone();
        let mut moves: BTreeMap<_, _> =
            directory.overlay.displaced.iter().map(|path| (path.clone(), None)).collect();
        let data_files: BTreeSet<_> = manifest.data_files.iter().map(|file| file.path.clone()).collect();
        for (path, content) in &directory.overlay.placed {
            match content {
                Content::File(source) => drop(moves.insert(source.clone(), Some(path.clone()))),
                Content::Copy(source) => manifest.data_files.push(self.stage_file(source, path)?),
                Content::Bytes(_) if data_files.contains(path) => {}
                Content::Bytes(bytes) => manifest.small_files.push((path.clone(), bytes.clone())),
            }
        }
        for (path, length) in directory.overlay.shortened.clone() {
            let (page_size, runs) = (manifest.slot_size, Vec::new());
            let file = DataFile { path, length, page_size, is_sparse: false, runs, replacement: None };
            manifest.data_files.push(file);
        }
        // An original that the log deletes is simply not ours to delete.
        moves.retain(|source, target| {
            target.is_some() || source.starts_with(&locations.datadir) || locations.contains(source)
        });
        manifest.moves = moves.into_iter().collect();
        manifest.emptied_folders = directory.overlay.emptied.iter().cloned().collect();
        if directory.output.is_none() {
            manifest.check_inside(&locations)?;
        } else {
            manifest.check_gathered(&locations.datadir)?;
        }
        manifest.paths_mut().for_each(|path| *path = relative(path, &locations.datadir));
        Ok(Plan { spaces: self, locations, manifest })
    }

    /// Puts a whole file of another kind into the staging file, as if it were made of pages.
    fn stage_file(&self, source: &Path, path: &Path) -> Result<DataFile> {
        let (staging, file) = (&self.shared.staging, crate::source::SourceFile::new(source)?);
        let mut runs = Vec::new();
        for offset in (0..file.length).step_by(RUN_BYTES as usize) {
            let count = (file.length - offset).min(RUN_BYTES).div_ceil(staging.slot_size);
            let (bytes, slot) = (
                file.read_to_vec(offset, (count * staging.slot_size) as usize)?,
                staging.reserve(count as u32),
            );
            staging.write(slot, &bytes)?;
            let sum = bytes
                .chunks(staging.slot_size as usize)
                .map(recover_format::checksum::crc)
                .fold(0, add_page_crc);
            runs.push(Run((offset / staging.slot_size) as u32, slot, count as u32, sum));
        }
        Ok(DataFile {
            path: path.to_owned(),
            length: file.length,
            page_size: staging.slot_size,
            is_sparse: false,
            runs,
            replacement: None,
        })
    }

    /// The length that each file of `space` ends up with.
    fn final_lengths(&self, space: &Space, count: usize) -> Result<Vec<u64>> {
        let flags = space.flags()?;
        let page_size = flags.physical_size() as u64;
        let staged = space.staged.lock().keys().map(|number| u64::from(number.0) + 1).max();
        let mut needed = staged.unwrap_or(0).max(u64::from(space.size()));
        let lengths = (0..count).map(|index| {
            let (old_length, rest) =
                (space.sources.get(index).map_or(0, |source| source.length), needed * page_size);
            needed = needed.saturating_sub(old_length / page_size);
            match () {
                () if index + 1 < count => old_length,
                () if self.trimmed.read().contains(&space.id()) && rest > 0 => rest,
                () => old_length.max(rest).max(4 * flags.page_size().bytes() as u64),
            }
        });
        Ok(lengths.collect())
    }

    fn changed_files(&self, space: &Space, homes: Vec<PathBuf>) -> Result<Vec<DataFile>> {
        let (flags, lengths) = (space.flags()?, self.final_lengths(space, homes.len())?);
        if let [length] = lengths[..] {
            space.settle_replacement(length)?;
        }
        let page_size = flags.physical_size() as u64;
        let mut staged: Vec<_> =
            space.staged.lock().iter().map(|(number, slot)| (u64::from(number.0), *slot)).collect();
        staged.sort_unstable_by_key(|(number, _)| *number);
        let (mut files, mut first_page, mut staged) = (Vec::new(), 0, &staged[..]);
        for (index, (path, length)) in homes.into_iter().zip(lengths).enumerate() {
            let count = staged.partition_point(|(number, _)| *number < first_page + length / page_size);
            let here = staged.split_off(..count).unwrap_or_default();
            let (journaled, replaced): (Vec<_>, Vec<_>) =
                here.iter().partition(|(_, slot)| slot.index.is_some());
            let replacement =
                space.replacement_in_use().filter(|_| !replaced.is_empty()).map(|new| ReplacementFile {
                    path: new.destination.file.path().to_owned(),
                    runs: self.join_runs(&replaced, first_page),
                });
            if !here.is_empty() || length != space.sources.get(index).map_or(0, |source| source.length) {
                let (runs, is_sparse) = (self.join_runs(&journaled, first_page), flags.is_page_compressed());
                files.push(DataFile { path, length, page_size, is_sparse, runs, replacement });
            }
            first_page += length / page_size;
        }
        Ok(files)
    }

    fn join_runs(&self, pages: &[(u64, Slot)], first_page: u64) -> Vec<Run> {
        let runs = pages.chunk_by(|left, right| {
            left.0 + 1 == right.0 && left.1.index.map(|index| index + 1) == right.1.index
        });
        let runs = runs.flat_map(|run| run.chunks((RUN_BYTES / self.shared.staging.slot_size) as usize));
        runs.map(|run| {
            let crc = run.iter().map(|(_, slot)| slot.crc).fold(0, add_page_crc);
            Run((run[0].0 - first_page) as u32, run[0].1.index.unwrap_or(0), run.len() as u32, crc)
        })
        .collect()
    }
}

fn relative(path: &Path, datadir: &Path) -> PathBuf {
    path.strip_prefix(datadir).unwrap_or(path).to_owned()
}

impl Manifest {
    pub(super) fn paths_mut(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let moves = self.moves.iter_mut().flat_map(|(from, to)| std::iter::once(from).chain(to));
        let data_files = self.data_files.iter_mut().flat_map(|file| {
            std::iter::once(&mut file.path).chain(file.replacement.as_mut().map(|new| &mut new.path))
        });
        moves
            .chain(data_files)
            .chain(&mut self.emptied_folders)
            .chain(self.small_files.iter_mut().map(|(path, _)| path))
    }

    /// An output takes the place of the data directory. Any other path would be written where the original is.
    fn check_gathered(&self, datadir: &Path) -> Result<()> {
        let moved = self.moves.iter().filter_map(|(_, to)| to.as_ref());
        let changed = self.data_files.iter().map(|file| &file.path);
        for path in moved.chain(changed).chain(self.small_files.iter().map(|(path, _)| path)) {
            if !datadir.join(path).starts_with(datadir)
                || path.components().any(|part| part.as_os_str() == "..")
            {
                return Err(Problem::NotGathered(path.clone()).into());
            }
        }
        Ok(())
    }

    pub(super) fn check_inside(&mut self, locations: &Locations) -> Result<()> {
        let outside =
            self.paths_mut().map(|path| locations.datadir.join(path)).find(|path| !locations.contains(path));
        outside.map_or(Ok(()), |path| Err(Problem::Outside(path).into()))
    }
}

impl Plan<'_> {
    pub(super) fn sync_replacements(&self) -> Result<()> {
        self.spaces.shared.staging.finish_write_behind()?;
        let spaces = self.spaces.open_spaces();
        let mut replacements = spaces.iter().filter_map(|space| space.replacement_in_use());
        Ok(replacements.try_for_each(|replacement| replacement.destination.file.sync())?)
    }

    /// Whether the data files stay as they are.
    pub fn is_empty(&self) -> bool {
        self.manifest.moves.is_empty()
            && self.manifest.data_files.is_empty()
            && self.manifest.small_files.is_empty()
    }

    /// Adds a small file in the data directory.
    pub fn add_file(&mut self, name: &str, bytes: Vec<u8>) {
        self.manifest.small_files.push((name.into(), bytes));
    }

    /// How many bytes of pages will be written.
    pub fn bytes(&self) -> u64 {
        self.manifest.data_files.iter().map(|file| file.bytes_of(&file.runs)).sum()
    }
}
