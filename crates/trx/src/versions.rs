//! What an unfinished transaction has done to a row, step by step. This only reads.

use recover_btree::{Error, Row};
use recover_buffer_pool::BufferPool;
use recover_dictionary::Table;
use recover_format::{Malformed, PageId, TrxId};

use crate::chain::UndoReader;
use crate::record::{OldVersion, Step, Update};
use crate::system::TransactionSystem;

/// One change to a row. A side is `None` where the row is absent or marked as deleted.
#[derive(Clone, Copy)]
pub struct RowChange<'a> {
    /// It ascends within the transaction. A row of a bulk load has 0.
    pub number: u64,
    /// The row before this change.
    pub before: Option<&'a Row>,
    /// The row after it.
    pub after: Option<&'a Row>,
    /// Whether the transaction found the row as `before`.
    pub is_first: bool,
    /// Whether it left the row as `after`.
    pub is_last: bool,
}

/// Follows rows back through the undo log.
pub struct Versions<'a> {
    pool: &'a BufferPool<'a>,
    undo: UndoReader<'a>,
    newer: Row,
}

/// A row on the leaf `holder` of a table, and the transaction to take it back through.
pub struct Trail<'a> {
    /// The table.
    pub table: &'a Table,
    /// The leaf.
    pub holder: PageId,
    /// The transaction.
    pub writer: TrxId,
    /// Whether that found the table empty, and filled it without undo records.
    pub was_empty: bool,
}

fn present(row: &Row) -> Option<&Row> {
    if row.is_delete_marked() { None } else { Some(row) }
}

fn take_back(row: &mut Row, step: &Step<'_>, old: OldVersion) -> Result<(), Malformed> {
    let mut scratch = Vec::new();
    step.each_update(|update| match update {
        Update::Stored { position, old } => row.set(position, old.value(&mut scratch)),
        Update::Virtual { .. } => Ok(()),
    })?;
    row.info_bits = old.info_bits;
    row.set_version(old.trx_id, old.roll_pointer)
}

impl<'a> Versions<'a> {
    /// `system` is that of `pool`.
    pub fn new(pool: &'a BufferPool<'a>, system: &'a TransactionSystem) -> Self {
        Self { pool, undo: UndoReader::new(pool, system), newer: Row::default() }
    }

    /// Hands `visit` each change, newest first, and turns `row` into what it was before them all. Returns whether it
    /// was present then.
    pub fn unwind<E: From<Error>>(
        &mut self,
        trail: &Trail<'_>,
        row: &mut Row,
        mut visit: impl FnMut(RowChange<'_>) -> Result<(), E>,
    ) -> Result<bool, E> {
        let is_own = |row: &Row| row.trx_id() == trail.writer && row.roll_pointer().has_undo();
        let mut newer_number = u64::MAX;
        while is_own(row) {
            let (record, page) = self.undo.follow(trail.holder, trail.table.id, row.roll_pointer())?;
            let damaged = |problem| Error::from(self.pool.damaged(page, problem));
            // Falling numbers also mean that the chain ends.
            if record.number >= newer_number || record.is_of_metadata() {
                return Err(damaged(Malformed("the undo records of a row are out of order")).into());
            }
            let (number, is_last) = (record.number, newer_number == u64::MAX);
            newer_number = number;
            let step = Step::new(record, trail.table.clustered.layout.key_fields).map_err(damaged)?;
            let Some(old) = step.old else {
                visit(RowChange { number, before: None, after: present(row), is_first: true, is_last })?;
                return Ok(false);
            };
            self.newer.clone_from(row);
            take_back(row, &step, old).map_err(damaged)?;
            let is_first = !is_own(row) && !trail.was_empty;
            visit(RowChange {
                number,
                before: present(row),
                after: present(&self.newer),
                is_first,
                is_last,
            })?;
        }
        if trail.was_empty {
            let is_last = newer_number == u64::MAX;
            visit(RowChange { number: 0, before: None, after: present(row), is_first: true, is_last })?;
        }
        Ok(!trail.was_empty && !row.is_delete_marked())
    }
}
