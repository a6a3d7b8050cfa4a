//! Changing many leaves in one walk over a tree.
//!
//! The walk goes down from the root. Leaves are edited on all threads, and each that still makes exactly one
//! page is written at once. Those that are empty or too full are dealt with afterwards, in key order, and tell
//! their parent what has become of them. No step needs the order of the keys, and pages are allocated in the
//! same order on any number of threads.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use rayon::prelude::*;
use recover_format::PageNumber;

use super::leaves::{Edited, LeafResult};
use super::restructure::Pointers;
use super::{Node, Route, Tree};
use crate::{Error, Pages, Result};

/// How many bytes of leaves per thread may wait for restructuring at one time.
const WAITING_BYTES: usize = 1 << 20;
/// The leaves of so many parents are edited together, in the order in which they lie in their file.
const PARENTS_TOGETHER: usize = 128;

/// Positions of node pointers, each with the positions of its keys.
type Chosen = Vec<(usize, Range<usize>)>;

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

pub(super) struct Walk<'a> {
    pub tree: &'a Tree,
    pub pages: Pages<'a>,
    route: Route<'a>,
    pub edit: &'a (dyn Fn(&mut Node, Range<usize>) -> Result<()> + Sync),
    /// A sound tree has no more pages than its tablespace.
    budget: AtomicU64,
}

impl Walk<'_> {
    pub(super) fn read(&self, number: PageNumber, level: Option<u16>) -> Result<Node> {
        let (tree, pool) = (self.tree, self.pages.pool);
        let mut node = tree.node(pool, number, level)?;
        if self.budget.fetch_sub(1, Ordering::Relaxed).wrapping_sub(1) > u64::from(u32::MAX) {
            return Err(pool.damaged(node.id, "its tree leads to some pages more than once").into());
        }
        // A wrong order would make a key seem absent, and that must not pass silently.
        if matches!(self.route, Route::Keys(_)) && tree.layout.is_collated() {
            let keys = tree.keys(&node).map_err(|problem| pool.damaged(node.id, problem))?;
            if !node.keys.insert(keys).ascend() {
                return Err(Error::Disordered(tree.id));
            }
        }
        Ok(node)
    }

    fn choose(&self, node: &Node, keys: Range<usize>) -> Result<Chosen> {
        let chosen = self.tree.choose_children(node, self.route, keys);
        Ok(chosen.map_err(|problem| self.pages.pool.damaged(node.id, problem))?)
    }

    /// How many pages may wait for restructuring.
    fn waiting_pages(&self) -> usize {
        WAITING_BYTES * rayon::current_num_threads() / self.pages.pool.spaces().page_size().bytes()
    }

    /// Edits what lies under an inner node, and brings its list of node pointers up to date.
    fn edit_children(&self, node: &mut Node, keys: Range<usize>) -> Result<()> {
        let (chosen, mut changes) = (self.choose(node, keys)?, Vec::new());
        match node.level() {
            1 => return self.edit_parent(node, &chosen, &mut Edited::new()),
            2 => {
                for parents in chosen.chunks(PARENTS_TOGETHER) {
                    self.edit_parents(node, parents, &mut changes)?;
                }
            }
            level => {
                for (position, keys) in chosen {
                    let mut child = self.read(node.child(position), Some(level - 1))?;
                    self.edit_children(&mut child, keys)?;
                    changes.extend(self.write_inner(&child)?.map(|pointers| (position, pointers)));
                }
            }
        }
        self.tree.replace_pointers(node, changes)
    }

    fn write_inner(&self, node: &Node) -> Result<Option<Pointers>> {
        if !node.is_changed {
            return Ok(None);
        }
        Ok(self.tree.install(self.pages, vec![self.tree.prepare(self.pages, node)?])?.pop())
    }

    fn edit_parents(
        &self,
        above: &Node,
        parents: &[(usize, Range<usize>)],
        changes: &mut Vec<(usize, Pointers)>,
    ) -> Result<()> {
        let plan = |(position, keys): &(usize, Range<usize>)| {
            let parent = self.read(above.child(*position), Some(1))?;
            let chosen = self.choose(&parent, keys.clone())?;
            Ok((leaves_of(&parent, &chosen), chosen))
        };
        let (leaves, chosen): (Vec<_>, Vec<_>) = parents.par_iter().map(plan).collect::<Result<_>>()?;
        let mut edited = self.edit_leaves(leaves.concat(), self.waiting_pages())?;
        for ((position, _), chosen) in parents.iter().zip(chosen) {
            let mut parent = self.tree.node(self.pages.pool, above.child(*position), Some(1))?;
            if chosen.last().is_some_and(|(last, _)| *last >= parent.len()) {
                return Err(self.pages.pool.damaged(parent.id, "its tree leads to it more than once").into());
            }
            self.edit_parent(&mut parent, &chosen, &mut edited)?;
            changes.extend(self.write_inner(&parent)?.map(|pointers| (*position, pointers)));
        }
        Ok(())
    }

    /// Edits those of the chosen leaves that are not `edited` yet, and deals with what has become of all.
    fn edit_parent(&self, parent: &mut Node, chosen: &Chosen, edited: &mut Edited) -> Result<()> {
        let (tree, pages, mut changes) = (self.tree, self.pages, Vec::new());
        for group in chosen.chunks(self.waiting_pages()) {
            let mut rest = leaves_of(parent, group);
            rest.retain(|(number, _)| !edited.contains_key(number));
            edited.extend(self.edit_leaves(rest, usize::MAX)?);
            let (mut positions, mut pending) = (Vec::new(), Vec::new());
            for (position, _) in group {
                match edited.remove(&parent.child(*position)) {
                    Some(LeafResult::Done) => {}
                    Some(LeafResult::Fuller) => {
                        tree.withdraw_promised_room(pages, parent.child(*position))?
                    }
                    Some(LeafResult::Pending(rebuild)) => {
                        positions.push(*position);
                        pending.push(*rebuild);
                    }
                    None => return Err(pages.pool.damaged(parent.id, "it leads to a leaf twice").into()),
                }
            }
            changes.extend(positions.into_iter().zip(tree.install(pages, pending)?));
        }
        tree.replace_pointers(parent, changes)
    }
}

fn leaves_of(parent: &Node, chosen: &[(usize, Range<usize>)]) -> Vec<(PageNumber, Range<usize>)> {
    chosen.iter().map(|(position, keys)| (parent.child(*position), keys.clone())).collect()
}
