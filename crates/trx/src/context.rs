//! What the steps of one rollback share.

use std::collections::BTreeSet;
use std::ops::Range;

use hashbrown::HashSet;
use recover_btree::{Node, Pages, Result, Route, Tree, TreeKind, blob_pages};
use recover_format::{IndexId, PageNumber, TrxId};
use recover_sort::{Sorter, SpillPlace};
use tracing::Span;

use crate::system::TransactionSystem;

pub(crate) struct Context<'a> {
    pub pages: Pages<'a>,
    pub system: &'a TransactionSystem,
    /// For sorting, in bytes.
    pub memory: usize,
    /// Gets counts of undo records done.
    pub progress: &'a (dyn Fn(u64) + Sync),
    /// The transactions to roll back.
    pub doomed: HashSet<TrxId>,
    /// Indexes whose keys have turned out not to be in the expected order.
    pub scanned: BTreeSet<IndexId>,
    pub spill: SpillPlace,
}

impl Context<'_> {
    pub(crate) fn is_doomed(&self, id: TrxId) -> bool {
        self.doomed.contains(&id)
    }

    /// Whether keys can be looked up in `tree` from its root.
    pub(crate) fn can_descend(&self, tree: &Tree) -> bool {
        tree.kind != TreeKind::Spatial && tree.layout.is_ordered() && !self.scanned.contains(&tree.id)
    }

    pub(crate) fn sorter(&self, memory: usize) -> Sorter<'_> {
        Sorter::new(&self.spill, memory)
    }

    /// [`Tree::edit`], with the caller's span entered on whichever thread gets a leaf.
    pub(crate) fn edit(
        &self,
        tree: &Tree,
        route: Route<'_>,
        edit_leaf: impl Fn(&mut Node, Range<usize>) -> Result<()> + Sync,
    ) -> Result<()> {
        let span = Span::current();
        tree.edit(self.pages, route, &|leaf, keys| span.in_scope(|| edit_leaf(leaf, keys)))
    }

    /// Frees the chain that starts on page `first`. BLOBs lie in the leaf segment of the clustered `tree`.
    pub(crate) fn free_blob(&self, tree: &Tree, first: PageNumber) -> Result<()> {
        let segment = tree.leaf_segment(self.pages)?;
        blob_pages(self.pages.pool, tree.root.space.page(first), |page| segment.release(page))
    }
}
