//! Reading the leaves of a B-tree in order.

use recover_buffer_pool::BufferPool;
use recover_format::page::{IndexPage, PageHeader};
use recover_format::{Malformed, PageId};

use super::{Node, Tree};
use crate::{Record, Result, Value};

impl Tree {
    /// The first leaf. It is not parsed, so the layout need only be right for node pointers.
    pub fn leftmost_leaf(&self, pool: &BufferPool<'_>) -> Result<PageId> {
        let (mut id, mut level) = (self.root, pool.inspect(self.root, |page| Ok(IndexPage(page).level()))?);
        while level > 0 {
            id.number = self.node(pool, id.number, Some(level))?.child(0);
            level -= 1;
        }
        Ok(id)
    }

    /// The first leaf that can hold a key starting with `prefix`.
    pub fn first_leaf(&self, pool: &BufferPool<'_>, prefix: &[u8]) -> Result<Node> {
        let mut node = self.node(pool, self.root.number, None)?;
        while node.level() > 0 {
            let child = self
                .find_child(&node, 0, |key| key < prefix)
                .map_err(|problem| pool.damaged(node.id, problem))?;
            node = self.node(pool, node.child(child), Some(node.level() - 1))?;
        }
        Ok(node)
    }

    /// Hands `visit` each record whose leading fields equal `leading`, delete-marked or not. A failure of
    /// `visit` is reported as damage to the record's page.
    pub fn scan(
        &self,
        pool: &BufferPool<'_>,
        leading: &[Value<'_>],
        mut visit: impl FnMut(Record<'_>) -> Result<(), Malformed>,
    ) -> Result<()> {
        let (mut spans, mut key, mut prefix) = (Vec::new(), Vec::new(), Vec::new());
        self.layout.append_key(leading.iter().copied(), &mut prefix);
        let mut leaf = self.first_leaf(pool, &prefix)?;
        for _ in 0..pool.spaces().space(self.root.space)?.size() {
            let damaged = |problem| pool.damaged(leaf.id, problem);
            for record in leaf.records().skip(leaf.starts_with_minimum(&self.layout).into()) {
                self.layout.read_key(record, &mut spans, &mut key).map_err(damaged)?;
                if key.starts_with(&prefix) {
                    visit(record).map_err(damaged)?;
                } else if key > prefix {
                    return Ok(());
                }
            }
            let Some(next) = PageHeader(leaf.page()).next() else { return Ok(()) };
            leaf = self.node(pool, next, Some(0))?;
        }
        Err(pool.damaged(leaf.id, "the links between it and its siblings form a cycle").into())
    }
}
