//! The list of everything to be done to a directory. As JSON it is part of the journal's format, so the
//! names of its fields and the order in its arrays are fixed.

use std::ops::Range;
use std::path::{Component, Path, PathBuf};

use recover_format::checksum::{crc, crc_append};
use recover_log::CleanLog;
use serde::{Deserialize, Serialize};

use super::error::{Error, Result};
use crate::locations::Locations;

/// The most that one [`Run`] holds.
pub(super) const RUN_BYTES: u64 = 1 << 20;

/// Paths are relative to the data directory, unless they lie outside.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Manifest {
    /// In bytes.
    pub slot_size: u64,
    pub moves: Vec<Move>,
    /// By their final names.
    pub data_files: Vec<DataFile>,
    pub small_files: Vec<SmallFile>,
    /// To be removed if nothing is left in them.
    pub emptied_folders: Vec<PathBuf>,
    /// What becomes of `ib_logfile0`. Only a journal has it.
    pub clean_log: Option<CleanLog>,
}

/// A file that loses its name. Stored as `[from, to]`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(from = "(PathBuf, Option<PathBuf>)", into = "(PathBuf, Option<PathBuf>)")]
pub(super) struct Move {
    pub from: PathBuf,
    /// `None` if it is deleted.
    pub to: Option<PathBuf>,
}

impl From<(PathBuf, Option<PathBuf>)> for Move {
    fn from((from, to): (PathBuf, Option<PathBuf>)) -> Self {
        Self { from, to }
    }
}

impl From<Move> for (PathBuf, Option<PathBuf>) {
    fn from(Move { from, to }: Move) -> Self {
        (from, to)
    }
}

/// A file whose whole contents are in the manifest. Stored as `[path, bytes]`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(from = "(PathBuf, Vec<u8>)", into = "(PathBuf, Vec<u8>)")]
pub(super) struct SmallFile {
    pub path: PathBuf,
    pub bytes: Vec<u8>,
}

impl From<(PathBuf, Vec<u8>)> for SmallFile {
    fn from((path, bytes): (PathBuf, Vec<u8>)) -> Self {
        Self { path, bytes }
    }
}

impl From<SmallFile> for (PathBuf, Vec<u8>) {
    fn from(SmallFile { path, bytes }: SmallFile) -> Self {
        (path, bytes)
    }
}

/// A file that gets pages from the staging file, or another length.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct DataFile {
    pub path: PathBuf,
    /// In bytes, in the end.
    pub length: u64,
    /// The physical size, which is less than that of a slot for `ROW_FORMAT=COMPRESSED`.
    pub page_size: u64,
    /// Whether the zeros at the end of a page become a hole.
    pub is_sparse: bool,
    /// In ascending order of their pages.
    pub runs: Vec<Run>,
    /// Takes the file's place before `runs` are written.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replacement: Option<ReplacementFile>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct ReplacementFile {
    pub path: PathBuf,
    /// Its changed pages. Their slots mean nothing.
    pub runs: Vec<Run>,
}

/// Pages that are consecutive both in their file and in the staging file. Stored as an array of its fields.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(from = "[u32; 4]", into = "[u32; 4]")]
pub(super) struct Run {
    /// Counted from the start of the file.
    pub first_page: u32,
    pub first_slot: u32,
    pub pages: u32,
    /// See [`crc_of_run`].
    pub crc: u32,
}

impl From<[u32; 4]> for Run {
    fn from([first_page, first_slot, pages, crc]: [u32; 4]) -> Self {
        Self { first_page, first_slot, pages, crc }
    }
}

impl From<Run> for [u32; 4] {
    fn from(Run { first_page, first_slot, pages, crc }: Run) -> Self {
        [first_page, first_slot, pages, crc]
    }
}

/// The CRC of the CRCs of some pages.
pub(super) fn crc_of_run(page_crcs: impl Iterator<Item = u32>) -> u32 {
    page_crcs.fold(0, |run_crc, page_crc| crc_append(run_crc, &page_crc.to_be_bytes()))
}

impl DataFile {
    /// A file of another kind than InnoDB's, which is handled as if it were made of pages.
    pub(super) fn unpaged(path: PathBuf, length: u64, slot_size: u64, runs: Vec<Run>) -> Self {
        Self { path, length, page_size: slot_size, is_sparse: false, runs, replacement: None }
    }

    /// Whether these are the pages that were staged for `run`.
    pub(super) fn matches(&self, run: Run, pages: &[u8]) -> bool {
        crc_of_run(pages.chunks(self.page_size as usize).map(crc)) == run.crc
    }

    pub(super) fn bytes_of(&self, runs: &[Run]) -> u64 {
        runs.iter().map(|run| u64::from(run.pages) * self.page_size).sum()
    }

    /// The bytes of the file that a run replaces.
    pub(super) fn extent(&self, run: Run) -> Range<u64> {
        let first = u64::from(run.first_page);
        first * self.page_size..(first + u64::from(run.pages)) * self.page_size
    }
}

impl Manifest {
    /// The files that are written, under the names that they end up with.
    pub(super) fn targets(&self) -> impl Iterator<Item = &PathBuf> {
        let moved = self.moves.iter().filter_map(|file| file.to.as_ref());
        let changed = self.data_files.iter().map(|file| &file.path);
        moved.chain(changed).chain(self.small_files.iter().map(|file| &file.path))
    }

    fn paths_mut(&mut self) -> Vec<&mut PathBuf> {
        let mut paths = Vec::new();
        for Move { from, to } in &mut self.moves {
            paths.push(from);
            if let Some(to) = to {
                paths.push(to);
            }
        }
        for file in &mut self.data_files {
            paths.push(&mut file.path);
            if let Some(replacement) = &mut file.replacement {
                paths.push(&mut replacement.path);
            }
        }
        paths.extend(&mut self.emptied_folders);
        paths.extend(self.small_files.iter_mut().map(|file| &mut file.path));
        paths
    }

    /// So that a directory can be moved between an interrupted run and the next.
    pub(super) fn make_relative_to(&mut self, datadir: &Path) {
        for path in self.paths_mut() {
            if let Ok(relative) = path.strip_prefix(datadir) {
                *path = relative.to_owned();
            }
        }
    }

    /// An output takes the place of the data directory. Any other path would be written where the original is.
    pub(super) fn check_gathered(&self, datadir: &Path) -> Result<()> {
        for path in self.targets() {
            let climbs = path.components().any(|part| part == Component::ParentDir);
            if climbs || !datadir.join(path).starts_with(datadir) {
                return Err(Error::NotGathered(path.clone()));
            }
        }
        Ok(())
    }

    /// In place, nothing but the copy may be touched.
    pub(super) fn check_inside(&mut self, locations: &Locations) -> Result<()> {
        for path in self.paths_mut() {
            let path = locations.datadir.join(path);
            if !locations.contains(&path) {
                return Err(Error::Outside(path));
            }
        }
        Ok(())
    }
}
