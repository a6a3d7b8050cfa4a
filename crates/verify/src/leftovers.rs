//! The segments and pages that nobody has claimed: leaks, unless something explains them.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;
use rayon::prelude::*;
use recover_dictionary::IndexRow;
use recover_format::PageNumber;
use recover_format::page::{IndexPage, PageHeader, UndoState};

use crate::catalog::{Catalog, is_table_file};
use crate::checker::Checker;
use crate::findings::Owner;
use crate::leaks::{Leak, explain_leak};
use crate::ownership::{Claim, Coverage, Ownership};
use crate::table::WalkedTables;
use crate::undo::undo_page;

/// Why it is no fault that nobody has claimed a page.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Leftover {
    NotWalked,
    Leaked(Leak),
}

/// What it means in one tablespace that nobody has claimed a segment.
#[derive(Clone, Copy)]
enum Unclaimed {
    /// Every index of the file's table has claimed its segments, so nothing can need this one.
    Abandoned,
    /// A fault.
    Leaked,
    /// Nothing, because not all that could own it has been walked.
    OwnerUnknown,
}

pub(crate) fn check_leftovers(checker: &Checker<'_>, catalog: &Catalog<'_>, tables: &WalkedTables<'_>) {
    for index in &catalog.indexes {
        excuse_index(checker, catalog, tables, index);
    }
    let walked: BTreeSet<_> = tables.values().map(|table| table.blobs.ownership.space).collect();
    checker.spaces.par_iter().for_each(|(id, ownership)| {
        excuse_purged_undo(checker, ownership);
        let unclaimed = match is_table_file(&ownership.path) {
            true if walked.contains(id) => Unclaimed::Abandoned,
            false if catalog.dictionary.is_some() => Unclaimed::Leaked,
            _ => Unclaimed::OwnerUnknown,
        };
        check_segments(checker, ownership, unclaimed);
        check_pages(checker, ownership);
    });
}

/// Gives an index that was not walked the segments that it still has. While it is being freed, its
/// root can name a segment that is gone, or is another's by now.
fn excuse_index(checker: &Checker<'_>, catalog: &Catalog<'_>, tables: &WalkedTables<'_>, index: &IndexRow) {
    let (Some(ownership), Some(root)) = (checker.spaces.get(&index.space), index.root) else { return };
    if !ownership.used.contains(root) || ownership.claimed.contains(root) {
        return;
    }
    // A page that cannot be read is reported with the other unclaimed ones.
    let Ok(page) = checker.pool.get_once(index.space.page(root)) else { return };
    let header = IndexPage(&page[..]);
    if !PageHeader(&page[..]).page_type().is_index() || header.index_id() != index.id {
        return;
    }
    let table = catalog.tables.iter().find(|row| row.id == index.table).map(|row| row.display_name());
    let owner = table.as_deref().map(Owner::table).unwrap_or_default();
    let claims = [header.leaf_segment(), header.inner_segment()]
        .map(|segment| ownership.claim_segment(root, segment, &owner, Coverage::Loading).is_ok());
    if tables.contains_key(&index.table)
        && !index.is_marked_corrupt()
        && claims.contains(&true)
        && let Some(table) = table
    {
        let id = index.id;
        checker.findings.note(format_args!(
            "table {table}: the index with id {id} is not checked, because it is being built or dropped"
        ));
    }
}

/// Purge takes an undo segment off the history before it frees it in steps. A crash in between leaks
/// the segment for good, and the server accepts that. It also abandons the segments that were cached for
/// reuse when it moves the undo logs out of the system tablespace.
fn excuse_purged_undo(checker: &Checker<'_>, ownership: &Ownership<'_>) {
    if is_table_file(&ownership.path) {
        return;
    }
    for (number, segment) in &ownership.single_pages {
        let segment = &ownership.segments[segment];
        if segment.claim.lock().is_some() {
            continue;
        }
        let is_purged = checker.pool.inspect(ownership.space.page(*number), |page| {
            let page = undo_page(page)?;
            let is_committed = page.log_header(page.last_log().into())?.commit_number().0 != 0;
            let is_finished =
                page.state() == UndoState::CACHED || (page.state() == UndoState::TO_PURGE && is_committed);
            Ok(is_finished && page.segment().inode == Some(segment.inode))
        });
        if is_purged.unwrap_or(false) {
            *segment.claim.lock() = Some(Claim::nameless(Coverage::Partial));
            let path = ownership.path.display();
            checker.findings.note(format_args!(
                "{path}: finished undo segments are leaked, as after a crash during purge or a change of \
                 innodb_undo_tablespaces; they only take up room"
            ));
        }
    }
}

fn check_segments(checker: &Checker<'_>, ownership: &Ownership<'_>, unclaimed: Unclaimed) {
    for (id, segment) in &ownership.segments {
        let mut claim = segment.claim.lock();
        if claim.is_some() {
            continue;
        }
        *claim = Some(Claim::nameless(match unclaimed {
            Unclaimed::Abandoned => Coverage::Abandoned,
            Unclaimed::Leaked => {
                let problem = format_args!("file segment {} is leaked: nothing leads to it", id.0);
                checker.findings.report(&Owner::default(), ownership.damaged(segment.inode.page, problem));
                Coverage::Loading
            }
            Unclaimed::OwnerUnknown => Coverage::Loading,
        }));
    }
}

fn check_pages(checker: &Checker<'_>, ownership: &Ownership<'_>) {
    let extent = ownership.layout.extent;
    let counts = Mutex::new(BTreeMap::new());
    (0..ownership.extents.len() as u32).into_par_iter().for_each(|index| {
        let pages = (index * extent..(index + 1) * extent).map(PageNumber);
        for number in
            pages.filter(|page| ownership.used.contains(*page) && !ownership.claimed.contains(*page))
        {
            if !ownership.spared.contains(number)
                && let Some(leftover) = check_page(checker, ownership, number)
            {
                *counts.lock().entry(leftover).or_insert(0) += 1;
            }
            (ownership.progress)(ownership.layout.physical_size.into());
        }
    });
    let path = &ownership.path;
    for (leftover, count) in counts.into_inner() {
        match leftover {
            Leftover::Leaked(leak) => checker.findings.leak(path, count, leak.cause()),
            Leftover::NotWalked => checker.findings.note(format_args!(
                "{}: only checksums and LSNs are checked on the pages that no checked tree or undo log leads to ({count})",
                path.display()
            )),
        }
    }
}

/// `None` after a fault.
fn check_page(checker: &Checker<'_>, ownership: &Ownership<'_>, number: PageNumber) -> Option<Leftover> {
    let segment = ownership.segment_of(number).and_then(|id| ownership.segments.get(&id));
    let claim = segment.and_then(|segment| segment.claim.lock().clone());
    let Claim { owner, coverage } = claim.unwrap_or(Claim::nameless(Coverage::Whole));
    let page = ownership.space.page(number);
    let checked = match coverage {
        Coverage::Partial => checker.pool.get_once(page).map(|_| Leftover::NotWalked).map_err(Into::into),
        Coverage::Loading => checker.read_unless_blank(page).map(|()| Leftover::NotWalked),
        _ => explain_leak(checker, ownership, number, coverage).map(Leftover::Leaked),
    };
    checker.findings.accept(&owner, checked)
}
