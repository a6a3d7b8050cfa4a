//! Following each transaction through the events of its undo pages.

use std::collections::BTreeMap;
use std::ops::Range;

use hashbrown::HashMap;
use recover_format::page::{PageHeader, UndoPage, UndoState};
use recover_format::{Lsn, PageId, TableId, TrxId};
use recover_tablespace::Tablespaces;
use recover_trx::record::{Kind, undo_page};

use super::events::{Event, What};
use super::{DictionaryChange, LoggedTransaction, Outcome, RowCounts};

/// Where a log header's commit number ends.
const COMMIT_NUMBER_END: usize = 16;

/// One of a transaction's undo pages.
struct PageUse {
    id: PageId,
    /// Its first free byte, unless the log does not say.
    free: Option<u16>,
    /// How many of the transaction's records precede it.
    first_record: usize,
}

#[derive(Default)]
struct Open {
    /// With the offset of its header, if it began within the log.
    begun: Option<(TrxId, Lsn, usize)>,
    is_prepared: bool,
    pages: Vec<PageUse>,
    /// For each record that still stands: its position in `classes`, and its size.
    records: Vec<(u32, u16)>,
    /// A table and a kind of change, with how many there have been, undone or not.
    classes: Vec<(TableId, Kind, u64)>,
    /// With the position of each one's record.
    dictionary: Vec<(usize, DictionaryChange)>,
}

impl Open {
    fn truncate(&mut self, count: usize) {
        self.records.truncate(count);
        self.dictionary.retain(|(position, _)| *position < count);
    }

    fn add(&mut self, table: TableId, kind: Kind, size: u16, dictionary: Option<Box<DictionaryChange>>) {
        let class =
            self.classes.iter().rposition(|class| (class.0, class.1) == (table, kind)).unwrap_or_else(|| {
                self.classes.push((table, kind, 0));
                self.classes.len() - 1
            });
        self.classes[class].2 += 1;
        self.dictionary.extend(dictionary.map(|change| (self.records.len(), *change)));
        self.records.push((class as u32, size));
        if let Some(free) = self.pages.last_mut().and_then(|page| page.free.as_mut()) {
            *free = free.saturating_add(size);
        }
    }

    fn cut_last_page(&mut self, offset: u16, is_partial: bool) {
        let Some(PageUse { free: Some(free), first_record, .. }) = self.pages.last_mut() else { return };
        let (offset, mut count) =
            (if is_partial { *free & 0xFF00 | offset } else { offset }, self.records.len());
        while *free > offset && count > *first_record {
            count -= 1;
            *free = free.saturating_sub(self.records[count].1);
        }
        *free = offset;
        self.truncate(count);
    }

    fn finish(
        mut self,
        id: Option<TrxId>,
        ending: Option<Range<Lsn>>,
        outcome: Outcome,
    ) -> LoggedTransaction {
        // Of a transaction that was rolled back, what it had done is of interest; of others, what stands.
        if outcome != Outcome::RolledBack {
            self.classes.iter_mut().for_each(|class| class.2 = 0);
            self.records.iter().for_each(|(class, _)| self.classes[*class as usize].2 += 1);
        }
        let mut tables = BTreeMap::<_, RowCounts>::new();
        for (table, kind, count) in self.classes.into_iter().filter(|class| class.2 > 0) {
            match kind {
                Kind::Insert | Kind::UpdateDeleted => tables.entry(table).or_default().inserted += count,
                Kind::Update => tables.entry(table).or_default().updated += count,
                Kind::DeleteMark => tables.entry(table).or_default().deleted += count,
                Kind::Empty => tables.entry(table).or_default().bulk_load = true,
                Kind::RenameTable | Kind::InsertMetadata => {}
            }
        }
        let (first_lsn, dictionary) = (
            self.begun.map(|begun| begun.1),
            self.dictionary.into_iter().map(|(_, change)| change).collect(),
        );
        LoggedTransaction { id, first_lsn, ending, outcome, tables, dictionary }
    }
}

pub(super) struct Tracker<'a> {
    spaces: &'a Tablespaces,
    /// By the first page of their undo logs.
    open: HashMap<PageId, Open>,
    /// For each page of those, the first.
    owners: HashMap<PageId, PageId>,
}

impl<'a> Tracker<'a> {
    pub(super) fn new(spaces: &'a Tablespaces) -> Self {
        Self { spaces, open: HashMap::new(), owners: HashMap::new() }
    }

    /// An undo page as its file has it, which may be later than the log has got to.
    fn read(&self, id: PageId) -> Option<Vec<u8>> {
        let mut page = vec![0; self.spaces.page_size().bytes()];
        self.spaces.space(id.space).ok()?.read(id.number, &mut page).ok()?;
        undo_page(&page).is_ok().then_some(page)
    }

    /// The id and the offset of each log header on a page in its file.
    fn headers(&self, id: PageId) -> Vec<(TrxId, usize)> {
        let Some(page) = self.read(id) else { return Vec::new() };
        let header = |offset| UndoPage(&page[..]).log_header(offset).ok();
        let next =
            |offset: &usize| Some(usize::from(header(*offset)?.next_log())).filter(|next| next > offset);
        std::iter::successors(Some(UndoPage::<()>::FIRST_LOG), next)
            .filter_map(|offset| Some((header(offset)?.trx_id(), offset)))
            .collect()
    }

