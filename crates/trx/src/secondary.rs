//! Bringing a secondary index in line with the restored rows.
//!
//! The *changes* are sorted entries. A preferred one is to be kept, and any other to be removed.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};

use recover_btree::{
    BoundingBox, DELETE_MARK, DeleteMark, Error, Node, Record, RecordLayout, Result, Rewriter, Route,
    SortedKeys, Tree, TreeKind, compare_keys,
};
use recover_format::Malformed;
use recover_sort::{Item, Slice};

use crate::context::Context;
use crate::entries::{ensure_unambiguous, implied_payload, payload_record};

/// How many boxes one walk over an R-tree looks for. Sorted, they lie near each other.
const BOXES_PER_WALK: usize = 256;

/// Sorted items as keys to find leaves by.
pub(crate) struct SortedSlice<'a>(pub Slice<'a>);

impl SortedKeys for SortedSlice<'_> {
    fn count(&self) -> usize {
        self.0.len()
    }

    fn key(&self, position: usize) -> &[u8] {
        self.0.key(position)
    }
}

/// Removes the entries of `changes`, or makes sure that they are there, unmarked and in their bytes.
pub(crate) fn change_entries(context: &Context<'_>, tree: &Tree, changes: Slice<'_>) -> Result<()> {
    if changes.is_empty() {
        return Ok(());
    }
    if !context.can_descend(tree) {
        return change_unordered(context, tree, changes);
    }
    context.edit(tree, Route::Keys(&SortedSlice(changes)), |leaf, range| {
        merge(context, tree, leaf, changes, range)
    })
}

/// The same for an R-tree, or an index whose order is not known.
fn change_unordered(context: &Context<'_>, tree: &Tree, changes: Slice<'_>) -> Result<()> {
    let is_spatial = tree.kind == TreeKind::Spatial;
    let found: Vec<_> = (0..changes.len()).map(|_| AtomicBool::new(false)).collect();
    let search = |route: Route<'_>, range: Range<usize>| {
        context.edit(tree, route, |leaf, _| {
            look_up(context, tree, leaf, changes.part(range.clone()), &found[range.clone()])
        })
    };
    let bounds = |position| BoundingBox::from_bytes(payload_record(changes.payload(position)).data());
    if is_spatial && (changes.len() as u64) < tree.leaf_segment(context.pages)?.used_pages()? {
        for start in (0..changes.len()).step_by(BOXES_PER_WALK) {
            let range = start..changes.len().min(start + BOXES_PER_WALK);
            let boxes: Vec<_> = range.clone().map(bounds).collect();
            search(Route::Enclosing(&boxes), range)?;
        }
    } else {
        search(Route::Everywhere, 0..changes.len())?;
    }
    for (position, was_found) in found.into_iter().enumerate() {
        if !changes.is_preferred(position) || was_found.into_inner() {
            continue;
        }
        if !is_spatial {
            return Err(Error::unsupported(
                "an entry must be inserted into an index whose order is not known",
            ));
        }
        context.edit(tree, Route::Nearest(bounds(position)), |leaf, _| {
            merge(context, tree, leaf, changes, position..position + 1)
        })?;
    }
    Ok(())
}

/// Merges a leaf with the changes that belong on it. A record that is neither kept nor replaced is left out.
fn merge(
    context: &Context<'_>,
    tree: &Tree,
    leaf: &mut Node,
    changes: Slice<'_>,
    mut range: Range<usize>,
) -> Result<()> {
    let layout = &tree.layout;
    let id = leaf.id;
    let damaged = |problem| context.pages.pool.damaged(id, problem);
    changes.prefetch(range.clone());
    let is_exact = layout.has_exact_keys();
    // Where a key is just the start of its record, none needs to be built.
    let verbatim = layout.verbatim_key_length();
    let keys = match verbatim {
        Some(_) => None,
        None => Some(tree.take_keys(leaf).map_err(damaged)?),
    };
    let mut places = 0..;
    leaf.rewrite(|record, rewriter| {
        let key = record.zip(places.next()).map(|(record, place)| match &keys {
            Some(keys) => keys.get(place),
            None => record.data().get(..verbatim.unwrap_or(0)).unwrap_or_default(),
        });
        // The changes up to this record; or, after the last record, all that are left.
        while !range.is_empty() {
            let position = range.start;
            let order = key.map_or(std::cmp::Ordering::Less, |key| compare_keys(changes.key(position), key));
            if order.is_gt() {
                break;
            }
            range.start += 1;
            if changes.is_preferred(position) {
                match record {
                    Some(record) if order.is_eq() && is_exact => unmark(layout, record, rewriter),
                    Some(record) if order.is_eq() => {
                        restore(layout, record, changes.payload(position), rewriter)
                    }
                    _ => insert(layout, changes.item(position), rewriter).map_err(damaged)?,
                }
            }
            if order.is_eq() {
                return Ok(());
            }
        }
        rewriter.keep();
        Ok(())
    })
}

/// Looks each record of a leaf up among the changes, which needs no order in the index.
fn look_up(
    context: &Context<'_>,
    tree: &Tree,
    leaf: &mut Node,
    changes: Slice<'_>,
    found: &[AtomicBool],
) -> Result<()> {
    let id = leaf.id;
    let mut spans = Vec::new();
    let mut key = Vec::new();
    leaf.rewrite(|record, rewriter| {
        let Some(record) = record else { return Ok(()) };
        tree.layout
            .read_key(record, &mut spans, &mut key)
            .map_err(|problem| context.pages.pool.damaged(id, problem))?;
        let Some(position) = changes.find(&key) else {
            rewriter.keep();
            return Ok(());
        };
        // The server may take it for another row's entry.
        ensure_unambiguous(&tree.layout, spans.iter().map(|span| span.value(record.data())))?;
        // An R-tree may have an entry twice, and one must stay.
        if changes.is_preferred(position) && !found[position].swap(true, Ordering::Relaxed) {
            restore(&tree.layout, record, changes.payload(position), rewriter);
        }
        Ok(())
    })
}

fn insert(layout: &RecordLayout, entry: Item<'_>, rewriter: &mut Rewriter<'_>) -> Result<(), Malformed> {
    if entry.payload.is_empty() {
        rewriter.insert(payload_record(&implied_payload(layout, entry.key)?));
    } else {
        rewriter.insert(payload_record(entry.payload));
    }
    Ok(())
}

fn unmark(layout: &RecordLayout, record: Record<'_>, rewriter: &mut Rewriter<'_>) {
    if layout.info_bits(record) & DELETE_MARK == 0 {
        rewriter.keep()
    } else {
        rewriter.replace_marked(layout, record, DeleteMark::Clear)
    }
}

/// An equal key in another spelling overwrites an entry, so the old spelling must come back. An entry without
/// a payload has only one spelling.
fn restore(layout: &RecordLayout, record: Record<'_>, payload: &[u8], rewriter: &mut Rewriter<'_>) {
    let wanted = payload_record(payload);
    if payload.is_empty() || layout.has_same_fields(record, wanted) {
        unmark(layout, record, rewriter)
    } else {
        rewriter.replace_with(wanted)
    }
}
