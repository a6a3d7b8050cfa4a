//! Rollback segments: their undo segments, their history, and the BLOBs that only undo records own.

use std::ops::Range;

use rayon::prelude::*;
use recover_btree::{Result, list_nodes};
use recover_format::page::{
    Address, RollbackSegmentPage, SystemPage, TRAILER, UndoLogHeader, UndoPage, UndoState,
};
use recover_format::{Malformed, PageId, PageNumber, ensure};
use recover_trx::audit::replaced_blobs;

use crate::blob::Holder;
use crate::checker::Checker;
use crate::findings::Owner;
use crate::ownership::{Coverage, Ownership};
use crate::table::WalkedTables;

pub(crate) fn check_undo(checker: &Checker<'_>, tables: &WalkedTables<'_>) {
    let owner = Owner::default();
    let headers = checker.pool.inspect(SystemPage::ID, |page| {
        Ok(SystemPage(page).rollback_segments().flatten().collect::<Vec<_>>())
    });
    checker.findings.accept(&owner, headers).unwrap_or_default().into_par_iter().for_each(|header| {
        let checked = checker
            .ownership(header)
            .and_then(|ownership| RollbackSegment { checker, ownership, tables, header }.check());
        checker.findings.accept(&owner, checked);
    });
}

/// Also makes sure that the records end inside the page.
pub(crate) fn undo_page(page: &[u8]) -> Result<UndoPage<&[u8]>, Malformed> {
    let undo = recover_trx::record::undo_page(page)?;
    let records = UndoPage::<()>::RECORDS..=page.len() - TRAILER;
    ensure(records.contains(&undo.first_free().into()), "its undo records end outside the page")?;
    Ok(undo)
}

struct RollbackSegment<'a> {
    checker: &'a Checker<'a>,
    ownership: &'a Ownership<'a>,
    tables: &'a WalkedTables<'a>,
    header: PageId,
}

impl RollbackSegment<'_> {
    fn inspect<T>(
        &self,
        number: PageNumber,
        look: impl FnOnce(UndoPage<&[u8]>) -> Result<T, Malformed>,
    ) -> Result<T> {
        Ok(self.checker.pool.inspect(self.header.space.page(number), |page| look(undo_page(page)?))?)
    }

    fn check(&self) -> Result<()> {
        let page = self.checker.pool.get(self.header)?;
        let number = self.header.number;
        let header = RollbackSegmentPage(&page[..]);
        let segment =
            self.ownership.claim_segment(number, header.segment(), &Owner::default(), Coverage::Whole)?;
        self.ownership.claim(number, segment)?;
        for (_, first) in header.undo_segments() {
            self.checker.findings.accept(&Owner::default(), self.check_slot(first));
        }
        let stored = header.history_pages();
        let counted = self.check_history()?;
        if u64::from(stored) != counted {
            return Err(self
                .ownership
                .damaged(number, format_args!("it counts {stored} pages of history, but has {counted}")));
        }
        Ok(())
    }

    fn check_slot(&self, first: PageNumber) -> Result<()> {
        let pages = self.claim_undo_segment(first)?;
        let (state, log) = self.inspect(first, |page| Ok((page.state(), page.last_log().into())))?;
        match state {
            UndoState::ACTIVE => self.check_log(first, log, Holder::ActiveUndo),
            UndoState::PREPARED => self.check_log(first, log, Holder::History),
            UndoState::CACHED => {
                self.ownership.require(pages == 1, first, "its cached undo log has several pages")
            }
            _ => Ok(()),
        }
    }

    /// Returns the number of pages in segments that hold no slot.
    fn check_history(&self) -> Result<u64> {
        let mut pages = 0;
        // The commit number of the log before, which is the newer one.
        let mut newer = None;
        let base = Address::new(self.header.number, RollbackSegmentPage::<()>::HISTORY);
        list_nodes(self.checker.pool, self.header.space, base, |node| {
            let offset = usize::from(node.offset).saturating_sub(UndoLogHeader::<()>::HISTORY_NODE);
            let has_slot_or_newer_log = self.ownership.claimed.contains(node.page);
            self.inspect(node.page, |page| {
                let commit = page.log_header(offset)?.commit_number();
                let is_finished = matches!(page.state(), UndoState::CACHED | UndoState::TO_PURGE)
                    || offset != usize::from(page.last_log());
                ensure(is_finished && commit.0 != 0, "an undo log in the history is not committed")?;
                ensure(
                    newer.replace(commit).is_none_or(|newer| commit < newer),
                    "the history is not in order of commit",
                )?;
                ensure(
                    has_slot_or_newer_log || page.state() == UndoState::TO_PURGE,
                    "its undo segment has lost its slot",
                )
            })?;
            if !has_slot_or_newer_log {
                pages += self.claim_undo_segment(node.page)?;
            }
            self.check_log(node.page, offset, Holder::History)
        })?;
        Ok(pages)
    }

    fn each_page(&self, first: PageNumber, mut visit: impl FnMut(PageNumber) -> Result<()>) -> Result<()> {
        let base = Address::new(first, UndoPage::<()>::PAGES);
        list_nodes(self.checker.pool, self.header.space, base, |node| visit(node.page))
    }

    /// Returns its number of pages.
    fn claim_undo_segment(&self, first: PageNumber) -> Result<u64> {
        let (header, list) = self.inspect(first, |page| {
            let is_first = page.pages().first == Some(Address::new(first, UndoPage::<()>::NODE));
            ensure(is_first, "its list of undo pages does not start with itself")?;
            check_log_headers(page).map(|()| (page.segment(), page.pages()))
        })?;
        let segment = self.ownership.claim_segment(first, header, &Owner::default(), Coverage::Partial)?;
        self.each_page(first, |number| {
            self.ownership.claim(number, segment)?;
            self.inspect(number, |_| Ok(()))
        })?;
        self.ownership.set_coverage(segment, Coverage::Whole);
        Ok(list.length.into())
    }

    fn check_log(&self, first: PageNumber, offset: usize, holder: Holder) -> Result<()> {
        let (start, next_log) = self
            .inspect(first, |page| page.log_header(offset).map(|log| (log.first_record(), log.next_log())))?;
        if next_log != 0 {
            return self.check_records(first, |_| start.into()..next_log.into(), holder);
        }
        self.each_page(first, |number| {
            let start = if number == first { start.into() } else { UndoPage::<()>::RECORDS };
            self.check_records(number, |first_free| start..first_free, holder)
        })
    }

    /// `range` gets the page's first free byte.
    fn check_records(
        &self,
        number: PageNumber,
        range: impl FnOnce(usize) -> Range<usize>,
        holder: Holder,
    ) -> Result<()> {
        let key_fields = |id| self.tables.get(&id).map(|table| table.key_fields);
        self.inspect(number, |page| {
            replaced_blobs(page, range(page.first_free().into()), key_fields, |id, value| {
                let table = &self.tables[&id];
                let checked = table.blobs.check(self.header.space.page(number), value, holder);
                self.checker.findings.accept(&table.owner, checked);
            })
        })
    }
}

fn check_log_headers(page: UndoPage<&[u8]>) -> Result<(), Malformed> {
    let mut offset = UndoPage::<()>::FIRST_LOG;
    loop {
        match usize::from(page.log_header(offset)?.next_log()) {
            0 if offset == usize::from(page.last_log()) => return Ok(()),
            next if next > offset => offset = next,
            _ => return Err(Malformed("its undo log headers do not form a list")),
        }
    }
}
