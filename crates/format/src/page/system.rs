//! The fixed pages of the system tablespace, and rollback segment headers.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::xid::{XID_SIZE, Xid};
use super::{SegmentHeader, TRAILER};
use crate::stored::{field, set_field, view};
use crate::{PageId, PageNumber, SpaceId, TableId, TrxId};

view! {
    /// The transaction system page (`TRX_SYS_*`), from which all undo logs are found.
    ///
    /// ```text
    ///      38  old transaction counter
    ///      46  file segment header
    ///      56  128 slots: tablespace id (4) and page number (4) of a rollback segment's header
    /// end-200  the doublewrite buffer: file segment header,
    /// end-190  magic number, first page of block 1, first page of block 2
    /// ```
    SystemPage {
        /// The transaction counter of servers before 10.3.
        38 old_trx_counter set_old_trx_counter: TrxId,
    }
}

const ROLLBACK_SEGMENTS: usize = 56;
const MOST_ROLLBACK_SEGMENTS: usize = 128;
const ROLLBACK_SEGMENT_SLOT_SIZE: usize = 8;
/// Distances from the end of the page.
const DOUBLEWRITE_SEGMENT: usize = 200;
const DOUBLEWRITE_BLOCKS: usize = 190;
const DOUBLEWRITE_MAGIC: u32 = 0x1FFF_BD5F;

impl SystemPage<&[u8]> {
    /// It is at the same place in every installation.
    pub const ID: PageId = SpaceId::SYSTEM.page(PageNumber(5));

    /// The header page of each of the 128 rollback segments that is in use.
    pub fn rollback_segments(&self) -> impl Iterator<Item = Option<PageId>> {
        (0..MOST_ROLLBACK_SEGMENTS).map(|slot| {
            let at = ROLLBACK_SEGMENTS + ROLLBACK_SEGMENT_SLOT_SIZE * slot;
            let space: SpaceId = field(self.0, at);
            field::<Option<PageNumber>>(self.0, at + size_of::<SpaceId>()).map(|number| space.page(number))
        })
    }

    /// The first pages of the two doublewrite blocks, each one extent long.
    pub fn doublewrite_blocks(&self) -> Option<[PageNumber; 2]> {
        let at = self.0.len() - DOUBLEWRITE_BLOCKS;
        if field::<u32>(self.0, at) != DOUBLEWRITE_MAGIC {
            return None;
        }
        Some([field(self.0, at + 4), field(self.0, at + 8)])
    }

    /// The file segment that owns those blocks.
    pub fn doublewrite_segment(&self) -> SegmentHeader {
        field(self.0, self.0.len() - DOUBLEWRITE_SEGMENT)
    }
}

view! {
    /// The data dictionary's header (`DICT_HDR_*`): the root pages of the tables that describe all others.
    ///
    /// ```text
    /// 38  last row id         62  last tablespace id     74  its index by id      82  SYS_INDEXES
    /// 46  last table id       66  unused                 78  SYS_COLUMNS          86  SYS_FIELDS
    /// 54  last index id       70  SYS_TABLES
    /// ```
    DictionaryHeader {
        /// The highest table id that has been handed out. Rollback never lowers it.
        46 last_table_id set_last_table_id: TableId,
        /// The same for tablespaces.
        62 last_space_id set_last_space_id: SpaceId,
        /// The root of `SYS_TABLES`, which is ordered by name.
        70 tables_root set_tables_root: PageNumber,
        /// The root of its secondary index, which is ordered by table id.
        74 table_ids_root set_table_ids_root: PageNumber,
        /// The root of `SYS_COLUMNS`.
        78 columns_root set_columns_root: PageNumber,
        /// The root of `SYS_INDEXES`.
        82 indexes_root set_indexes_root: PageNumber,
        /// The root of `SYS_FIELDS`.
        86 fields_root set_fields_root: PageNumber,
    }
}

impl DictionaryHeader<&[u8]> {
    /// It is at the same place in every installation.
    pub const ID: PageId = SpaceId::SYSTEM.page(PageNumber(7));
}

/// A file of the binary log, and an offset in it. Each commit notes where it ends there in its rollback segment.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct BinlogPosition {
    /// The name as the server opened it, which may start with a folder.
    pub file: String,
    /// In bytes from the start of that file.
    pub offset: u64,
}

view! {
    /// The header page of a rollback segment (`TRX_RSEG_*`): the undo logs of running transactions in slots,
    /// and those of committed ones in the history list, until purge has dealt with them.
    ///
    /// ```text
    ///     38  format
    ///     42  pages in the history
    ///     46  list: the history
    ///     62  file segment header
    ///     72  slots: the first page of an undo segment (4). They take a quarter of the page, up to M
    ///      M  highest transaction id
    ///  M + 8  binlog offset
    /// M + 16  binlog file name (512), ended by a zero
    /// M + 528  under Galera, the XID of the last commit (140)
    /// ```
    RollbackSegmentPage {
        /// Not 0 in files from before 10.3.5, which hold garbage after the slots.
        38 old_format set_old_format: u32,
        /// Pages of undo segments that are in the history and no longer hold a slot.
        42 history_pages set_history_pages: u32,
        /// The file segment that owns this page.
        62 segment set_segment: SegmentHeader,
    }
}

