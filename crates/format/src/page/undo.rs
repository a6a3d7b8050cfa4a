//! Undo pages and the log headers on them.

use std::fmt;

use super::{ListBase, ListNode, PageHeader, PageType, SegmentHeader, TRAILER};
use crate::stored::view;
use crate::{Malformed, TrxId, ensure, slice, slice_mut, write};

/// `TRX_UNDO_STATE`: what became of the last log in an undo segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UndoState(pub u16);

impl UndoState {
    pub const ACTIVE: Self = Self(1);
    pub const CACHED: Self = Self(2);
    pub const TO_PURGE: Self = Self(4);
    pub const PREPARED: Self = Self(5);
}

crate::stored::stored_as!(UndoState(u16));

view! {
    /// A page of an undo segment. The fields from `state` on exist on its first page only.
    UndoPage {
        /// 1 marks an insert log of a server before 10.3.
        38 old_kind set_old_kind: u16,
        40 latest_log_start set_latest_log_start: u16,
        42 first_free set_first_free: u16,
        44 node set_node: ListNode,
        56 state set_state: UndoState,
        58 last_log set_last_log: u16,
        60 segment set_segment: SegmentHeader,
        70 pages set_pages: ListBase,
    }
}

impl<B> UndoPage<B> {
    pub const NODE: usize = 44;
    /// Where records start on all pages but the first.
    pub const RECORDS: usize = 56;
    pub const PAGES: usize = 70;
    pub const FIRST_LOG: usize = 86;
}

impl<'a> UndoPage<&'a [u8]> {
    pub fn log_header(&self, offset: usize) -> Result<UndoLogHeader<&'a [u8]>, Malformed> {
        ensure(offset >= Self::FIRST_LOG, "an undo log header lies inside the page header")?;
        slice(self.0, offset, LOG_HEADER_SIZE).map(UndoLogHeader)
    }

    /// The XA identifier in the log header at `offset`.
    pub fn xid(&self, offset: usize) -> Result<Option<Xid>, Malformed> {
        if self.log_header(offset)?.has_xid() == 0 {
            return Ok(None);
        }
        let mut reader = crate::Reader::new(slice(self.0, offset + LOG_HEADER_SIZE, 12 + 128)?);
        let (format, global, branch) =
            (reader.fixed::<u32>()?, reader.fixed::<u32>()?, reader.fixed::<u32>()?);
        ensure(global <= 64 && branch <= 64, "an XID is too long")?;
        let global = reader.bytes(global as usize)?.to_vec();
        Ok(Some(Xid { format: format as i32, global, branch: reader.bytes(branch as usize)?.to_vec() }))
    }
}

impl UndoPage<&mut [u8]> {
    pub fn log_header_mut(&mut self, offset: usize) -> Result<UndoLogHeader<&mut [u8]>, Malformed> {
        slice_mut(self.0, offset, LOG_HEADER_SIZE).map(UndoLogHeader)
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
        let start = usize::from(self.first_free());
        let end = start + record.len() + 4;
        ensure(start >= Self::RECORDS && end + 2 < self.0.len() - TRAILER, "an undo record does not fit")?;
        write(self.0, start, end as u16)?;
        slice_mut(self.0, start + 2, record.len())?.copy_from_slice(record);
        write(self.0, end - 2, start as u16)?;
        self.set_first_free(end as u16);
        Ok(())
    }
}

const LOG_HEADER_SIZE: usize = 46;

view! {
    /// The header of one transaction's undo log (`TRX_UNDO_*`).
    UndoLogHeader {
        0 trx_id set_trx_id: TrxId,
        /// 0 until the transaction commits.
        8 commit_number set_commit_number: TrxId,
        16 needs_purge set_needs_purge: u16,
        18 first_record set_first_record: u16,
        20 has_xid set_has_xid: u8,
        30 next_log set_next_log: u16,
    }
}

impl<B> UndoLogHeader<B> {
    /// Its node in the history list.
    pub const HISTORY_NODE: usize = 34;
}

/// The identifier of a two-phase transaction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Xid {
    pub format: i32,
    pub global: Vec<u8>,
    pub branch: Vec<u8>,
}

impl Xid {
    /// The number by which the binary log knows this transaction, if the server itself prepared it.
    pub fn internal_number(&self) -> Option<u64> {
        let rest = self.global.strip_prefix(b"MySQLXid")?;
        let is_internal = self.format == 1 && self.branch.is_empty() && matches!(rest.len(), 12 | 16);
        rest.last_chunk().filter(|_| is_internal).map(|number| u64::from_le_bytes(*number))
    }
}

/// As `XA COMMIT` takes it.
impl fmt::Display for Xid {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        for part in [&self.global, &self.branch] {
            if part.iter().all(|byte| byte.is_ascii_alphanumeric() || b"_-.: ".contains(byte)) {
                write!(formatter, "'{}',", String::from_utf8_lossy(part))?;
            } else {
                formatter.write_str("X'")?;
                part.iter().try_for_each(|byte| write!(formatter, "{byte:02x}"))?;
                formatter.write_str("',")?;
            }
        }
        write!(formatter, "{}", self.format)
    }
}
