//! What a check of the directory needs to know of undo logs and index entries.

use std::ops::Range;

use recover_btree::{Record, Result, Row, Value};
use recover_buffer_pool::BufferPool;
use recover_dictionary::Index;
use recover_format::page::UndoPage;
use recover_format::{Malformed, TableId, ensure};

use crate::entries::{Absent, EntryBuilder, Fate, payload_record};
use crate::record::{Step, UndoRecord, Update};
use crate::summary::summarise;
use crate::system::Transaction;
use crate::version::Version;

/// A table that an undo log has records for.
pub struct TouchedTable {
    /// The dictionary need not have it any more.
    pub id: TableId,
    /// Its inserts are not logged one by one.
    pub was_empty: bool,
    /// Its file may have either name.
    pub is_renamed: bool,
}

/// Reads a transaction's whole undo log. The tables come in order of their ids.
pub fn touched_tables(pool: &BufferPool<'_>, transaction: &Transaction) -> Result<Vec<TouchedTable>> {
    let tables = summarise(pool, transaction)?.into_iter().map(|(id, work)| TouchedTable {
        id,
        was_empty: work.was_empty,
        is_renamed: !work.old_names.is_empty(),
    });
    Ok(tables.collect())
}

/// Parses the undo records that fill `range`, and hands `visit` each off-page value that one of them
/// replaced. Of a table whose `key_fields` are unknown, only the frames are read.
pub fn replaced_blobs(
    page: UndoPage<&[u8]>,
    range: Range<usize>,
    key_fields: impl Fn(TableId) -> Option<usize>,
    mut visit: impl FnMut(TableId, Value<'_>),
) -> Result<(), Malformed> {
    let mut offset = range.start;
    let mut scratch = Vec::new();
    while offset < range.end {
        let (record, next) = UndoRecord::at(page, offset)?;
        if record.kind.has_update_vector()
            && let Some(key_fields) = key_fields(record.table)
        {
            Step::new(record, key_fields)?.each_update(|update| {
                if let Update::Stored { old, .. } = update
                    && let value @ Value::External(_) = old.value(&mut scratch)
                {
                    visit(record.table, value);
                }
                Ok(())
            })?;
        }
        offset = next;
    }
    ensure(offset == range.end, "its undo records do not end where their log does")
}

/// A row, and the entries that it must have in secondary indexes.
#[derive(Default)]
pub struct RowEntries {
    version: Version,
    builder: EntryBuilder,
}

impl RowEntries {
    /// For the caller to load. Its buffers last from one row to the next.
    pub fn row(&mut self) -> &mut Row {
        &mut self.version.row
    }

    /// `None` if the entry needs a virtual column, or a BLOB that is not whole.
    pub fn entry(&mut self, pool: &BufferPool<'_>, index: &Index) -> Result<Option<Record<'_>>> {
        match self.builder.build_any(pool, index, 0, &self.version, Fate::Keep)? {
            Ok(()) => Ok(Some(payload_record(self.builder.item(Fate::Keep).payload))),
            Err(Absent::Malformed(problem)) => Err(pool.damaged(index.tree.root, problem).into()),
            Err(_) => Ok(None),
        }
    }
}
