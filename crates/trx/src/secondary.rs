//! Bringing a secondary index in line with the restored rows.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};

use recover_btree::{
    BoundingBox, DELETE_MARK, DeleteMark, Error, Node, Record, RecordLayout, Result, Rewriter, Route,
    SortedKeys, Tree, TreeKind, compare_keys,
};

use crate::entries::{ensure_unambiguous, implied_payload, payload_record};
use crate::rollback::Context;
use crate::sort::Slice;

/// How many boxes one walk over an R-tree looks for. Sorted, they lie near each other.
const BOXES_PER_WALK: usize = 256;

impl Context<'_> {
    /// Removes the entries of `changes`, or makes sure that they are there, unmarked and in their bytes.
    pub(crate) fn change_entries(&self, tree: &Tree, changes: &Slice<'_>) -> Result<()> {
        if changes.count() == 0 {
            return Ok(());
        }
        if self.can_descend(tree) {
            return tree.edit(self.pages, Route::Keys(changes), &|leaf, range| {
                self.merge(tree, leaf, changes, range)
            });
        }
        let found: Vec<_> = (0..changes.count()).map(|_| AtomicBool::new(false)).collect();
        let search = |route: Route<'_>, range: Range<usize>| {
            let (changes, found) = (changes.part(range.clone()), &found[range]);
            tree.edit(self.pages, route, &|leaf, _| self.look_up(tree, leaf, &changes, found))
        };
        let bounds = |position| BoundingBox::from_bytes(payload_record(changes.payload(position)).data());
        let is_missing =
            |position: &usize| changes.is_kept(*position) && !found[*position].load(Ordering::Relaxed);
        if tree.kind == TreeKind::Spatial
            && (changes.count() as u64) < tree.leaf_segment(self.pages)?.used_pages()?
        {
            for start in (0..changes.count()).step_by(BOXES_PER_WALK) {
                let range = start..changes.count().min(start + BOXES_PER_WALK);
                search(Route::Enclosing(&range.clone().map(bounds).collect::<Vec<_>>()), range)?;
            }
        } else {
            search(Route::Everywhere, 0..changes.count())?;
        }
        for position in (0..changes.count()).filter(is_missing) {
            if tree.kind != TreeKind::Spatial {
                return Err(Error::unsupported(
                    "an entry must be inserted into an index whose order is not known",
                ));
            }
            tree.edit(self.pages, Route::Nearest(bounds(position)), &|leaf, _| {
                self.merge(tree, leaf, changes, position..position + 1)
            })?;
        }
        Ok(())
    }

    /// Merges a leaf with the changes that belong on it.
    fn merge(
        &self,
        tree: &Tree,
        leaf: &mut Node,
        changes: &Slice<'_>,
        mut range: Range<usize>,
    ) -> Result<()> {
        let (layout, id) = (&tree.layout, leaf.id);
        let damaged = |problem| self.pages.pool.damaged(id, problem);
        changes.prefetch(range.clone());
        let (is_exact, verbatim) = (layout.has_exact_keys(), layout.verbatim_key_length());
        let keys = verbatim.is_none().then(|| tree.take_keys(leaf)).transpose().map_err(damaged)?;
        let mut places = 0..;
        leaf.rewrite(|record, rewriter| {
            let key = record.zip(places.next()).map(|(record, place)| match &keys {
                Some(keys) => keys.get(place),
                None => record.data().get(..verbatim.unwrap_or(0)).unwrap_or_default(),
            });
            while !range.is_empty() {
                let position = range.start;
                let order =
                    key.map_or(std::cmp::Ordering::Less, |key| compare_keys(changes.key(position), key));
                if order.is_gt() {
                    break;
                }
                range.start += 1;
                match record.filter(|_| order.is_eq()) {
                    _ if !changes.is_kept(position) => {}
                    Some(record) if is_exact => unmark(layout, record, rewriter),
                    Some(record) => restore(layout, record, changes.payload(position), rewriter),
                    None if changes.payload(position).is_empty() => {
                        let payload = implied_payload(layout, changes.key(position)).map_err(damaged)?;
                        rewriter.insert(payload_record(&payload));
                    }
                    None => rewriter.insert(payload_record(changes.payload(position))),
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
    fn look_up(&self, tree: &Tree, leaf: &mut Node, changes: &Slice<'_>, found: &[AtomicBool]) -> Result<()> {
        let (mut spans, mut key, id) = (Vec::new(), Vec::new(), leaf.id);
        leaf.rewrite(|record, rewriter| {
            let Some(record) = record else { return Ok(()) };
            tree.layout
                .read_key(record, &mut spans, &mut key)
                .map_err(|problem| self.pages.pool.damaged(id, problem))?;
            let change = changes.find(&key);
            if change.is_some() {
                // The server may take it for another row's entry.
                ensure_unambiguous(&tree.layout, spans.iter().map(|span| span.value(record.data())))?;
            }
            match change {
                None => rewriter.keep(),
                // An R-tree may have an entry twice, and one must stay.
                Some(position)
                    if changes.is_kept(position) && !found[position].swap(true, Ordering::Relaxed) =>
                {
                    restore(&tree.layout, record, changes.payload(position), rewriter);
                }
                Some(_) => {}
            }
            Ok(())
        })
    }
}

#[inline]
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
