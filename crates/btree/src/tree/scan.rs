//! Reading the leaves of a B-tree in order.

use recover_format::page::{IndexPage, PageHeader};
use recover_format::{Malformed, PageId};

use super::{Node, Tree};
use crate::{PageSource, Record, Result, Value};

impl Tree {
    /// The first leaf. It is not parsed, so the layout need only be right for node pointers.
    pub fn leftmost_leaf(&self, source: &dyn PageSource) -> Result<PageId> {
        let mut id = self.root;
        let mut level = source.inspect(id, |page| Ok(IndexPage(page).level()))?;
        while level > 0 {
            id.number = self.node(source, id.number, Some(level))?.child(0);
            level -= 1;
        }
        Ok(id)
    }

    /// The first leaf that can hold a key starting with `prefix`.
    pub fn first_leaf(&self, source: &dyn PageSource, prefix: &[u8]) -> Result<Node> {
        let mut node = self.node(source, self.root.number, None)?;
        while node.level() > 0 {
            let child = self
                .find_child(&node, 0, |key| key < prefix)
                .map_err(|problem| source.damage(node.id, &problem))?;
            node = self.node(source, node.child(child), Some(node.level() - 1))?;
        }
        Ok(node)
    }

    /// Hands `visit` each record whose leading fields equal `leading`, delete-marked or not. It searches the
    /// first leaf, follows the links from there, and fails at the first bad page. A failure of `visit` is
    /// reported as damage to the record's page.
    pub fn scan(
        &self,
        source: &dyn PageSource,
        leading: &[Value<'_>],
        mut visit: impl FnMut(Record<'_>) -> Result<(), Malformed>,
    ) -> Result<()> {
        let mut spans = Vec::new();
        let mut key = Vec::new();
        let mut prefix = Vec::new();
        self.layout.append_key(leading.iter().copied(), &mut prefix);
        let mut leaf = self.first_leaf(source, &prefix)?;
        for _ in 0..source.page_count(self.root.space)? {
            let damaged = |problem| source.damage(leaf.id, &problem);
            for record in leaf.rows(&self.layout) {
                self.layout.read_key(record, &mut spans, &mut key).map_err(damaged)?;
                if key.starts_with(&prefix) {
                    visit(record).map_err(damaged)?;
                } else if key > prefix {
                    return Ok(());
                }
            }
            let Some(next) = PageHeader(leaf.page()).next() else { return Ok(()) };
            leaf = self.node(source, next, Some(0))?;
        }
        Err(source.damage(leaf.id, &"the links between it and its siblings form a cycle"))
    }
}
