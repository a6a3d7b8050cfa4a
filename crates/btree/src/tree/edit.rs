//! Changing many leaves in one walk over a tree.
//!
//! The walk goes down from the root. The leaves under one node are edited on all threads, and each that
//! still makes exactly one page is written at once. Those that are empty or too full are dealt with
//! afterwards, in order, and tell their parent what has become of them. No step needs the order of the
//! keys, and pages are allocated in the same order on any number of threads.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use rayon::prelude::*;
use recover_format::PageNumber;
use recover_format::page::{IndexPage, PageHeader};

use super::restructure::{Pointers, Rebuild};
use super::{Node, Route, Tree, TreeKind};
use crate::{Error, Pages, Result};

/// How many bytes of leaves per thread may wait for restructuring at one time.
const WAITING_BYTES: usize = 1 << 20;

impl Tree {
    /// Calls `edit` on each leaf of `route`, with the positions of the keys that belong there.
    pub fn edit(
        &self,
        pages: Pages<'_>,
        route: Route<'_>,
        edit: &(dyn Fn(&mut Node, Range<usize>) -> Result<()> + Sync),
    ) -> Result<()> {
        let budget = AtomicU64::new(pages.pool.spaces().space(self.root.space)?.size().into());
        let walk = Walk { tree: self, pages, route, edit, budget };
        let keys = 0..if let Route::Keys(keys) = route { keys.count() } else { 0 };
        let mut root = walk.read(self.root.number, None)?;
        if root.level() == 0 {
            edit(&mut root, keys)?
        } else {
            walk.edit_children(&mut root, keys)?
        }
        if root.is_changed { self.rebuild_root(pages, root) } else { Ok(()) }
    }
}

struct Walk<'a> {
    tree: &'a Tree,
    pages: Pages<'a>,
    route: Route<'a>,
    edit: &'a (dyn Fn(&mut Node, Range<usize>) -> Result<()> + Sync),
    /// A sound tree has no more pages than its tablespace.
    budget: AtomicU64,
}

enum LeafResult {
    Done,
    /// Written, and it may have less room than the change buffer counts on.
    Fuller(PageNumber),
    Pending(Rebuild),
}

impl Walk<'_> {
    fn read(&self, number: PageNumber, level: Option<u16>) -> Result<Node> {
        let (tree, pool) = (self.tree, self.pages.pool);
        let node = tree.node(pool, number, level)?;
        if self.budget.fetch_sub(1, Ordering::Relaxed).wrapping_sub(1) > u64::from(u32::MAX) {
            return Err(pool.damaged(node.id, "its tree leads to some pages more than once").into());
        }
        // A wrong order would make a key seem absent, and that must not pass silently.
        let relies_on_weights = matches!(self.route, Route::Keys(_)) && tree.layout.is_collated();
        if relies_on_weights && !tree.is_in_order(&node).map_err(|problem| pool.damaged(node.id, problem))? {
            return Err(Error::Disordered(tree.id));
        }
        Ok(node)
    }

    /// Edits what lies under an inner node, and brings its list of node pointers up to date.
    fn edit_children(&self, node: &mut Node, keys: Range<usize>) -> Result<()> {
        let (tree, pages) = (self.tree, self.pages);
        let chosen = tree
            .choose_children(node, self.route, keys)
            .map_err(|problem| pages.pool.damaged(node.id, problem))?;
        let mut changes = Vec::new();
        if node.level() == 1 {
            let group = WAITING_BYTES * rayon::current_num_threads() / node.page().len();
            chosen.chunks(group).try_for_each(|leaves| self.edit_leaves(node, leaves, &mut changes))?;
        } else {
            for (position, keys) in chosen {
                let mut child = self.read(node.child(position), Some(node.level() - 1))?;
                self.edit_children(&mut child, keys)?;
                if child.is_changed {
                    let rebuild = tree.prepare(pages, &child)?;
                    changes.extend(
                        tree.install(pages, vec![rebuild])?.into_iter().map(|pointers| (position, pointers)),
                    );
                }
            }
        }
        tree.replace_pointers(node, changes)
    }

    fn edit_leaves(
        &self,
        parent: &Node,
        leaves: &[(usize, Range<usize>)],
        changes: &mut Vec<(usize, Pointers)>,
    ) -> Result<()> {
        let (tree, pages) = (self.tree, self.pages);
        let results =
            leaves.par_iter().map(|(position, keys)| self.edit_leaf(parent.child(*position), keys.clone()));
        let (mut positions, mut pending) = (Vec::new(), Vec::new());
        for (result, (position, _)) in results.collect::<Result<Vec<_>>>()?.into_iter().zip(leaves) {
            match result {
                LeafResult::Done => {}
                LeafResult::Fuller(number) => tree.withdraw_promised_room(pages, number)?,
                LeafResult::Pending(rebuild) => {
                    positions.push(*position);
                    pending.push(rebuild);
                }
            }
        }
        changes.extend(positions.into_iter().zip(tree.install(pages, pending)?));
        Ok(())
    }

    fn edit_leaf(&self, number: PageNumber, keys: Range<usize>) -> Result<LeafResult> {
        let (tree, pages) = (self.tree, self.pages);
        let mut leaf = self.read(number, Some(0))?;
        (self.edit)(&mut leaf, keys)?;
        if !leaf.is_changed {
            return Ok(LeafResult::Done);
        }
        let mut rebuild = tree.prepare(pages, &leaf)?;
        let Some(page) = rebuild.take_if_in_place() else { return Ok(LeafResult::Pending(rebuild)) };
        let (old, header) = (IndexPage(leaf.page()), PageHeader(leaf.page()));
        let is_fuller = leaf.has_inserts
            || tree.compressed_size(pages.pool)?.is_some()
            || IndexPage(&page[..]).heap_top() > old.heap_top().saturating_sub(old.garbage());
        tree.link(pages, page, leaf.id, header.previous(), header.next())?;
        Ok(if is_fuller && tree.kind == TreeKind::Secondary {
            LeafResult::Fuller(number)
        } else {
            LeafResult::Done
        })
    }
}
