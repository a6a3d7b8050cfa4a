//! One pass over a transaction's undo log, to learn which tables it touched and how.

use std::collections::BTreeMap;

use recover_btree::{Result, list_nodes};
use recover_buffer_pool::BufferPool;
use recover_format::page::{Address, UndoPage};
use recover_format::{PageId, TableId};

use crate::Transaction;
use crate::record::{Kind, UndoRecord};
use crate::system::undo_page;

/// What undo logs hold for one table.
#[derive(Debug, Default)]
pub(crate) struct TableWork {
    pub records: u64,
    /// The pages with its row records, each with the offset at which the log's records start there.
    pub pages: Vec<(PageId, u16)>,
    pub was_empty: bool,
    /// Like one of `pages`, for the change to its metadata record.
    pub metadata_page: Option<(PageId, u16)>,
    /// The names that it was renamed from.
    pub old_names: Vec<Vec<u8>>,
}

impl TableWork {
    pub(crate) fn absorb(&mut self, other: Self) {
        self.records += other.records;
        self.pages.extend(other.pages);
        self.was_empty |= other.was_empty;
        self.metadata_page = self.metadata_page.or(other.metadata_page);
        self.old_names.extend(other.old_names);
    }
}

impl Transaction {
    pub(crate) fn summarise(&self, pool: &BufferPool<'_>) -> Result<BTreeMap<TableId, TableWork>> {
        let mut tables = BTreeMap::<TableId, TableWork>::new();
        let space = self.first_page.space;
        list_nodes(pool, space, Address::new(self.first_page.number, UndoPage::<()>::PAGES), |node| {
            let id = space.page(node.page);
            Ok(pool.inspect(id, |page| {
                let page = undo_page(page)?;
                let start = if id == self.first_page {
                    page.log_header(self.header)?.first_record()
                } else {
                    UndoPage::<()>::RECORDS as u16
                };
                UndoRecord::each(page, start.into(), |record| {
                    let work = tables.entry(record.table).or_default();
                    work.records += 1;
                    match record.kind {
                        Kind::RenameTable => work.old_names.push(record.body.rest().to_vec()),
                        Kind::Empty => work.was_empty = true,
                        _ if record.is_of_metadata() => work.metadata_page = Some((id, start)),
                        _ if work.pages.last() != Some(&(id, start)) => work.pages.push((id, start)),
                        _ => {}
                    }
                    Ok(())
                })
            })?)
        })?;
        Ok(tables)
    }
}
