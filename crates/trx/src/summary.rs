//! One pass over a transaction's undo log, to learn which tables it touched and how.

use std::collections::{BTreeMap, VecDeque};

use rayon::prelude::*;
use recover_btree::{Result, walk_list};
use recover_buffer_pool::BufferPool;
use recover_format::page::{Address, ListNode, UndoPage};
use recover_format::{Malformed, PageId, PageNumber, TableId};

use crate::Transaction;
use crate::record::undo_page;
use crate::record::{Kind, UndoRecord};

/// How many undo pages are read together.
const MOST_AHEAD: u32 = 2048;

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
        self.metadata_page = other.metadata_page.or(self.metadata_page);
        self.old_names.extend(other.old_names);
    }
}

/// The links of one undo page, and what it holds.
type PageSummary = (ListNode, Vec<(TableId, TableWork)>);

impl Transaction {
    pub(crate) fn summarise(&self, pool: &BufferPool<'_>) -> Result<BTreeMap<TableId, TableWork>> {
        let (mut tables, space) = (BTreeMap::<TableId, TableWork>::new(), self.first_page.space);
        // A list can only be followed serially, but its pages mostly lie in order. So those after the one
        // wanted are read too, twice as many as were of use the last time.
        let (mut ahead, mut used) = (VecDeque::new(), 0);
        let read = |address: Address| {
            if usize::from(address.offset) != UndoPage::<()>::NODE {
                return Err(pool
                    .damaged(space.page(address.page), "a list that runs through it is broken")
                    .into());
            }
            if ahead.front().is_none_or(|(number, _)| *number != address.page) {
                let first = address.page.0;
                let numbers =
                    first..=first.saturating_add((2 * std::mem::take(&mut used)).clamp(1, MOST_AHEAD) - 1);
                let numbers = numbers.into_par_iter().map(PageNumber);
                ahead =
                    numbers.map(|number| (number, self.summarise_page(pool, space.page(number)))).collect();
            }
            used += 1;
            ahead
                .pop_front()
                .map_or_else(|| self.summarise_page(pool, space.page(address.page)), |(_, found)| found)
        };
        walk_list(pool, space, Address::new(self.first_page.number, UndoPage::<()>::PAGES), read, |parts| {
            parts.into_iter().for_each(|(table, part)| tables.entry(table).or_default().absorb(part));
            Ok(())
        })?;
        Ok(tables)
    }

    fn summarise_page(&self, pool: &BufferPool<'_>, id: PageId) -> Result<PageSummary> {
        let summarise = |page: &[u8]| {
            let (page, mut tables) = (undo_page(page)?, Vec::<(TableId, TableWork)>::new());
            let start = if id == self.first_page {
                page.log_header(self.header)?.first_record()
            } else {
                UndoPage::<()>::RECORDS as u16
            };
            UndoRecord::each(page, start.into(), |record| {
                let position =
                    tables.iter().rposition(|(table, _)| *table == record.table).unwrap_or_else(|| {
                        tables.push((record.table, TableWork::default()));
                        tables.len() - 1
                    });
                let work = &mut tables[position].1;
                work.records += 1;
                match record.kind {
                    Kind::RenameTable => work.old_names.push(record.body.rest().to_vec()),
                    Kind::Empty => work.was_empty = true,
                    _ if record.is_of_metadata() => work.metadata_page = Some((id, start)),
                    _ if work.pages.is_empty() => work.pages.push((id, start)),
                    _ => {}
                }
                Ok(())
            })?;
            Ok::<_, Malformed>((page.node(), tables))
        };
        Ok(summarise(&pool.get_once(id)?).map_err(|problem| pool.damaged(id, problem))?)
    }
}
