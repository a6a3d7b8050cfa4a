//! One pass over a transaction's undo log, to learn which tables it touched and how.

use std::collections::{BTreeMap, VecDeque};

use rayon::prelude::*;
use recover_btree::{Result, walk_list};
use recover_buffer_pool::BufferPool;
use recover_format::page::{Address, ListNode, UndoPage};
use recover_format::{Malformed, PageId, PageNumber, TableId};

use crate::record::{Kind, UndoRecord, undo_page};
use crate::system::Transaction;

/// How many undo pages are read together.
const MOST_AHEAD: u32 = 2048;

/// A page of one undo log.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LogPage {
    pub id: PageId,
    /// Where the log's records start there. Finished logs may come before them.
    pub start: u16,
}

/// What undo logs hold for one table.
#[derive(Debug, Default)]
pub(crate) struct TableWork {
    pub records: u64,
    /// The pages with its row records.
    pub pages: Vec<LogPage>,
    /// It was empty, and was then loaded without undo records.
    pub was_empty: bool,
    /// The page with the change to its metadata record.
    pub metadata_page: Option<LogPage>,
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

/// What one undo page holds. Few tables share a page, so a list is quicker than a map.
type PageWork = Vec<(TableId, TableWork)>;

pub(crate) fn summarise(
    pool: &BufferPool<'_>,
    transaction: &Transaction,
) -> Result<BTreeMap<TableId, TableWork>> {
    let space = transaction.first_page.space;
    let read_page = |number| summarise_page(pool, transaction, space.page(number));
    // A list can only be followed serially, but its pages mostly lie in order. So those after the one
    // wanted are read too, twice as many as were of use the last time.
    let mut ahead = VecDeque::new();
    let mut used = 0;
    let read = |address: Address| {
        if usize::from(address.offset) != UndoPage::<()>::NODE {
            return Err(pool
                .damaged(space.page(address.page), "a list that runs through it is broken")
                .into());
        }
        if ahead.front().is_none_or(|(number, _)| *number != address.page) {
            let count = (2 * used).clamp(1, MOST_AHEAD);
            let numbers = address.page.0..=address.page.0.saturating_add(count - 1);
            ahead =
                numbers.into_par_iter().map(PageNumber).map(|number| (number, read_page(number))).collect();
            used = 0;
        }
        used += 1;
        ahead.pop_front().map_or_else(|| read_page(address.page), |(_, found)| found)
    };
    let mut tables = BTreeMap::<TableId, TableWork>::new();
    walk_list(
        pool,
        space,
        Address::new(transaction.first_page.number, UndoPage::<()>::PAGES),
        read,
        |parts| {
            for (table, part) in parts {
                tables.entry(table).or_default().absorb(part);
            }
            Ok(())
        },
    )?;
    Ok(tables)
}

/// The links of one undo page, and what it holds.
fn summarise_page(
    pool: &BufferPool<'_>,
    transaction: &Transaction,
    id: PageId,
) -> Result<(ListNode, PageWork)> {
    let bytes = pool.get_once(id)?;
    let damaged = |problem| pool.damaged(id, problem);
    let page = undo_page(&bytes).map_err(damaged)?;
    let start = if id == transaction.first_page {
        page.log_header(transaction.header).map_err(damaged)?.first_record()
    } else {
        UndoPage::<()>::RECORDS as u16
    };
    Ok((page.node(), summarise_records(page, LogPage { id, start }).map_err(damaged)?))
}

fn summarise_records(page: UndoPage<&[u8]>, place: LogPage) -> Result<PageWork, Malformed> {
    let mut tables = PageWork::new();
    UndoRecord::each(page, place.start.into(), |record| {
        let position = tables.iter().rposition(|(table, _)| *table == record.table).unwrap_or_else(|| {
            tables.push((record.table, TableWork::default()));
            tables.len() - 1
        });
        let (_, work) = &mut tables[position];
        work.records += 1;
        match record.kind {
            Kind::RenameTable => work.old_names.push(record.body.rest().to_vec()),
            Kind::Empty => work.was_empty = true,
            _ if record.is_of_metadata() => work.metadata_page = Some(place),
            _ if work.pages.is_empty() => work.pages.push(place),
            _ => {}
        }
        Ok(())
    })?;
    Ok(tables)
}
