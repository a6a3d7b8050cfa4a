//! The rollback segments, and the transactions that they show as unfinished.

use rayon::prelude::*;
use recover_btree::Result;
use recover_buffer_pool::BufferPool;
use recover_format::page::{
    BinlogPosition, ClusterPosition, ListBase, RollbackSegmentPage, SystemPage, UndoLogHeader, UndoState, Xid,
};
use recover_format::{Malformed, PageId, TableId, TrxId, ensure, read};

use crate::record::undo_page;

/// A row has six bytes for `DB_TRX_ID`.
const TRX_ID_LIMIT: u64 = 1 << 48;
/// Before 10.3, inserts had an undo log of their own (`TRX_UNDO_INSERT`).
const OLD_INSERT_LOG: u16 = 1;

/// A transaction that has written, and has neither committed nor been rolled back to its end.
#[derive(Clone, Debug)]
pub struct Transaction {
    /// The `DB_TRX_ID` of the rows that it wrote.
    pub id: TrxId,
    /// Set if it is prepared.
    pub xid: Option<Xid>,
    /// The header page of its rollback segment, and its slot there.
    pub(crate) segment: PageId,
    pub(crate) slot: usize,
    /// The first page of its undo log, and the offset of its header there.
    pub(crate) first_page: PageId,
    pub(crate) header: usize,
    /// The table that a server of 10.5 drops once it has rolled the transaction back, if that is still there.
    pub(crate) created_table: Option<TableId>,
}

/// What the rollback segments say about all transactions (`trx_sys`).
#[derive(Debug, Default)]
pub struct TransactionSystem {
    /// By the number that roll pointers use.
    pub(crate) segments: Vec<Option<PageId>>,
    /// Active and prepared ones, by id.
    pub unfinished: Vec<Transaction>,
    /// No id or commit number in use is higher.
    pub highest_id: TrxId,
    /// The greatest of the segments' positions. After `RESET MASTER` that is not the latest.
    pub binlog: Option<BinlogPosition>,
    /// Under Galera, the highest of the segments' positions. A node clears them all when it joins another cluster.
    pub cluster: Option<ClusterPosition>,
    /// In bytes: `innodb_page_size`.
    pub page_size: usize,
    /// As they were found. Commits do not change them here.
    pub positions: Vec<SegmentPosition>,
}

/// What one rollback segment knows of the binary log.
#[derive(Clone, Debug)]
pub struct SegmentPosition {
    /// Its header page.
    pub segment: PageId,
    /// Where the last of its transactions that the binary log has ends there.
    pub position: Option<BinlogPosition>,
    cluster: Option<ClusterPosition>,
    /// Of any of its transactions, in the binary log or not. It is 0 in a segment that was never used.
    pub highest_id: TrxId,
    /// The id of the last transaction that began in it, unless purge has freed that undo log.
    pub last_begun: Option<TrxId>,
}

impl TransactionSystem {
    /// Reads the headers of the rollback segments and of their undo logs, but no undo record.
    pub fn scan(pool: &BufferPool<'_>) -> Result<Self> {
        let page = pool.get(SystemPage::ID)?;
        let system_page = SystemPage(&page[..]);
        let segments: Vec<_> = system_page.rollback_segments().collect();
        let parts = segments
            .par_iter()
            .flatten()
            .map(|header| scan_segment(pool, *header))
            .collect::<Result<Vec<_>>>()?;
        let mut system = Self {
            segments,
            page_size: page.len(),
            highest_id: system_page.old_trx_counter(),
            ..Self::default()
        };
        for (part, unfinished) in parts {
            system.unfinished.extend(unfinished);
            system.highest_id = system.highest_id.max(part.highest_id);
            system.binlog = system.binlog.max(part.position.clone());
            system.advance_cluster(part.cluster);
            system.positions.push(part);
        }
        system.unfinished.sort_by_key(|transaction| transaction.id);
        if let Some([_, twin]) = system.unfinished.array_windows().find(|[left, right]| left.id == right.id) {
            return Err(pool.damaged(twin.first_page, "its transaction has another undo log").into());
        }
        Ok(system)
    }

