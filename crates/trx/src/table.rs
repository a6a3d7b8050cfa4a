//! Rolling back the rows of one table: first its clustered index, then its BLOBs, then its other indexes.

use rayon::prelude::*;
use recover_btree::{Error, Result, Route, Tree, TreeKind};
use recover_datadir::FinalPages;
use recover_dictionary::Table;
use recover_format::{Malformed, PageNumber, Stored};
use recover_sort::{Item, Sorter, Writer};

use crate::change_buffer::merge_change_buffer;
use crate::clustered::{LeafEditor, Observer};
use crate::context::Context;
use crate::dependencies::Dependencies;
use crate::record::{Logged, UndoRecord, undo_page};
use crate::secondary::{SortedSlice, change_entries};
use crate::summary::{LogPage, TableWork};

/// With this many undo records for each leaf, visiting all leaves costs less than sorting the keys.
const DENSE_RECORDS_PER_LEAF: u64 = 16;
const DENSE_RECORDS: u64 = 4096;

/// The memory is shared out in so many parts. The secondary entries get what the other two leave.
const MEMORY_PARTS: usize = 16;
const PARTS_FOR_BLOBS: usize = 1;
const PARTS_FOR_KEYS: usize = 4;

/// Which leaves of the clustered index are looked at.
#[derive(Clone, Copy)]
enum Visit {
    AllLeaves,
    /// Those that the keys in the undo records lead to.
    ByKey,
}

pub(crate) fn roll_back_rows(
    context: &Context<'_>,
    table: &Table,
    work: &TableWork,
    observer: Option<Observer<'_>>,
) -> Result<()> {
    let pool = context.pages.pool;
    let in_clustered = |error: Error| error.owned_by(|| table.describe(&table.clustered));
    merge_change_buffer(context, table)?;
    let dependencies =
        Dependencies::new(table).ok_or_else(|| Error::unsupported("it has too many indexes"))?;
    let visit = choose_visit(context, table, work).map_err(in_clustered)?;

    let parts_for_entries = match visit {
        Visit::AllLeaves => MEMORY_PARTS - PARTS_FOR_BLOBS,
        Visit::ByKey => MEMORY_PARTS - PARTS_FOR_BLOBS - PARTS_FOR_KEYS,
    };
    // The buffer pool lends most of what it does not use.
    let loan = || pool.idle_bytes() / 4 * 3;
    let entries = sorter(context, parts_for_entries).borrowing(&loan);
    let blobs = sorter(context, PARTS_FOR_BLOBS);

    pool.spaces().expect_changes(table.clustered.root.space, work.records / DENSE_RECORDS_PER_LEAF)?;
    pool.spaces().expect_final(FinalPages::All);
    for tree in trees(table).filter(|tree| tree.kind != TreeKind::Spatial && !context.can_descend(tree)) {
        tracing::info!("{} is scanned, because the order of its keys is not known", table.describe(tree));
    }
    let editor = LeafEditor::new(context, table, dependencies, observer, &entries, &blobs);
    visit_leaves(context, table, work, visit, editor).map_err(in_clustered)?;
    if work.records >= DENSE_RECORDS {
        // What has been freed or split can travel to the device during the sort.
        pool.flush()?;
    }
    free_blobs(context, table, blobs).map_err(in_clustered)?;
    entries.drain(|entries| {
        for (index, tag) in table.secondary.iter().zip(0..) {
            change_entries(context, &index.tree, entries.tagged(tag))
                .map_err(|error| error.owned_by(|| table.describe(&index.tree)))?;
        }
        Ok(())
    })
}

/// Undoes the load of a table that was empty. Those rows have no undo records, and may even look committed.
pub(crate) fn empty_table(context: &Context<'_>, table: &Table) -> Result<()> {
    merge_change_buffer(context, table)?;
    for tree in trees(table) {
        tree.empty(context.pages).map_err(|error| error.owned_by(|| table.describe(tree)))?;
    }
    Ok(())
}

fn trees(table: &Table) -> impl Iterator<Item = &Tree> {
    std::iter::once(&table.clustered).chain(table.secondary.iter().map(|index| &index.tree))
}

fn sorter<'a>(context: &'a Context<'_>, parts: usize) -> Sorter<'a> {
    context.sorter(context.memory / MEMORY_PARTS * parts)
}

fn choose_visit(context: &Context<'_>, table: &Table, work: &TableWork) -> Result<Visit> {
    let leaves = table.clustered.leaf_segment(context.pages)?.used_pages()?;
    let is_dense = work.records >= DENSE_RECORDS.max(DENSE_RECORDS_PER_LEAF * leaves);
    Ok(if is_dense || !context.can_descend(&table.clustered) { Visit::AllLeaves } else { Visit::ByKey })
}

fn visit_leaves(
    context: &Context<'_>,
    table: &Table,
    work: &TableWork,
    visit: Visit,
    editor: LeafEditor<'_>,
) -> Result<()> {
    let edit = |route: Route<'_>| context.edit(&table.clustered, route, |leaf, _| editor.edit_leaf(leaf));
    match visit {
        Visit::AllLeaves => edit(Route::Everywhere),
        Visit::ByKey => {
            let keys = sorter(context, PARTS_FOR_KEYS);
            work.pages
                .par_iter()
                .try_for_each(|page| collect_keys(context, table, *page, &mut keys.writer()))?;
            keys.drain(|keys| edit(Route::Keys(&SortedSlice(keys))))
        }
    }
}

/// Gives `keys` the primary key of each row of `table` that an undo record on `page` is for.
fn collect_keys(
    context: &Context<'_>,
    table: &Table,
    page: LogPage,
    keys: &mut Writer<'_, '_>,
) -> Result<()> {
    let pool = context.pages.pool;
    let layout = &table.clustered.layout;
    let bytes = pool.get_sparingly(page.id)?;
    let damaged = |problem| pool.damaged(page.id, problem);
    let mut values = Vec::new();
    // The keys one after the other, and their bounds.
    let mut joined = Vec::new();
    let mut bounds = vec![0];
    UndoRecord::each(undo_page(&bytes).map_err(damaged)?, page.start.into(), |mut record| {
        if record.table != table.id || record.is_of_metadata() || !record.kind.is_of_record() {
            return Ok(());
        }
        record.old_version()?;
        values.clear();
        for _ in 0..layout.key_fields {
            let Logged::Whole(value) = Logged::read(&mut record.body)? else {
                return Err(Malformed("a key is off page"));
            };
            values.push(value);
        }
        layout.append_key(values.iter().copied(), &mut joined);
        bounds.push(joined.len());
        Ok(())
    })
    .map_err(damaged)?;
    for [start, end] in bounds.array_windows() {
        keys.push(Item::key(&joined[*start..*end]))?;
    }
    Ok(())
}

fn free_blobs(context: &Context<'_>, table: &Table, first_pages: Sorter<'_>) -> Result<()> {
    first_pages.drain(|first_pages| {
        for position in 0..first_pages.len() {
            context.free_blob(&table.clustered, PageNumber::load(first_pages.key(position)))?;
        }
        Ok(())
    })
}