const SLOTS: usize = 72;
const SLOT_SIZE: usize = 4;
/// From the end of the slots.
const BINLOG_OFFSET: usize = 8;
const BINLOG_NAME: usize = 16;
const BINLOG_NAME_SIZE: usize = 512;

impl<B> RollbackSegmentPage<B> {
    /// The list of committed undo logs, newest first.
    pub const HISTORY: usize = 46;
}

impl<B: AsRef<[u8]>> RollbackSegmentPage<B> {
    fn slot_count(&self) -> usize {
        self.0.as_ref().len() / 4 / SLOT_SIZE
    }

    fn slots_end(&self) -> usize {
        SLOTS + SLOT_SIZE * self.slot_count()
    }

    fn binlog_name_range(&self) -> Range<usize> {
        let start = self.slots_end() + BINLOG_NAME;
        start..start + BINLOG_NAME_SIZE
    }

    /// The first page of each undo segment that holds a slot, with the slot's number.
    pub fn undo_segments(&self) -> impl Iterator<Item = (usize, PageNumber)> {
        let page = self.0.as_ref();
        (0..self.slot_count())
            .filter_map(|slot| Some((slot, field::<Option<_>>(page, SLOTS + SLOT_SIZE * slot)?)))
    }

    /// A lower bound of the transaction counter.
    pub fn max_trx_id(&self) -> TrxId {
        if self.old_format() == 0 { field(self.0.as_ref(), self.slots_end()) } else { TrxId(0) }
    }

    /// Where in the page the binlog position lies: an offset (8), and a name that ends with a zero.
    pub fn binlog_position_range(&self) -> Range<usize> {
        self.slots_end() + BINLOG_OFFSET..self.binlog_name_range().end
    }

    /// Where in the page [`Self::cluster_xid`] lies.
    pub fn cluster_xid_range(&self) -> Range<usize> {
        let start = self.binlog_name_range().end;
        start..start + XID_SIZE
    }

    /// The XID with the [cluster position](Xid::cluster_position) that was last noted here (`TRX_RSEG_WSREP_XID_INFO`).
    pub fn cluster_xid(&self) -> Option<Xid> {
        let xid = Xid::parse(self.0.as_ref().get(self.cluster_xid_range())?).ok()?;
        if self.old_format() == 0 && xid.cluster_position().is_some() { Some(xid) } else { None }
    }

    /// Where the last commit that used this rollback segment ends in the binary log, if it was logged.
    pub fn binlog_position(&self) -> Option<BinlogPosition> {
        let page = self.0.as_ref();
        let name = page.get(self.binlog_name_range())?.split(|byte| *byte == 0).next()?;
        if self.old_format() != 0 || name.is_empty() {
            return None;
        }
        let file = String::from_utf8_lossy(name).into_owned();
        Some(BinlogPosition { file, offset: field(page, self.slots_end() + BINLOG_OFFSET) })
    }
}

impl RollbackSegmentPage<&mut [u8]> {
    /// Empties a slot. The undo segment that held it is not freed.
    pub fn release_slot(&mut self, slot: usize) {
        set_field(self.0, SLOTS + SLOT_SIZE * slot, None::<PageNumber>);
    }

    /// Wipes the garbage that an old server left after the slots, so that the fields there can be used.
    fn upgrade(&mut self) {
        if self.old_format() != 0 {
            let (start, end) = (self.slots_end(), self.0.len() - TRAILER);
            self.0[start..end].fill(0);
            self.set_old_format(0);
        }
    }

    /// Makes sure that the server's transaction counter resumes above `id`.
    pub fn raise_max_trx_id(&mut self, id: TrxId) {
        self.upgrade();
        let highest = id.max(self.max_trx_id());
        set_field(self.0, self.slots_end(), highest);
    }

    /// Overwrites [`Self::cluster_xid`].
    pub fn set_cluster_xid(&mut self, xid: &Xid) {
        self.upgrade();
        let range = self.cluster_xid_range();
        self.0[range].copy_from_slice(&xid.encode());
    }

    /// Overwrites [`Self::binlog_position`]. A name of over 511 bytes is cut short.
    pub fn set_binlog_position(&mut self, position: &BinlogPosition) {
        self.upgrade();
        set_field(self.0, self.slots_end() + BINLOG_OFFSET, position.offset);
        let range = self.binlog_name_range();
        let name = &mut self.0[range];
        name.fill(0);
        let length = position.file.len().min(BINLOG_NAME_SIZE - 1);
        name[..length].copy_from_slice(&position.file.as_bytes()[..length]);
    }
}
