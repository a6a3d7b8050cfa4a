//! Following a row's roll pointer to its undo record.

use std::sync::Arc;

use recover_btree::Result;
use recover_buffer_pool::{BufferPool, Page};
use recover_format::{Malformed, PageId, RollPointer, TableId, ensure};

use crate::record::{Kind, UndoRecord, undo_page};
use crate::system::TransactionSystem;

/// The versions of one row may lie on several undo pages.
const RECENT_PAGES: usize = 4;

/// Finds undo records by their roll pointers. Neighbouring rows tend to share an undo page.
pub(crate) struct UndoReader<'a> {
    pool: &'a BufferPool<'a>,
    system: &'a TransactionSystem,
    /// The latest first.
    recent: [Option<(PageId, Arc<Page>)>; RECENT_PAGES],
}

impl<'a> UndoReader<'a> {
    pub(crate) fn new(pool: &'a BufferPool<'a>, system: &'a TransactionSystem) -> Self {
        Self { pool, system, recent: Default::default() }
    }

    /// The record that a row on page `holder` of `table` points to, and the page that it is on.
    pub(crate) fn follow(
        &mut self,
        holder: PageId,
        table: TableId,
        pointer: RollPointer,
    ) -> Result<(UndoRecord<'_>, PageId)> {
        let pool = self.pool;
        // The pointer names no tablespace. An undo log lies in that of its rollback segment.
        let Some(Some(segment)) = self.system.segments.get(pointer.rollback_segment()) else {
            return Err(pool.damaged(holder, "a roll pointer names no rollback segment").into());
        };
        let id = segment.space.page(pointer.page());
        let record =
            record_at(self.page(id)?, table, pointer).map_err(|problem| pool.damaged(id, problem))?;
        Ok((record, id))
    }

    fn page(&mut self, id: PageId) -> Result<&[u8]> {
        let is_it = |recent: &Option<(PageId, _)>| recent.as_ref().is_some_and(|(known, _)| *known == id);
        match self.recent.iter().position(is_it) {
            Some(0) => {}
            Some(position) => self.recent[..=position].rotate_right(1),
            None => {
                self.recent.rotate_right(1);
                self.recent[0] = None;
            }
        }
        let (_, page) = match &mut self.recent[0] {
            Some(recent) => recent,
            empty => empty.insert((id, self.pool.get_sparingly(id)?)),
        };
        Ok(&page[..])
    }
}

fn record_at(page: &[u8], table: TableId, pointer: RollPointer) -> Result<UndoRecord<'_>, Malformed> {
    let (record, _) = UndoRecord::at(undo_page(page)?, pointer.offset())?;
    let is_insert = matches!(record.kind, Kind::Insert | Kind::InsertMetadata);
    let fits = record.table == table && is_insert == pointer.is_insert() && record.kind.is_of_record();
    ensure(fits, "an undo record is not that of the row that leads to it")?;
    Ok(record)
}
