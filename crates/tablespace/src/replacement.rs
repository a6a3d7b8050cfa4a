//! A new file for a tablespace of which most pages change.
//!
//! A page in the journal is written twice. Here it is staged at its own position, the unchanged pages are
//! added, and a rename publishes them all. The result has the same bytes either way.

use std::io::IoSliceMut;
use std::sync::atomic::{AtomicBool, Ordering};

use hashbrown::HashSet;
use parking_lot::Mutex;
use rayon::prelude::*;
use recover_format::checksum::is_zero;
use recover_format::{PageNumber, SpaceId};
use recover_storage::{Ownership, can_replace, free_space};

use crate::staging::Destination;
use crate::{FinalPages, Result, Space, StagingPlace, Tablespaces};

const COPY_BYTES: usize = 256 << 10;

pub(crate) struct Replacement {
    pub destination: Destination,
    /// Pages that have been freed, and so must get their old bytes.
    freed: Mutex<HashSet<PageNumber>>,
    /// Those that have got them.
    copied: Mutex<HashSet<PageNumber>>,
    is_given_up: AtomicBool,
}

impl Replacement {
    pub(crate) fn note_freed(&self, number: PageNumber) {
        self.freed.lock().insert(number);
    }
}

impl Tablespaces {
    /// Says that about so many pages of a tablespace are going to change, which decides how they are staged.
    pub fn expect_changes(&self, id: SpaceId, pages: u64) -> Result<()> {
        let (Ok(space), staging) = (self.space(id), &self.shared.staging) else { return Ok(()) };
        let (Ok(flags), [source], None) = (space.flags(), &space.sources[..], space.replacement.get()) else {
            return Ok(());
        };
        let (StagingPlace::Journal(folder) | StagingPlace::Output(folder)) = &staging.place else {
            return Ok(());
        };
        let (bytes, is_in_place) =
            (pages.saturating_mul(staging.slot_size), matches!(staging.place, StagingPlace::Journal(_)));
        let is_worth_it = bytes >= (source.length / 2).max(self.smallest_replaced)
            && !(flags.is_row_compressed() || flags.is_page_compressed())
            && free_space(folder) / 2 >= source.length;
        if !is_worth_it || (is_in_place && !self.directory.lock().locations.contains(&source.path)) {
            return Ok(());
        }
        let Some(file) = staging.create_replacement(folder, Ownership::of(&source.path)?.writable())? else {
            return Ok(());
        };
        if is_in_place && !can_replace(file.path(), &source.path) {
            return Ok(staging.storage.remove(file.path())?);
        }
        file.reserve(source.length)?;
        file.set_length(source.length)?;
        tracing::debug!("{} is written anew, because most of it changes", source.path.display());
        space.replacement.get_or_init(|| Replacement {
            destination: file.into(),
            freed: Mutex::default(),
            copied: Mutex::default(),
            is_given_up: AtomicBool::new(false),
        });
        Ok(())
    }

    pub fn expect_final(&self, pages: FinalPages) {
        *self.shared.staging.final_pages.write() = pages;
    }

    /// Does now what publishing would otherwise have to. No page may be staged meanwhile.
    pub fn copy_freed_pages(&self) -> Result<()> {
        self.open_spaces().iter().try_for_each(|space| space.copy_freed_pages())
    }
}

impl Space {
    /// The replacement that pages are staged in.
    pub(crate) fn replacement_in_use(&self) -> Option<&Replacement> {
        self.replacement.get().filter(|replacement| !replacement.is_given_up.load(Ordering::Relaxed))
    }

    pub(crate) fn write_replacement(&self, to: &Replacement, first: PageNumber, pages: &[u8]) -> Result<()> {
        let staging = &self.shared.staging;
        let offset = u64::from(first.0) * staging.slot_size;
        to.destination.file.write(offset, pages)?;
        staging.note_written(&to.destination, offset, pages.len(), false);
        Ok(())
    }

    /// The pages that are staged in the replacement.
    fn replaced_pages(&self) -> HashSet<PageNumber> {
        self.staged
            .lock()
            .iter()
            .filter(|(_, slot)| slot.index.is_none())
            .map(|(number, _)| *number)
            .collect()
    }

    fn copy_freed_pages(&self) -> Result<()> {
        let Some(replacement) = self.replacement_in_use() else { return Ok(()) };
        let mut freed: Vec<_> = replacement.freed.lock().drain().collect();
        freed.retain(|number| !self.is_staged(*number));
        freed.sort_unstable();
        self.copy_from_source(replacement, &freed, true)?;
        replacement.copied.lock().extend(freed);
        Ok(())
    }

    /// `numbers` ascend. Zeros need writing only `over_others`.
    fn copy_from_source(&self, to: &Replacement, numbers: &[PageNumber], over_others: bool) -> Result<()> {
        let size = self.shared.page_size.bytes();
        let runs = numbers.chunk_by(|left, right| left.0 + 1 == right.0);
        let runs: Vec<_> = runs.flat_map(|run| run.chunks(COPY_BYTES / size)).collect();
        let copy = |buffer: &mut Vec<u8>, run: &[PageNumber]| {
            let (offset, pages) = (u64::from(run[0].0) * size as u64, &mut buffer[..run.len() * size]);
            self.sources.iter().try_for_each(|source| source.read(offset, &mut [IoSliceMut::new(pages)]))?;
            if over_others || !is_zero(pages) { self.write_replacement(to, run[0], pages) } else { Ok(()) }
        };
        runs.into_par_iter().try_for_each_init(|| vec![0; COPY_BYTES], copy)
    }

    /// Completes the replacement as a file of `length` bytes. If far fewer pages have changed than expected,
    /// it moves them to the staging file instead.
    pub(crate) fn settle_replacement(&self, length: u64) -> Result<()> {
        let Some(replacement) = self.replacement_in_use() else { return Ok(()) };
        self.copy_freed_pages()?;
        let (replaced, size) = (self.replaced_pages(), self.shared.staging.slot_size);
        let old_length = self.sources.iter().map(|source| source.length).sum::<u64>().min(length);
        let missing: Vec<_> = {
            let copied = replacement.copied.lock();
            let all = (0..old_length.div_ceil(size).try_into().unwrap_or(u32::MAX)).map(PageNumber);
            all.filter(|number| !replaced.contains(number) && !copied.contains(number)).collect()
        };
        if missing.len() as u64 * size <= old_length / 3 * 2 && self.flags()?.physical_size() as u64 == size {
            self.copy_from_source(replacement, &missing, false)?;
            return Ok(replacement.destination.file.set_length(length)?);
        }
        replacement.is_given_up.store(true, Ordering::Relaxed);
        let mut numbers: Vec<_> = replaced.into_iter().collect();
        numbers.sort_unstable();
        let mut page = vec![0; size as usize];
        numbers.into_iter().try_for_each(|number| {
            self.read_stored(number, &mut [&mut page])?;
            self.stage_again(number, &page)
        })
    }
}
