//! From staged pages to the manifest's entries for their files.

use std::path::{Path, PathBuf};

use recover_format::PageNumber;
use recover_format::checksum::crc;
use recover_tablespace::SourceFile;

use super::error::Result;
use super::manifest::{DataFile, RUN_BYTES, ReplacementFile, Run, crc_of_run};
use crate::space::Space;
use crate::staging::{Slot, Staging};
use crate::tablespaces::Tablespaces;

/// The server opens no file of fewer pages (`FIL_IBD_FILE_INITIAL_SIZE`).
const FEWEST_PAGES: u64 = 4;

/// Those files of `space` that get pages or another length. `homes` are the names that they end up with.
pub(super) fn changed_files(
    spaces: &Tablespaces,
    space: &Space,
    homes: Vec<PathBuf>,
) -> Result<Vec<DataFile>> {
    let flags = space.flags()?;
    let lengths = final_lengths(spaces, space, homes.len())?;
    if let [length] = lengths[..] {
        space.settle_replacement(length)?;
    }
    let page_size = flags.physical_size() as u64;
    let slot_size = spaces.shared().staging.slot_size;
    let staged = space.staged_pages();
    let mut rest = &staged[..];
    let mut first_page = 0;
    let mut files = Vec::new();
    for (index, (path, length)) in homes.into_iter().zip(lengths).enumerate() {
        let end_page = first_page + length / page_size;
        let (here, later) = rest.split_at(rest.partition_point(|(number, _)| u64::from(number.0) < end_page));
        if !here.is_empty() || length != space.on_disk().files().length_of(index) {
            let (in_slots, replaced): (Vec<_>, Vec<_>) =
                here.iter().partition(|(_, slot)| slot.index.is_some());
            let replacement = match space.replacement_in_use() {
                Some(replacement) if !replaced.is_empty() => Some(ReplacementFile {
                    path: replacement.file().path().to_owned(),
                    runs: join_runs(&replaced, first_page, slot_size),
                }),
                _ => None,
            };
            let runs = join_runs(&in_slots, first_page, slot_size);
            files.push(DataFile {
                path,
                length,
                page_size,
                is_sparse: flags.is_page_compressed(),
                runs,
                replacement,
            });
        }
        rest = later;
        first_page = end_page;
    }
    Ok(files)
}

/// The length in bytes that each of the `count` files of `space` ends up with. Only the last can change.
fn final_lengths(spaces: &Tablespaces, space: &Space, count: usize) -> Result<Vec<u64>> {
    let flags = space.flags()?;
    let page_size = flags.physical_size() as u64;
    let staged_end = space.last_staged_page().map_or(0, |number| u64::from(number.0) + 1);
    let mut needed_pages = staged_end.max(u64::from(space.size()));
    let mut lengths = Vec::new();
    for index in 0..count {
        let old_length = space.on_disk().files().length_of(index);
        let needed = needed_pages * page_size;
        lengths.push(if index + 1 < count {
            old_length
        } else if spaces.is_trimmed(space.id()) && needed > 0 {
            needed
        } else {
            old_length.max(needed).max(FEWEST_PAGES * flags.page_size().bytes() as u64)
        });
        needed_pages = needed_pages.saturating_sub(old_length / page_size);
    }
    Ok(lengths)
}

/// `pages` ascend, and lie in the file that begins with `first_page`.
fn join_runs(pages: &[(PageNumber, Slot)], first_page: u64, slot_size: u64) -> Vec<Run> {
    let neighbours = pages.chunk_by(|(left, left_slot), (right, right_slot)| {
        left.0 + 1 == right.0 && left_slot.index.map(|index| index + 1) == right_slot.index
    });
    let mut runs = Vec::new();
    for run in neighbours.flat_map(|run| run.chunks((RUN_BYTES / slot_size) as usize)) {
        let (number, slot) = run[0];
        runs.push(Run {
            first_page: (u64::from(number.0) - first_page) as u32,
            first_slot: slot.index.unwrap_or(0),
            pages: run.len() as u32,
            crc: crc_of_run(run.iter().map(|(_, slot)| slot.crc)),
        });
    }
    runs
}

/// Puts a whole file of another kind into the staging file, to be published as `path`.
pub(super) fn stage_file(staging: &Staging, source: &Path, path: &Path) -> Result<DataFile> {
    let file = SourceFile::new(&staging.storage, source)?;
    let slot_size = staging.slot_size;
    let mut runs = Vec::new();
    for offset in (0..file.length()).step_by(RUN_BYTES as usize) {
        let count = (file.length() - offset).min(RUN_BYTES).div_ceil(slot_size);
        let bytes = file.read_to_vec(offset, (count * slot_size) as usize)?;
        let first_slot = staging.reserve(count as u32);
        staging.write_slots(first_slot, &bytes)?;
        runs.push(Run {
            first_page: (offset / slot_size) as u32,
            first_slot,
            pages: count as u32,
            crc: crc_of_run(bytes.chunks(slot_size as usize).map(crc)),
        });
    }
    Ok(DataFile::unpaged(path.to_owned(), file.length(), slot_size, runs))
}
