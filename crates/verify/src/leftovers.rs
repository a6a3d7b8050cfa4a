//! The segments and pages that nobody has claimed: leaks, unless something explains them.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;
use rayon::prelude::*;
use recover_btree::Result;
use recover_dictionary::IndexRow;
use recover_format::page::{IndexPage, PageHeader, UndoState};
use recover_format::{PageId, PageNumber};

use crate::Checker;
use crate::catalog::{Catalog, is_table_file};
use crate::findings::Owner;
use crate::leaks::Leak;
use crate::ownership::{Coverage, Ownership};
use crate::table::WalkedTables;
use crate::undo::undo_page;

/// Why it is no fault that nobody has claimed a page.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Leftover {
    NotWalked,
    Leaked(Leak),
}

impl Checker<'_> {
    pub(crate) fn check_leftovers(&self, catalog: &Catalog<'_>, tables: &WalkedTables<'_>) {
        for index in &catalog.indexes {
            self.excuse_index(catalog, index, tables.contains_key(&index.table));
        }
        let walked: BTreeSet<_> = tables.values().map(|table| table.blobs.ownership.space.id()).collect();
        self.spaces.par_iter().for_each(|(id, ownership)| {
            let has_known_owners = if is_table_file(&ownership.space) {
                walked.contains(id)
            } else {
                catalog.dictionary.is_some()
            };
            self.excuse_purged_undo(ownership);
            self.check_segments(ownership, has_known_owners);
            self.check_pages(ownership);
        });
    }

    pub(crate) fn read_unless_blank(&self, page: PageId) -> Result<()> {
        if !self.pool.is_blank(page)? {
            self.pool.get_once(page)?;
        }
        Ok(())
    }

    /// Gives an index that was not walked the segments that it still has. While it is being freed, its
    /// root can name a segment that is gone, or is another's by now.
    fn excuse_index(&self, catalog: &Catalog<'_>, index: &IndexRow, is_table_walked: bool) -> Option<()> {
        let (ownership, root) = (self.spaces.get(&index.space)?, index.root?);
        if !ownership.used.contains(root) || ownership.claimed.contains(root) {
            return None;
        }
        let page = self.pool.get_once(index.space.page(root)).ok()?;
        let header = IndexPage(&page[..]);
        if !PageHeader(&page[..]).page_type().is_index() || header.index_id() != index.id {
            return None;
        }
        let table = catalog.tables.iter().find(|row| row.id == index.table).map(|row| row.display_name());
        let owner = table.as_deref().map(Owner::table).unwrap_or_default();
        let claims = [header.leaf_segment(), header.inner_segment()]
            .map(|segment| ownership.claim_segment(root, segment, &owner, Coverage::Loading).is_ok());
        if is_table_walked && !index.is_marked_corrupt() && claims.contains(&true) {
            let (table, id) = (table?, index.id);
            self.findings.note(format_args!(
                "table {table}: the index with id {id} is not checked, because it is being built or dropped"
            ));
        }
        Some(())
    }

    /// Purge takes an undo segment off the history before it frees it in steps. A crash in between leaks
    /// the segment for good, and the server accepts that. It also abandons the segments that were cached for
    /// reuse when it moves the undo logs out of the system tablespace.
    fn excuse_purged_undo(&self, ownership: &Ownership<'_>) {
        if is_table_file(&ownership.space) {
            return;
        }
        for (number, segment) in &ownership.single_pages {
            let segment = &ownership.segments[segment];
            if segment.claim.lock().is_some() {
                continue;
            }
            let is_purged = self.pool.inspect(ownership.space.id().page(*number), |page| {
                let page = undo_page(page)?;
                let is_committed = page.log_header(page.last_log().into())?.commit_number().0 != 0;
                let is_finished = page.state() == UndoState::CACHED
                    || (page.state() == UndoState::TO_PURGE && is_committed);
                Ok(is_finished && page.segment().inode == Some(segment.inode))
            });
            if is_purged.unwrap_or(false) {
                *segment.claim.lock() = Some((Owner::default(), Coverage::Partial));
                let path = ownership.space.path().display();
                self.findings.note(format_args!(
                    "{path}: finished undo segments are leaked, as after a crash during purge or a change of \
                     innodb_undo_tablespaces; they only take up room"
                ));
            }
        }
    }

    fn check_segments(&self, ownership: &Ownership<'_>, has_known_owners: bool) {
        for (id, segment) in &ownership.segments {
            segment.claim.lock().get_or_insert_with(|| {
                // Every index of the file's table has claimed its segments, so nothing can need this one.
                if has_known_owners && is_table_file(&ownership.space) {
                    return (Owner::default(), Coverage::Abandoned);
                }
                if has_known_owners {
                    let problem = format_args!("file segment {} is leaked: nothing leads to it", id.0);
                    self.findings.report(&Owner::default(), ownership.damaged(segment.inode.page, problem));
                }
                (Owner::default(), Coverage::Loading)
            });
        }
    }

    fn check_pages(&self, ownership: &Ownership<'_>) {
        let (extent, counts) = (ownership.layout.extent, Mutex::new(BTreeMap::new()));
        (0..ownership.extents.len() as u32).into_par_iter().for_each(|index| {
            let pages = (index * extent..(index + 1) * extent).map(PageNumber);
            for number in
                pages.filter(|page| ownership.used.contains(*page) && !ownership.claimed.contains(*page))
            {
                if !ownership.spared.contains(number)
                    && let Some(leftover) = self.check_page(ownership, number)
                {
                    *counts.lock().entry(leftover).or_insert(0) += 1;
                }
                (ownership.progress)(ownership.layout.physical_size.into());
            }
        });
        let path = ownership.space.path();
        for (leftover, count) in counts.into_inner() {
            match leftover {
                Leftover::Leaked(leak) => self.findings.leak(path, count, leak.cause()),
                Leftover::NotWalked => self.findings.note(format_args!(
                    "{}: only checksums and LSNs are checked on the pages that no checked tree or undo log leads to ({count})",
                    path.display()
                )),
            }
        }
    }

    /// `None` after a fault.
    fn check_page(&self, ownership: &Ownership<'_>, number: PageNumber) -> Option<Leftover> {
        let segment = ownership.segment_of(number).and_then(|id| ownership.segments.get(&id));
        let claim = segment.and_then(|segment| segment.claim.lock().clone());
        let (owner, coverage) = claim.unwrap_or((Owner::default(), Coverage::Whole));
        let page = ownership.space.id().page(number);
        let checked = match coverage {
            Coverage::Partial => self.pool.get_once(page).map(|_| Leftover::NotWalked).map_err(Into::into),
            Coverage::Loading => self.read_unless_blank(page).map(|()| Leftover::NotWalked),
            _ => self.explain_leak(ownership, number, coverage).map(Leftover::Leaked),
        };
        self.findings.accept(&owner, checked)
    }
}
