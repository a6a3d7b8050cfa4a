//! The segments and pages that nobody has claimed: leaks, unless something explains them.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering};

use rayon::prelude::*;
use recover_btree::Result;
use recover_dictionary::IndexRow;
use recover_format::page::{IndexPage, PageHeader, UndoState};
use recover_format::{PageId, PageNumber};

use crate::Checker;
use crate::catalog::{Catalog, is_table_file};
use crate::findings::Owner;
use crate::ownership::{Coverage, Ownership};
use crate::table::WalkedTables;
use crate::undo::undo_page;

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
        if is_table_walked && claims.contains(&true) {
            let (table, id) = (table?, index.id);
            self.findings.note(format_args!(
                "table {table}: the index with id {id} is not checked, because it is being built, dropped or marked corrupt"
            ));
        }
        Some(())
    }

    /// Purge takes an undo segment off the history before it frees it in steps. A crash in between leaks
    /// the segment for good, and the server accepts that.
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
                let is_finished = matches!(page.state(), UndoState::TO_PURGE | UndoState::CACHED);
                let is_committed = page.log_header(page.last_log().into())?.commit_number().0 != 0;
                Ok(is_finished && is_committed && page.segment().inode == Some(segment.inode))
            });
            if is_purged.unwrap_or(false) {
                *segment.claim.lock() = Some((Owner::default(), Coverage::Partial));
                let path = ownership.space.path().display();
                self.findings.note(format_args!(
                    "{path}: purge was interrupted while it freed the undo segment at page {number}"
                ));
            }
        }
    }

    fn check_segments(&self, ownership: &Ownership<'_>, has_known_owners: bool) {
        for (id, segment) in &ownership.segments {
            segment.claim.lock().get_or_insert_with(|| {
                if has_known_owners {
                    let problem = format_args!("file segment {} is leaked: nothing leads to it", id.0);
                    self.findings.report(&Owner::default(), ownership.damaged(segment.inode.page, problem));
                }
                (Owner::default(), Coverage::Loading)
            });
        }
    }

    fn check_pages(&self, ownership: &Ownership<'_>) {
        let (extent, excused) = (ownership.layout.extent, AtomicU64::new(0));
        (0..ownership.extents.len() as u32).into_par_iter().for_each(|index| {
            let pages = (index * extent..(index + 1) * extent).map(PageNumber);
            for number in
                pages.filter(|page| ownership.used.contains(*page) && !ownership.claimed.contains(*page))
            {
                if !ownership.spared.contains(number) && self.check_page(ownership, number) != Coverage::Whole
                {
                    excused.fetch_add(1, Ordering::Relaxed);
                }
                (ownership.progress)(ownership.layout.physical_size.into());
            }
        });
        let (path, count) = (ownership.space.path().display(), excused.into_inner());
        if count > 0 {
            self.findings.note(format_args!(
                "{path}: only checksums and LSNs are checked on the pages that no checked tree or undo log leads to ({count})"
            ));
        }
    }

    fn check_page(&self, ownership: &Ownership<'_>, number: PageNumber) -> Coverage {
        let segment = ownership.segment_of(number).and_then(|id| ownership.segments.get(&id));
        let claim = segment.and_then(|segment| segment.claim.lock().clone());
        let (owner, coverage) = claim.unwrap_or((Owner::default(), Coverage::Whole));
        let page = ownership.space.id().page(number);
        let checked = match coverage {
            Coverage::Whole => {
                Err(ownership.damaged(number, "it is leaked: allocated, but nothing leads to it"))
            }
            Coverage::Partial => self.pool.get_once(page).map(drop).map_err(Into::into),
            Coverage::Loading => self.read_unless_blank(page),
        };
        self.findings.accept(&owner, checked);
        coverage
    }
}