    /// The first page of the undo log that `id` is in. For one from before the log, the file tells.
    fn owner(&mut self, id: PageId, lsn: Lsn) -> Option<PageId> {
        if let Some(first) = self.owners.get(&id) {
            return Some(*first);
        }
        let mut page = self.read(id)?;
        let free = (PageHeader(&page).lsn() <= lsn).then(|| UndoPage(&page).first_free());
        let mut first = id;
        for _ in 0..self.spaces.space(id.space).ok()?.size() {
            let Some(previous) = UndoPage(&page).node().previous.map(|node| id.space.page(node.page)) else {
                break;
            };
            first = self.owners.get(&previous).copied().unwrap_or(previous);
            let Some(earlier) = self.read(first) else { break };
            page = earlier;
        }
        self.join(first, id, free);
        Some(first)
    }

    fn join(&mut self, first: PageId, id: PageId, free: Option<u16>) {
        let open = self.open.entry(first).or_default();
        open.pages.push(PageUse { id, free, first_record: open.records.len() });
        self.owners.extend([(id, first), (first, first)]);
    }

    fn close(&mut self, first: PageId) -> Option<Open> {
        let open = self.open.remove(&first)?;
        open.pages.iter().map(|page| page.id).chain([first]).for_each(|id| _ = self.owners.remove(&id));
        Some(open)
    }

    /// Returns the transaction that the event ends, if it ends one.
    pub(super) fn note(&mut self, Event { page, lsn, what }: Event) -> Option<LoggedTransaction> {
        match what {
            What::Begin { header, id } => {
                self.close(page);
                self.join(page, page, Some((header + super::events::LOG_HEADER_SIZE) as u16));
                self.open.get_mut(&page)?.begun = Some((id, lsn.start, header));
            }
            What::Extend { neighbours } => {
                let others = || neighbours.iter().copied().filter(|other| *other != page);
                let known = others().find_map(|other| self.owners.get(&other).copied());
                let first =
                    known.or_else(|| others().find_map(|other| self.owner(other, lsn.start))).unwrap_or(page);
                self.join(first, page, Some(UndoPage::<()>::RECORDS as u16));
            }
            What::Record { table, kind, size, dictionary } => {
                let first = self.owner(page, lsn.start).unwrap_or_else(|| {
                    self.join(page, page, None);
                    page
                });
                self.open.get_mut(&first)?.add(table, kind, size, dictionary);
            }
            What::Truncate { offset, is_partial } => {
                let open = self
                    .open
                    .get_mut(self.owners.get(&page)?)
                    .filter(|open| open.pages.last().is_some_and(|last| last.id == page))?;
                open.cut_last_page(offset, is_partial);
            }
            What::Free => {
                let open = self.open.get_mut(&self.owners.remove(&page)?)?;
                let freed = open.pages.pop_if(|last| last.id == page)?;
                open.truncate(freed.first_record);
            }
            What::State { state: state @ (UndoState::ACTIVE | UndoState::PREPARED), .. } => {
                let first = self.owner(page, lsn.start)?;
                self.open.get_mut(&first)?.is_prepared = state == UndoState::PREPARED;
            }
            What::State { state: UndoState::CACHED | UndoState::TO_PURGE, write_ends } => {
                return self.end(page, lsn, &write_ends);
            }
            What::State { .. } => {}
        }
        None
    }

    fn end(&mut self, page: PageId, lsn: Range<Lsn>, write_ends: &[usize]) -> Option<LoggedTransaction> {
        let was_seen = self.owners.contains_key(&page);
        let first = self.owner(page, lsn.start)?;
        let open = self.close(first)?;
        let headers = open.begun.map_or_else(|| self.headers(first), |(id, _, header)| vec![(id, header)]);
        let numbered = headers.iter().find(|(_, header)| write_ends.contains(&(header + COMMIT_NUMBER_END)));
        // Older servers give a commit number even to a log that a rollback has emptied.
        let is_committed = numbered.is_some() && (open.begun.is_none() || !open.records.is_empty());
        let id = numbered.or(headers.last()).map(|(id, _)| *id);
        // Purge changes the state of finished logs too.
        (was_seen || is_committed).then(|| {
            open.finish(id, Some(lsn), if is_committed { Outcome::Committed } else { Outcome::RolledBack })
        })
    }

    pub(super) fn unfinished(mut self) -> Vec<LoggedTransaction> {
        let mut all: Vec<_> = std::mem::take(&mut self.open)
            .into_iter()
            .map(|(first, open)| {
                let id =
                    open.begun.map(|begun| begun.0).or_else(|| self.headers(first).last().map(|(id, _)| *id));
                let outcome = if open.is_prepared { Outcome::Prepared } else { Outcome::Active };
                open.finish(id, None, outcome)
            })
            .collect();
        all.sort_by_key(|transaction| transaction.id);
        all
    }
}