    /// Takes in a cluster position, unless a later one is known.
    pub(super) fn advance_cluster(&mut self, position: Option<ClusterPosition>) {
        if position.is_some_and(|new| new.number > self.cluster.map_or(-1, |known| known.number)) {
            self.cluster = position;
        }
    }

    /// The header page of each rollback segment.
    pub fn segments(&self) -> impl Iterator<Item = PageId> {
        self.segments.iter().flatten().copied()
    }

    /// Whether the server was started between the last transaction of `earlier` and the first prepared one.
    ///
    /// A server hands out the rollback segments in turn, from the first one at each start, and every transaction
    /// that takes one also takes an id. So the turn cannot have moved further than the ids have.
    pub fn has_restarted_since(&self, earlier: &SegmentPosition) -> bool {
        // The server passes over the segment in the system tablespace, and those that it is truncating.
        const SKIPPED: u64 = 2;
        let turn =
            |segment| self.segments.iter().position(|known| *known == Some(segment)).unwrap_or(0) as u64;
        let Some(later) = self.unfinished.iter().find(|transaction| transaction.xid.is_some()) else {
            return false;
        };
        let Some(ids_since_end) = later.id.0.checked_sub(earlier.highest_id.0) else { return false };
        let ids_since_begin =
            earlier.last_begun.map_or(ids_since_end + 1, |id| later.id.0.saturating_sub(id.0));
        let count = self.segments.len() as u64;
        let turns = (turn(later.segment) + count - turn(earlier.segment)) % count;
        turns > ids_since_begin + SKIPPED && turn(later.segment) <= ids_since_end + SKIPPED
    }
}

fn scan_segment(pool: &BufferPool<'_>, segment: PageId) -> Result<(SegmentPosition, Vec<Transaction>)> {
    let page = pool.get(segment)?;
    let header = RollbackSegmentPage(&page[..]);
    let mut part = SegmentPosition {
        segment,
        position: header.binlog_position(),
        cluster: header.cluster_xid().and_then(|xid| xid.cluster_position()),
        highest_id: header.max_trx_id(),
        last_begun: None,
    };
    let mut unfinished = Vec::new();
    // No field holds the transaction counter. It follows from the ids and commit numbers that are in use.
    let mut note = |log: UndoLogHeader<&[u8]>| {
        part.highest_id = part.highest_id.max(log.trx_id()).max(log.commit_number());
        part.last_begun = part.last_begun.max(Some(log.trx_id()));
    };
    let history: ListBase = pool.inspect(segment, |page| read(page, RollbackSegmentPage::<()>::HISTORY))?;
    for node in [history.first, history.last].into_iter().flatten() {
        let offset = usize::from(node.offset).saturating_sub(UndoLogHeader::<()>::HISTORY_NODE);
        pool.inspect(segment.space.page(node.page), |page| {
            undo_page(page)?.log_header(offset).map(&mut note)
        })?;
    }
    for (slot, number) in header.undo_segments() {
        let first_page = segment.space.page(number);
        pool.inspect(first_page, |page| {
            let undo = undo_page(page)?;
            let header = usize::from(undo.last_log());
            let log = undo.log_header(header)?;
            note(log);
            let xid = match undo.state() {
                UndoState::CACHED | UndoState::TO_PURGE => return Ok(()),
                UndoState::ACTIVE => None,
                UndoState::PREPARED => {
                    Some(undo.xid(header)?.ok_or(Malformed("a prepared transaction has no XID"))?)
                }
                _ => return Err(Malformed("its undo log has an unknown state")),
            };
            ensure(
                undo.old_kind() != OLD_INSERT_LOG,
                "it holds an unfinished insert log of a server older than 10.3",
            )?;
            ensure((1..TRX_ID_LIMIT).contains(&log.trx_id().0), "its transaction id is impossible")?;
            let created_table = if log.changes_dictionary() != 0 && log.created_table().0 != 0 {
                Some(log.created_table())
            } else {
                None
            };
            unfinished.push(Transaction {
                id: log.trx_id(),
                xid,
                segment,
                slot,
                first_page,
                header,
                created_table,
            });
            Ok(())
        })?;
    }
    Ok((part, unfinished))
}
