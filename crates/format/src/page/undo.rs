//! Undo pages and the log headers on them.
//!
//! An *undo log* holds what one transaction needs to take its changes back. It lies in an *undo segment*,
//! a list of pages. A segment of one page is used again, so its page may hold several logs. Only the last
//! can be unfinished, or go on to further pages.

use super::xid::{XID_SIZE, Xid};
use super::{ListBase, ListNode, PageHeader, PageType, SegmentHeader, TRAILER};
use crate::stored::view;
use crate::{Malformed, TrxId, ensure, slice, slice_mut, write};

/// `TRX_UNDO_STATE`: what became of the last log in an undo segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UndoState(pub u16);

impl UndoState {
    /// The transaction has not committed, and is to be rolled back.
    pub const ACTIVE: Self = Self(1);
    /// It has finished, and the segment waits in its slot for another.
    pub const CACHED: Self = Self(2);
    /// It has committed, and purge will free the segment.
    pub const TO_PURGE: Self = Self(4);
    /// It has done the first phase of a two-phase commit, and waits for the decision.
    pub const PREPARED: Self = Self(5);
}

crate::stored::stored_as!(UndoState(u16));

view! {
    /// A page of an undo segment (`TRX_UNDO_PAGE_*`, `TRX_UNDO_SEG_*`).
    ///
    /// ```text
    ///       first page                       later pages
    ///     +--------------------------------+------------------+
    ///  38 | kind, latest log's start, first free byte         |
    ///  44 | node in the segment's list of pages               |
    ///     +--------------------------------+------------------+
    ///  56 | state, last log header         | records          |
    ///  60 | file segment header            |                  |
    ///  70 | the list of pages              |                  |
    ///  86 | log header, records            |                  |
    ///     | log header, records ...        |                  |
    ///
    ///  a record:  | offset of the next (2) | contents | its own offset (2) |
    /// ```
    ///
    /// The two offsets let the records be read in both directions.
    UndoPage {
        /// 1 marks an insert log of a server before 10.3.
        38 old_kind set_old_kind: u16,
        /// Where the records of the segment's last log start on this page.
        40 latest_log_start set_latest_log_start: u16,
        /// Where the last record ends.
        42 first_free set_first_free: u16,
        /// The links to the pages before and after this one.
        44 node set_node: ListNode,
        /// First page only: what became of the last log.
        56 state set_state: UndoState,
        /// First page only: the offset of the last log's header.
        58 last_log set_last_log: u16,
        /// First page only: the file segment that owns the pages.
        60 segment set_segment: SegmentHeader,
        /// First page only: all pages of the segment, this one included.
        70 pages set_pages: ListBase,
    }
}

impl<B> UndoPage<B> {
    /// The offset of [`Self::node`], to which the list's links lead.
    pub const NODE: usize = 44;
    /// Where records start on all pages but the first.
    pub const RECORDS: usize = 56;
    /// The offset of [`Self::pages`].
    pub const PAGES: usize = 70;
    /// Where the first page has its first log header.
    pub const FIRST_LOG: usize = 86;
}

impl<'a> UndoPage<&'a [u8]> {
    /// The log header at `offset`, which comes from [`Self::last_log`] or [`UndoLogHeader::next_log`].
    pub fn log_header(&self, offset: usize) -> Result<UndoLogHeader<&'a [u8]>, Malformed> {
        ensure(offset >= Self::FIRST_LOG, "an undo log header lies inside the page header")?;
        slice(self.0, offset, UNDO_LOG_HEADER_SIZE).map(UndoLogHeader)
    }

    /// The XA identifier in the log header at `offset`.
    pub fn xid(&self, offset: usize) -> Result<Option<Xid>, Malformed> {
        if self.log_header(offset)?.has_xid() == 0 {
            return Ok(None);
        }
        Xid::parse(slice(self.0, offset + UNDO_LOG_HEADER_SIZE, XID_SIZE)?).map(Some)
    }
}

impl UndoPage<&mut [u8]> {
    /// The log header at `offset`, for changing it.
    pub fn log_header_mut(&mut self, offset: usize) -> Result<UndoLogHeader<&mut [u8]>, Malformed> {
        slice_mut(self.0, offset, UNDO_LOG_HEADER_SIZE).map(UndoLogHeader)
    }

    /// Makes this an undo page without records. The segment header stays.
    pub fn create(&mut self) {
        PageHeader(&mut *self.0).set_page_type(PageType::UNDO);
        self.set_old_kind(0);
        self.set_latest_log_start(Self::RECORDS as u16);
        self.set_node(ListNode::default());
        self.cut_at(Self::FIRST_LOG);
        self.set_first_free(Self::RECORDS as u16);
    }

    /// Drops everything from `offset` on.
    pub fn cut_at(&mut self, offset: usize) {
        let end = self.0.len() - TRAILER;
        self.0[offset.min(end)..end].fill(0);
        self.set_first_free(offset as u16);
    }

    /// Adds a record between its two links.
    pub fn append(&mut self, record: &[u8]) -> Result<(), Malformed> {
        const LINK: usize = size_of::<u16>();
        let start = usize::from(self.first_free());
        let end = start + LINK + record.len() + LINK;
        ensure(start >= Self::RECORDS && end + LINK < self.0.len() - TRAILER, "an undo record does not fit")?;
        write(self.0, start, end as u16)?;
        slice_mut(self.0, start + LINK, record.len())?.copy_from_slice(record);
        write(self.0, end - LINK, start as u16)?;
        self.set_first_free(end as u16);
        Ok(())
    }
}

view! {
    /// The header of one transaction's undo log (`TRX_UNDO_*`), without the XID.
    ///
    /// ```text
    ///  0  transaction id              22  table id, 0 from 10.6 on
    ///  8  commit number               30  next log header on this page
    /// 16  needs purge                 32  previous log header
    /// 18  first record                34  node in the history list
    /// 20  has an XID                  46  XID: format, two lengths (4 bytes each),
    /// 21  changes the dictionary          then 128 bytes for the two parts
    /// ```
    UndoLogHeader {
        /// The transaction, as `DB_TRX_ID` names it in the rows that it has changed.
        0 trx_id set_trx_id: TrxId,
        /// 0 until the transaction commits.
        8 commit_number set_commit_number: TrxId,
        /// A hint for the purge of older servers.
        16 needs_purge set_needs_purge: u16,
        /// The offset in the page at which the log's records start.
        18 first_record set_first_record: u16,
        /// Not 0 if [`UndoPage::xid`] has been written.
        20 has_xid set_has_xid: u8,
        /// Not 0 for DDL (`TRX_UNDO_DICT_TRANS`).
        21 changes_dictionary set_changes_dictionary: u8,
        /// In 10.5, the table that the transaction creates, or else 0.
        22 created_table set_created_table: crate::TableId,
        /// The offset of the next header in the page, where this log's records end; 0 in the last.
        30 next_log set_next_log: u16,
    }
}

const UNDO_LOG_HEADER_SIZE: usize = 46;

impl<B> UndoLogHeader<B> {
    /// Its node in the history list.
    pub const HISTORY_NODE: usize = 34;
}
