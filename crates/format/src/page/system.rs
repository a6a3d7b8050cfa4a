//! The fixed pages of the system tablespace, and rollback segment headers.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{SegmentHeader, TRAILER};
use crate::stored::{field, set_field, view};
use crate::{PageId, PageNumber, SpaceId, TableId, TrxId};

view! {
    /// The transaction system page (`TRX_SYS`).
    SystemPage {
        /// The transaction counter of servers before 10.3.
        38 old_trx_counter set_old_trx_counter: TrxId,
    }
}

impl SystemPage<&[u8]> {
    pub const ID: PageId = SpaceId::SYSTEM.page(PageNumber(5));

    /// The header page of each of the 128 rollback segments that is in use.
    pub fn rollback_segments(&self) -> impl Iterator<Item = Option<PageId>> {
        (0..128).map(|slot| {
            let space: SpaceId = field(self.0, 56 + 8 * slot);
            field::<Option<PageNumber>>(self.0, 60 + 8 * slot).map(|number| space.page(number))
        })
    }

    /// The first pages of the two doublewrite blocks, each one extent long.
    pub fn doublewrite_blocks(&self) -> Option<[PageNumber; 2]> {
        let at = self.0.len() - 190;
        (field::<u32>(self.0, at) == 0x1FFF_BD5F).then(|| [field(self.0, at + 4), field(self.0, at + 8)])
    }

    pub fn doublewrite_segment(&self) -> SegmentHeader {
        field(self.0, self.0.len() - 200)
    }
}

view! {
    /// The data dictionary's header: the root pages of the tables that describe all others.
    DictionaryHeader {
        /// The highest ids that it has handed out.
        46 last_table_id set_last_table_id: TableId,
        62 last_space_id set_last_space_id: SpaceId,
        70 tables_root set_tables_root: PageNumber,
        74 table_ids_root set_table_ids_root: PageNumber,
        78 columns_root set_columns_root: PageNumber,
        82 indexes_root set_indexes_root: PageNumber,
        86 fields_root set_fields_root: PageNumber,
    }
}

impl DictionaryHeader<&[u8]> {
    pub const ID: PageId = SpaceId::SYSTEM.page(PageNumber(7));
}

/// A file of the binary log, and an offset in it. Each commit notes where it ends there in its rollback segment.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct BinlogPosition {
    pub file: String,
    pub offset: u64,
}

view! {
    /// The header page of a rollback segment (`TRX_RSEG_*`).
    RollbackSegmentPage {
        /// Not 0 in files from before 10.3.5, which hold garbage after the slots.
        38 old_format set_old_format: u32,
        /// Pages of undo segments that are in the history and no longer hold a slot.
        42 history_pages set_history_pages: u32,
        62 segment set_segment: SegmentHeader,
    }
}

const SLOTS: usize = 72;
const BINLOG_NAME_SIZE: usize = 512;

impl<B> RollbackSegmentPage<B> {
    /// The list of committed undo logs, newest first.
    pub const HISTORY: usize = 46;
}

impl<B: AsRef<[u8]>> RollbackSegmentPage<B> {
    fn slots_end(&self) -> usize {
        SLOTS + self.0.as_ref().len() / 4
    }

    /// The first page of each undo segment that holds a slot, with the slot's number.
    pub fn undo_segments(&self) -> impl Iterator<Item = (usize, PageNumber)> {
        let page = self.0.as_ref();
        (0..page.len() / 16).filter_map(|slot| Some((slot, field::<Option<_>>(page, SLOTS + 4 * slot)?)))
    }

    /// A lower bound of the transaction counter.
    pub fn max_trx_id(&self) -> TrxId {
        if self.old_format() == 0 { field(self.0.as_ref(), self.slots_end()) } else { TrxId(0) }
    }

    /// Where in the page the binlog position lies: an offset (8), and a name that ends with a zero.
    pub fn binlog_position_range(&self) -> Range<usize> {
        self.slots_end() + 8..self.slots_end() + 16 + BINLOG_NAME_SIZE
    }

    pub fn binlog_position(&self) -> Option<BinlogPosition> {
        let (page, at) = (self.0.as_ref(), self.slots_end());
        let name = page.get(at + 16..at + 16 + BINLOG_NAME_SIZE)?.split(|byte| *byte == 0).next()?;
        (self.old_format() == 0 && !name.is_empty()).then(|| BinlogPosition {
            file: String::from_utf8_lossy(name).into_owned(),
            offset: field(page, at + 8),
        })
    }
}

impl RollbackSegmentPage<&mut [u8]> {
    pub fn release_slot(&mut self, slot: usize) {
        set_field(self.0, SLOTS + 4 * slot, None::<PageNumber>);
    }

    fn upgrade(&mut self) {
        if self.old_format() != 0 {
            let (start, end) = (self.slots_end(), self.0.len() - TRAILER);
            self.0[start..end].fill(0);
            self.set_old_format(0);
        }
    }

    pub fn raise_max_trx_id(&mut self, id: TrxId) {
        self.upgrade();
        let (at, id) = (self.slots_end(), id.max(self.max_trx_id()));
        set_field(self.0, at, id);
    }

    pub fn set_binlog_position(&mut self, position: &BinlogPosition) {
        self.upgrade();
        let at = self.slots_end();
        set_field(self.0, at + 8, position.offset);
        let name = &mut self.0[at + 16..at + 16 + BINLOG_NAME_SIZE];
        name.fill(0);
        let length = position.file.len().min(BINLOG_NAME_SIZE - 1);
        name[..length].copy_from_slice(&position.file.as_bytes()[..length]);
    }
}
