//! The doublewrite buffer (`buf_dblwr_t`): spare copies of the pages that were being written.
//!
//! A crash can tear a page, and redo cannot mend one that is half old and half new. So the server writes
//! each page here first, and to its own place only once that is durable.
//!
//! ```text
//! system tablespace
//! | page 5 | … | block 1: one extent of slots | block 2: the same | …
//!      |         ^                              ^
//!      +---------+------------------------------+  TRX_SYS_DOUBLEWRITE, near the end of page 5
//!
//! slot, of the full page size
//! | a page of any tablespace, as it is stored | zeros, after a ROW_FORMAT=COMPRESSED frame |
//! ```
//!
//! Nothing lists what the slots hold: a copy is known by its own header. Old copies stay until their slots
//! are used again, so only those within a range of LSNs count.

use std::ops::{Range, RangeInclusive};

use recover_format::checksum::is_zero;
use recover_format::page::{PageHeader, SpaceHeader, SystemPage};
use recover_format::{Lsn, PageId, PageNumber, PageSize, SpaceId};

use crate::codec::Origin;
use crate::error::Result;
use crate::first_page::is_first_page;
use crate::source::SourceFile;
use crate::tablespace::Tablespace;

/// A slot that is not blank.
struct Slot {
    /// Where it is in the system tablespace.
    place: PageNumber,
    copy: Vec<u8>,
}

impl Slot {
    fn lsn(&self) -> Lsn {
        PageHeader(&self.copy).lsn()
    }
}

/// The whole buffer, in memory.
pub struct Doublewrite {
    blocks: Vec<Range<u32>>,
    slots: Vec<Slot>,
}

impl Doublewrite {
    /// Reads it from the first file of the system tablespace. It is empty if that has none.
    pub fn read(system: &SourceFile, page_size: PageSize) -> Result<Self> {
        // Not verified: this page may itself be the torn one, and these words never change.
        let system_page = system.read_page(SystemPage::ID.number, page_size)?;
        let mut buffer = Self { blocks: Vec::new(), slots: Vec::new() };
        for first in SystemPage(&system_page[..]).doublewrite_blocks().into_iter().flatten() {
            let block = first.0..first.0.saturating_add(page_size.pages_per_extent());
            for place in block.clone().map(PageNumber) {
                let copy = system.read_page(place, page_size)?;
                if !is_zero(&copy) {
                    buffer.slots.push(Slot { place, copy });
                }
            }
            buffer.blocks.push(block);
        }
        Ok(buffer)
    }

    /// Whether this page of the system tablespace is a slot, and so holds a copy of another.
    pub fn contains(&self, number: PageNumber) -> bool {
        self.blocks.iter().any(|block| block.contains(&number.0))
    }

    fn within(&self, usable: &RangeInclusive<Lsn>) -> impl Iterator<Item = &[u8]> {
        self.slots.iter().filter(|slot| usable.contains(&slot.lsn())).map(|slot| &slot.copy[..])
    }

    /// An intact copy of page 0 of `space`.
    pub fn first_page(&self, space: SpaceId, usable: &RangeInclusive<Lsn>) -> Option<&[u8]> {
        self.within(usable).find(|page| is_first_page(page) && SpaceHeader(page).space() == space)
    }

    /// The intact copies, in stored form, of those pages that the files of `space` hold and that `matter`.
    /// There are none while its page 0 is unknown.
    pub fn copies_of(
        &self,
        space: &Tablespace,
        usable: &RangeInclusive<Lsn>,
        matters: impl Fn(PageId) -> bool,
    ) -> impl Iterator<Item = (PageNumber, &[u8])> {
        let codec = space.codec().ok();
        self.within(usable).filter_map(move |copy| {
            let codec = codec.as_ref()?;
            let size = codec.flags().physical_size();
            let id = space.id().page(PageHeader(copy).number());
            let is_usable = codec.may_hold(id.space, copy)
                && matters(id)
                && id.number.0 < space.files().whole_pages(size)
                && codec.decode(id, &mut copy[..size].to_vec(), Origin::Server).is_ok();
            if is_usable { Some((id.number, copy)) } else { None }
        })
    }

    /// The pages of the system tablespace that hold a copy newer than `lsn`.
    pub fn slots_after(&self, lsn: Lsn) -> impl Iterator<Item = PageNumber> {
        self.slots.iter().filter(move |slot| slot.lsn() > lsn).map(|slot| slot.place)
    }
}
