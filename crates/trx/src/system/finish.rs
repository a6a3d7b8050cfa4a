//! Ending a transaction in its undo log.

use recover_btree::{FileSegment, Pages, Result};
use recover_format::page::{
    Address, BinlogPosition, ListBase, ListNode, PageHeader, RollbackSegmentPage, UndoLogHeader, UndoPage,
    UndoState, Xid,
};
use recover_format::{Malformed, TrxId};

use super::scan::{Transaction, TransactionSystem};

const FIRST_LOG: usize = UndoPage::<()>::FIRST_LOG;

impl TransactionSystem {
    /// Leaves the log as the server does after a rollback: cached, without records and outside the
    /// history. Purge must never see the records, or it would free the BLOBs that are live again.
    pub(crate) fn discard_log(&self, pages: Pages<'_>, transaction: &Transaction) -> Result<()> {
        let Transaction { first_page, header, .. } = *transaction;
        let segment = pages.modify(first_page, |page| {
            let mut undo = UndoPage(page);
            let node = Some(Address::new(first_page.number, UndoPage::<()>::NODE));
            undo.set_pages(ListBase { length: 1, first: node, last: node });
            undo.set_node(ListNode::default());
            undo.set_state(UndoState::CACHED);
            remove_last_log(&mut undo, header)?;
            Ok(undo.segment())
        })?;
        FileSegment::open(pages, first_page, segment)?.release_all_but(Some(first_page.number))?;
        // The id may just have gone from the only place that the server would have learned it from.
        pages.modify(transaction.segment, |page| {
            RollbackSegmentPage(page).raise_max_trx_id(self.highest_id);
            Ok(())
        })
    }

    /// Commits a prepared transaction: its log gets the next commit number, and moves from its slot to the front of
    /// the history, where purge finds it. `position` is its end in the binary log, if that has it.
    pub fn commit(
        &mut self,
        pages: Pages<'_>,
        transaction: &Transaction,
        position: Option<&BinlogPosition>,
    ) -> Result<()> {
        let Transaction { first_page, header, segment, slot, .. } = *transaction;
        self.highest_id = TrxId(self.highest_id.0.saturating_add(1));
        let page_count = pages.modify(first_page, |page| {
            let mut undo = UndoPage(page);
            undo.set_state(UndoState::TO_PURGE);
            let mut log = undo.log_header_mut(header)?;
            log.set_commit_number(self.highest_id);
            log.set_needs_purge(1);
            Ok(undo.pages().length)
        })?;
        let history = Address::new(segment.number, RollbackSegmentPage::<()>::HISTORY);
        pages.push_front(
            segment.space,
            history,
            Address::new(first_page.number, header + UndoLogHeader::<()>::HISTORY_NODE),
        )?;
        self.binlog = position.cloned().max(self.binlog.take());
        let cluster_xid = transaction.xid.as_ref().filter(|xid| xid.cluster_position().is_some());
        self.advance_cluster(cluster_xid.and_then(Xid::cluster_position));
        pages.modify(segment, |page| {
            let mut segment = RollbackSegmentPage(page);
            segment.release_slot(slot);
            segment.set_history_pages(segment.history_pages().saturating_add(page_count));
            segment.raise_max_trx_id(self.highest_id);
            if let Some(position) = position {
                segment.set_binlog_position(position);
            }
            if let Some(xid) = cluster_xid {
                segment.set_cluster_xid(xid);
            }
            Ok(())
        })
    }

    /// A server of 10.5 takes the binlog position from the header with the highest page LSN. So each header that has been
    /// written gets the position of the last commit before `reached`, which is that of the result.
    pub fn renew_positions(&self, pages: Pages<'_>, reached: Option<&BinlogPosition>) -> Result<()> {
        let noted = self.positions.iter().filter_map(|segment| segment.position.as_ref()).chain(&self.binlog);
        let last_commit = noted.filter(|position| reached.is_none_or(|reached| *position <= reached)).max();
        let Some(newest) = last_commit.or(reached) else { return Ok(()) };
        for header in self.segments() {
            let is_stale = |page: &[u8]| {
                let position = RollbackSegmentPage(page).binlog_position();
                Ok(PageHeader(page).lsn() == pages.lsn
                    && position.is_some_and(|position| position != *newest))
            };
            if pages.pool.inspect(header, is_stale)? {
                pages.modify(header, |page| {
                    RollbackSegmentPage(page).set_binlog_position(newest);
                    Ok(())
                })?;
            }
        }
        Ok(())
    }

    /// Makes a prepared transaction an ordinary unfinished one, which the server will roll back.
    pub fn unprepare(&self, pages: Pages<'_>, transaction: &Transaction) -> Result<()> {
        pages.modify(transaction.first_page, |page| {
            UndoPage(page).set_state(UndoState::ACTIVE);
            Ok(())
        })
    }
}

/// Empties the log at `header`. If earlier logs share the page its header goes too, or the page could
/// be too full for the next transaction.
fn remove_last_log(undo: &mut UndoPage<&mut [u8]>, header: usize) -> Result<(), Malformed> {
    if header == FIRST_LOG {
        let first_record = undo.log_header_mut(header)?.first_record();
        undo.cut_at(usize::from(first_record).max(FIRST_LOG));
        return Ok(());
    }
    // The backward links are not to be trusted in old files.
    let mut previous = FIRST_LOG;
    loop {
        match usize::from(undo.log_header_mut(previous)?.next_log()) {
            next if next == header => break,
            next if next > previous => previous = next,
            _ => return Err(Malformed("its undo log headers do not form a list")),
        }
    }
    let mut log = undo.log_header_mut(previous)?;
    log.set_next_log(0);
    let first_record = log.first_record();
    undo.set_latest_log_start(first_record);
    undo.set_last_log(previous as u16);
    undo.cut_at(header);
    Ok(())
}
