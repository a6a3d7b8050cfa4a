//! Following each transaction through the events of its undo pages.

use std::ops::Range;

use hashbrown::HashMap;
use recover_format::page::{PageHeader, UndoPage, UndoState};
use recover_format::{Lsn, PageId};
use recover_tablespace::Result;

use super::events::{COMMIT_NUMBER_END, Event, HEADER_SIZE_WITH_XID, What};
use super::logged::{LoggedTransaction, Outcome};
use super::open::{Beginning, Open};
use super::stored::StoredPages;

/// A transaction is known by the first page of its undo log, which no other uses until it ends.
pub(super) struct Tracker<'a> {
    stored: &'a dyn StoredPages,
    open: HashMap<PageId, Open>,
    /// For each page of the open transactions, the first of its log.
    first_pages: HashMap<PageId, PageId>,
}

impl<'a> Tracker<'a> {
    pub(super) fn new(stored: &'a dyn StoredPages) -> Self {
        Self { stored, open: HashMap::new(), first_pages: HashMap::new() }
    }

    /// Hands `visit` each transaction that `events` end. Returns false as soon as that does.
    pub(super) fn follow(
        &mut self,
        events: Vec<Event>,
        visit: &mut impl FnMut(LoggedTransaction) -> bool,
    ) -> Result<bool> {
        for event in events {
            if let Some(transaction) = self.note(event)?
                && !visit(transaction)
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The transactions that no event has ended, by id.
    pub(super) fn unfinished(self) -> Result<Vec<LoggedTransaction>> {
        let mut all = Vec::new();
        for (first, open) in self.open {
            let header = match open.beginning {
                Some(beginning) => Some(beginning.header),
                None => self.stored.log_headers(first)?.pop(),
            };
            let outcome = if open.is_prepared { Outcome::Prepared } else { Outcome::Active };
            all.push(open.finish(header.map(|header| header.id), None, outcome));
        }
        all.sort_by_key(|transaction| transaction.id);
        Ok(all)
    }

    /// Returns the transaction that the event ends, if it ends one.
    fn note(&mut self, Event { page, lsn, what }: Event) -> Result<Option<LoggedTransaction>> {
        match what {
            What::Begin(header) => {
                self.close(page);
                let open = self.join(page, page, Some((header.offset + HEADER_SIZE_WITH_XID) as u16));
                open.beginning = Some(Beginning { header, lsn: lsn.start });
            }
            What::Extend { neighbours } => {
                let first = self.first_page_of_neighbours(page, &neighbours, lsn.start)?;
                self.join(first.unwrap_or(page), page, Some(UndoPage::<()>::RECORDS as u16));
            }
            What::Record(record) => {
                let open = match self.first_page(page, lsn.start)? {
                    Some(first) => self.open.get_mut(&first),
                    None => Some(self.join(page, page, None)),
                };
                if let Some(open) = open {
                    open.add_record(record);
                }
            }
            What::Truncate(first_free) => {
                if let Some(open) = self.first_pages.get(&page).and_then(|first| self.open.get_mut(first)) {
                    open.cut_page(page, first_free);
                }
            }
            What::Free => {
                if let Some(open) = self.first_pages.remove(&page).and_then(|first| self.open.get_mut(&first))
                {
                    open.free_page(page);
                }
            }
            What::State { state: state @ (UndoState::ACTIVE | UndoState::PREPARED), .. } => {
                if let Some(open) =
                    self.first_page(page, lsn.start)?.and_then(|first| self.open.get_mut(&first))
                {
                    open.is_prepared = state == UndoState::PREPARED;
                }
            }
            What::State { state: UndoState::CACHED | UndoState::TO_PURGE, write_ends } => {
                return self.end(page, lsn, &write_ends);
            }
            What::State { .. } => {}
        }
        Ok(None)
    }

    fn end(
        &mut self,
        page: PageId,
        lsn: Range<Lsn>,
        write_ends: &[usize],
    ) -> Result<Option<LoggedTransaction>> {
        let was_seen = self.first_pages.contains_key(&page);
        let Some(first) = self.first_page(page, lsn.start)? else { return Ok(None) };
        let Some(open) = self.close(first) else { return Ok(None) };
        let headers = match open.beginning {
            Some(beginning) => vec![beginning.header],
            None => self.stored.log_headers(first)?,
        };
        let numbered =
            headers.iter().find(|header| write_ends.contains(&(header.offset + COMMIT_NUMBER_END)));
        // Older servers give a commit number even to a log that a rollback has emptied.
        let is_committed = numbered.is_some() && (open.beginning.is_none() || open.has_records());
        // Purge changes the state of finished logs too.
        if !was_seen && !is_committed {
            return Ok(None);
        }
        let id = numbered.or(headers.last()).map(|header| header.id);
        let outcome = if is_committed { Outcome::Committed } else { Outcome::RolledBack };
        Ok(Some(open.finish(id, Some(lsn), outcome)))
    }

    /// The first page of the undo log that `id` is in at `lsn`. For one from before the log, the file tells,
    /// and its transaction is open from then on.
    fn first_page(&mut self, id: PageId, lsn: Lsn) -> Result<Option<PageId>> {
        if let Some(first) = self.first_pages.get(&id) {
            return Ok(Some(*first));
        }
        let Some(mut page) = self.stored.undo_page(id)? else { return Ok(None) };
        let free = if PageHeader(&page).lsn() <= lsn { Some(UndoPage(&page).first_free()) } else { None };
        let mut first = id;
        for _ in 0..self.stored.page_count(id.space)? {
            let Some(node) = UndoPage(&page).node().previous else { break };
            let previous = id.space.page(node.page);
            first = self.first_pages.get(&previous).copied().unwrap_or(previous);
            let Some(earlier) = self.stored.undo_page(first)? else { break };
            page = earlier;
        }
        self.join(first, id, free);
        Ok(Some(first))
    }

    /// The same for a `new` page, from the others that its mini-transaction changed. The files are asked last.
    fn first_page_of_neighbours(
        &mut self,
        new: PageId,
        neighbours: &[PageId],
        lsn: Lsn,
    ) -> Result<Option<PageId>> {
        let others = neighbours.iter().filter(|other| **other != new);
        if let Some(first) = others.clone().find_map(|other| self.first_pages.get(other)) {
            return Ok(Some(*first));
        }
        for other in others {
            if let Some(first) = self.first_page(*other, lsn)? {
                return Ok(Some(first));
            }
        }
        Ok(None)
    }

    /// Adds page `id`, whose first free byte is `free`, to the log that starts on `first`.
    fn join(&mut self, first: PageId, id: PageId, free: Option<u16>) -> &mut Open {
        self.first_pages.insert(id, first);
        self.first_pages.insert(first, first);
        let open = self.open.entry(first).or_default();
        open.add_page(id, free);
        open
    }

    fn close(&mut self, first: PageId) -> Option<Open> {
        let open = self.open.remove(&first)?;
        for page in open.pages() {
            self.first_pages.remove(&page);
        }
        self.first_pages.remove(&first);
        Some(open)
    }
}
