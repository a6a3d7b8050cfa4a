//! Changing many leaves in one walk over a tree.
//!
//! The walk goes down from the root. Leaves are edited on all threads, and each that still makes exactly one
//! page is written at once. Those that are empty or too full are dealt with afterwards, in key order, and tell
//! their parent what has become of them. No step needs the order of the keys, and pages are allocated in the
//! same order on any number of threads.

use rayon::prelude::*;
use std::ops::Range;

use super::leaves::{ChosenLeaf, Edited, LeafResult};
use super::rebuild::Replacement;
use super::route::Choice;
use super::walk::Walk;
use super::{Node, Route, Tree};
use crate::{Pages, Result};

/// How many bytes of leaves per thread may wait for restructuring at one time.
const WAITING_BYTES: usize = 1 << 20;
/// The leaves of so many parents are edited together, in the order in which they lie in their file.
const PARENTS_TOGETHER: usize = 128;

impl Tree {
    /// Calls `edit` on each leaf of `route`, with the positions of the keys that belong there. It may
    /// [rewrite](Node::rewrite) the leaf to any number of records, as long as they keep their order.
    pub fn edit(
        &self,
        pages: Pages<'_>,
        route: Route<'_>,
        edit: &(dyn Fn(&mut Node, Range<usize>) -> Result<()> + Sync),
    ) -> Result<()> {
        let walk = Walk::new(self, pages, route, edit)?;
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

impl Walk<'_> {
    /// How many pages may wait for restructuring.
    fn waiting_pages(&self) -> usize {
        WAITING_BYTES * rayon::current_num_threads() / self.page_size()
    }

    /// Edits what lies under an inner node, and brings its list of node pointers up to date.
    fn edit_children(&self, node: &mut Node, keys: Range<usize>) -> Result<()> {
        let chosen = self.choose(node, keys)?;
        let mut changes = Vec::new();
        match node.level() {
            1 => return self.edit_parent(node, &chosen, &mut Edited::new()),
            2 => {
                for parents in chosen.chunks(PARENTS_TOGETHER) {
                    self.edit_parents(node, parents, &mut changes)?;
                }
            }
            level => {
                for Choice { position, keys } in chosen {
                    let mut child = self.read(node.child(position), Some(level - 1))?;
                    self.edit_children(&mut child, keys)?;
                    self.write_inner(&child, position, &mut changes)?;
                }
            }
        }
        self.tree.replace_pointers(node, changes)
    }

    /// Writes an inner node if it has changed, and notes what becomes of its parent's pointer at `position`.
    fn write_inner(&self, node: &Node, position: usize, changes: &mut Vec<Replacement>) -> Result<()> {
        if node.is_changed {
            let rebuild = self.tree.prepare(self.pages, node)?;
            for pointers in self.tree.install(self.pages, vec![rebuild])? {
                changes.push(Replacement { position, pointers });
            }
        }
        Ok(())
    }

    /// Edits the leaves of several nodes of level 1 together, and then deals with each of those nodes.
    fn edit_parents(&self, above: &Node, parents: &[Choice], changes: &mut Vec<Replacement>) -> Result<()> {
        let plan = |choice: &Choice| {
            let parent = self.read(above.child(choice.position), Some(1))?;
            let chosen = self.choose(&parent, choice.keys.clone())?;
            Ok((leaves_of(&parent, &chosen), chosen))
        };
        let (leaves, chosen): (Vec<_>, Vec<_>) = parents.par_iter().map(plan).collect::<Result<_>>()?;
        let mut edited = self.edit_leaves(leaves.concat(), self.waiting_pages())?;
        for (&Choice { position, .. }, chosen) in parents.iter().zip(chosen) {
            let mut parent = self.tree.node(self.pages.pool, above.child(position), Some(1))?;
            if chosen.last().is_some_and(|last| last.position >= parent.len()) {
                return Err(self.pages.pool.damaged(parent.id, "its tree leads to it more than once").into());
            }
            self.edit_parent(&mut parent, &chosen, &mut edited)?;
            self.write_inner(&parent, position, changes)?;
        }
        Ok(())
    }

    /// Edits those of the chosen leaves that are not `edited` yet, and deals with what has become of all.
    fn edit_parent(&self, parent: &mut Node, chosen: &[Choice], edited: &mut Edited) -> Result<()> {
        let Self { tree, pages, .. } = *self;
        let mut changes = Vec::new();
        for group in chosen.chunks(self.waiting_pages()) {
            let mut rest = leaves_of(parent, group);
            rest.retain(|leaf| !edited.contains_key(&leaf.number));
            edited.extend(self.edit_leaves(rest, usize::MAX)?);
            let mut positions = Vec::new();
            let mut pending = Vec::new();
            for &Choice { position, .. } in group {
                let leaf = parent.child(position);
                match edited.remove(&leaf) {
                    Some(LeafResult::Done) => {}
                    Some(LeafResult::Fuller) => tree.withdraw_promised_room(pages, leaf)?,
                    Some(LeafResult::Pending(rebuild)) => {
                        positions.push(position);
                        pending.push(*rebuild);
                    }
                    None => return Err(pages.pool.damaged(parent.id, "it leads to a leaf twice").into()),
                }
            }
            for (position, pointers) in positions.into_iter().zip(tree.install(pages, pending)?) {
                changes.push(Replacement { position, pointers });
            }
        }
        tree.replace_pointers(parent, changes)
    }
}

fn leaves_of(parent: &Node, chosen: &[Choice]) -> Vec<ChosenLeaf> {
    let leaf =
        |choice: &Choice| ChosenLeaf { number: parent.child(choice.position), keys: choice.keys.clone() };
    chosen.iter().map(leaf).collect()
}
