//! Reading pages from wherever their latest version is. Every buffer has the full page size.

use std::ops::Range;

use recover_format::PageNumber;
use recover_format::page::PageHeader;
use recover_tablespace::{Origin, Problem, Result, StoredPage};

use super::Space;
use crate::staging::Slot;

/// How much a walk reads at a time.
const WALK_BYTES: usize = 256 << 10;

impl Space {
    /// Reads one plain page, past any cache.
    pub fn read(&self, number: PageNumber, page: &mut [u8]) -> Result<()> {
        self.read_stored(number, &mut [page])?;
        self.decode(number, page)
    }

    /// Reads consecutive pages as they are stored.
    pub fn read_stored(&self, first: PageNumber, pages: &mut [&mut [u8]]) -> Result<()> {
        let size = self.flags()?.physical_size();
        let number = |index: usize| PageNumber(first.0.saturating_add(index as u32));
        let slots: Vec<_> = {
            let staged = self.staged.lock();
            (0..pages.len()).map(|index| staged.get(&number(index)).copied()).collect()
        };
        let mut start = 0;
        // Each run is one staged page, or neighbours that are all on disk.
        for run in slots.chunk_by(|left, right| left.is_none() && right.is_none()) {
            match run[0] {
                Some(slot) => self.read_staged(number(start), slot, &mut pages[start][..size])?,
                None => {
                    self.on_disk.files().read(number(start), size, &mut pages[start..start + run.len()])?
                }
            }
            start += run.len();
        }
        for page in pages {
            page[size..].fill(0);
        }
        Ok(())
    }

    fn read_staged(&self, number: PageNumber, slot: Slot, page: &mut [u8]) -> Result<()> {
        let staging = &self.shared.staging;
        match (slot.index, self.replacement.get()) {
            (None, Some(replacement)) => {
                replacement.file().read(u64::from(number.0) * staging.slot_size, page)?
            }
            (index, _) => staging.file()?.read(staging.offset(index.unwrap_or_default()), page)?,
        }
        Ok(())
    }

    fn origin(&self, number: PageNumber) -> Origin {
        self.staged.lock().get(&number).map_or(Origin::Server, |slot| slot.origin)
    }

    /// Verifies a page from [`Self::read_stored`] and makes it plain.
    pub fn decode(&self, number: PageNumber, page: &mut [u8]) -> Result<()> {
        self.on_disk.decode(number, page, || self.origin(number))?;
        let lsn = PageHeader(&*page).lsn();
        let end = self.shared.log_end;
        if lsn > end && !self.is_staged(number) {
            let path = self.path().to_owned();
            return Err(Problem::NewerThanLog { path, page: self.id().page(number), lsn, end }.into());
        }
        Ok(())
    }

    /// Whether a page from [`Self::read_stored`] has the right checksum. This may change its bytes.
    pub fn is_intact(&self, number: PageNumber, page: &mut [u8]) -> Result<bool> {
        self.on_disk.is_intact(number, page, || self.origin(number))
    }

    /// Says of each of `pages` what state it is in. That needs no key.
    pub fn walk(&self, pages: Range<u32>, mut visit: impl FnMut(PageNumber, StoredPage)) -> Result<()> {
        let size = self.shared.page_size.bytes();
        let mut buffer = vec![0; WALK_BYTES.min(pages.len() * size)];
        for first in pages.clone().step_by(WALK_BYTES / size) {
            let mut group: Vec<_> =
                buffer.chunks_exact_mut(size).take((pages.end - first) as usize).collect();
            self.read_stored(PageNumber(first), &mut group)?;
            for (page, number) in group.into_iter().zip((first..pages.end).map(PageNumber)) {
                visit(number, self.on_disk.examine(number, page, || self.origin(number))?);
            }
        }
        Ok(())
    }
}
