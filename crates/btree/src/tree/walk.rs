//! What the steps of one edit share.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use recover_format::PageNumber;

use super::route::Choice;
use super::{Node, Route, Tree};
use crate::{Error, PageSource, Pages, Result};

/// What an edit does to a leaf, given the positions of the keys that belong there.
pub(super) type EditLeaf<'a> = &'a (dyn Fn(&mut Node, Range<usize>) -> Result<()> + Sync);

/// One edit of one tree.
pub(super) struct Walk<'a> {
    pub tree: &'a Tree,
    pub pages: Pages<'a>,
    pub edit: EditLeaf<'a>,
    route: Route<'a>,
    /// How many more pages may be read. A sound tree has no more than its tablespace.
    budget: AtomicU64,
}

impl<'a> Walk<'a> {
    pub(super) fn new(
        tree: &'a Tree,
        pages: Pages<'a>,
        route: Route<'a>,
        edit: EditLeaf<'a>,
    ) -> Result<Self> {
        let budget = AtomicU64::new(pages.pool.page_count(tree.root.space)?.into());
        Ok(Self { tree, pages, edit, route, budget })
    }

    pub(super) fn page_size(&self) -> usize {
        self.pages.pool.spaces().page_size().bytes()
    }

    /// Like [`Tree::node`], with the checks that an edit relies on.
    pub(super) fn read(&self, number: PageNumber, level: Option<u16>) -> Result<Node> {
        let Self { tree, pages: Pages { pool, .. }, .. } = *self;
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

    pub(super) fn choose(&self, node: &Node, keys: Range<usize>) -> Result<Vec<Choice>> {
        let chosen = self.tree.choose_children(node, self.route, keys);
        Ok(chosen.map_err(|problem| self.pages.pool.damaged(node.id, problem))?)
    }
}
