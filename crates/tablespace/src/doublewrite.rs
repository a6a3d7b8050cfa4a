//! The doublewrite buffer: spare copies of the pages that were being written.

use std::ops::{Range, RangeInclusive};

use recover_format::checksum::{is_intact, is_zero};
use recover_format::page::{PageHeader, SpaceHeader, SystemPage};
use recover_format::{Lsn, PageId, PageNumber, PageSize, SpaceId};

use crate::codec::Origin;
use crate::source::SourceFile;
use crate::{Result, Space};

#[derive(Default)]
pub(crate) struct Doublewrite {
    pub blocks: Vec<Range<u32>>,
    /// Each slot that is not blank: where it is in the system tablespace, and what it holds.
    slots: Vec<(PageNumber, Vec<u8>)>,
}

impl Doublewrite {
    pub(crate) fn read(system: &SourceFile, page_size: PageSize) -> Result<Self> {
        let size = page_size.bytes();
        let read = |number: PageNumber| system.read_to_vec(u64::from(number.0) * size as u64, size);
        // Not verified: this page may itself be the torn one, and these words never change.
        let system_page = read(SystemPage::ID.number)?;
        let firsts = SystemPage(&system_page[..]).doublewrite_blocks().into_iter().flatten();
        let blocks: Vec<_> =
            firsts.map(|first| first.0..first.0.saturating_add(page_size.pages_per_extent())).collect();
        let mut slots = Vec::new();
        for number in blocks.iter().cloned().flatten().map(PageNumber) {
            slots.push((number, read(number)?));
        }
        slots.retain(|(_, page)| !is_zero(page));
        Ok(Self { blocks, slots })
    }

    fn within(&self, usable: &RangeInclusive<Lsn>) -> impl Iterator<Item = &[u8]> {
        self.slots.iter().map(|(_, page)| &page[..]).filter(|page| usable.contains(&PageHeader(page).lsn()))
    }

    /// A valid copy of page 0 of `space`.
    pub(crate) fn first_page(&self, space: SpaceId, usable: &RangeInclusive<Lsn>) -> Option<&[u8]> {
        self.within(usable).find(|page| is_first_page(page) && SpaceHeader(page).space() == space)
    }

    /// Stages a copy of each page of `space` that is torn on disk and `matters`. Returns how many.
    pub(crate) fn repair(
        &self,
        space: &Space,
        usable: &RangeInclusive<Lsn>,
        log_end: Lsn,
        matters: impl Fn(PageId) -> bool,
    ) -> Result<u64> {
        // Without a codec, the log rebuilds the whole tablespace.
        let Ok(codec) = space.codec() else { return Ok(0) };
        let size = codec.flags.physical_size();
        let mut repaired = 0;
        for copy in self.within(usable).filter(|copy| codec.may_hold(space.id(), copy)) {
            let id = space.id().page(PageHeader(copy).number());
            if !matters(id)
                || id.number.0 >= space.pages_on_disk()?
                || codec.decode(id, &mut copy[..size].to_vec(), Origin::Server).is_err()
            {
                continue;
            }
            let mut page = vec![0; copy.len()];
            space.read_stored(id.number, &mut [&mut page])?;
            // An LSN beyond the log is damage, unless the buffer too shows that the server went on.
            let is_future = |page: &[u8]| PageHeader(page).lsn() > log_end;
            let is_garbled = is_future(&page) && !self.slots.iter().any(|(_, copy)| is_future(copy));
            if is_zero(&page) || is_garbled || !space.is_intact(id.number, &mut page)? {
                tracing::info!(
                    "repaired page {} of {} from the doublewrite buffer",
                    id.number,
                    space.path().display()
                );
                space.stage_stored(&[(id.number, copy)])?;
                repaired += 1;
            }
        }
        Ok(repaired)
    }

    /// Blanks the copies that are newer than `lsn`, lest a later crash bring one of them back.
    pub(crate) fn forget_after(&self, lsn: Lsn, system: &Space) -> Result<()> {
        for (number, copy) in self.slots.iter().filter(|(_, copy)| PageHeader(copy).lsn() > lsn) {
            system.stage_stored(&[(*number, &vec![0; copy.len()])])?;
        }
        Ok(())
    }
}

/// Whether `page` starts with an intact page 0 of some tablespace. Page 0 is always stored plain.
pub(crate) fn is_first_page(page: &[u8]) -> bool {
    let (header, space) = (PageHeader(page), SpaceHeader(page));
    let is_intact = |flags: recover_format::SpaceFlags| {
        page.get(..flags.physical_size()).is_some_and(|page| !is_zero(page) && is_intact(page, flags))
    };
    header.number().0 == 0 && space.flags().is_ok_and(is_intact)
}
