//! Lists that run across pages.

use recover_format::SpaceId;
use recover_format::page::{Address, ListBase, ListNode};

use crate::pages::read_at;
use crate::{PageSource, Pages, Result};

/// Hands each node of the list at `base` to `visit`, checking the links both ways. That also rules out
/// a cycle, because no node can be entered from two others.
pub fn list_nodes(
    source: &dyn PageSource,
    space: SpaceId,
    base: Address,
    mut visit: impl FnMut(Address) -> Result<()>,
) -> Result<()> {
    walk_list(source, space, base, |address| Ok((read_at(source, space, address)?, address)), &mut visit)
}

/// The same where `read` finds a node's links, and with them what `visit` gets.
pub fn walk_list<T>(
    source: &dyn PageSource,
    space: SpaceId,
    base: Address,
    mut read: impl FnMut(Address) -> Result<(ListNode, T)>,
    mut visit: impl FnMut(T) -> Result<()>,
) -> Result<()> {
    let list: ListBase = read_at(source, space, base)?;
    let (mut previous, mut next, mut count) = (None, list.first, 0);
    while let Some(address) = next {
        let (node, found) = read(address)?;
        if node.previous != previous || count == list.length {
            return Err(source.damage(space.page(address.page), &"a list that runs through it is broken"));
        }
        visit(found)?;
        (previous, next, count) = (next, node.next, count + 1);
    }
    if count != list.length || previous != list.last {
        return Err(source.damage(space.page(base.page), &"a list that starts on it ends too early"));
    }
    Ok(())
}

impl Pages<'_> {
    /// Makes `node` the first of the list at `base`.
    pub fn push_front(&self, space: SpaceId, base: Address, node: Address) -> Result<()> {
        let old: ListBase = read_at(self.pool, space, base)?;
        self.update(space, node, |links| *links = ListNode { previous: None, next: old.first })?;
        if let Some(second) = old.first {
            self.update(space, second, |links: &mut ListNode| links.previous = Some(node))?;
        }
        let length = old.length.saturating_add(1);
        self.update(space, base, |list| {
            *list = ListBase { length, first: Some(node), last: old.last.or(Some(node)) }
        })?;
        Ok(())
    }

    pub(super) fn unlink(&self, space: SpaceId, base: Address, node: Address) -> Result<()> {
        let (old, links): (ListBase, ListNode) =
            (read_at(self.pool, space, base)?, read_at(self.pool, space, node)?);
        let is_consistent = (links.previous.is_none() == (old.first == Some(node)))
            && (links.next.is_none() == (old.last == Some(node)));
        if old.length == 0 || !is_consistent {
            return Err(self
                .pool
                .damaged(space.page(node.page), "an allocation list lacks one of its members")
                .into());
        }
        if let Some(previous) = links.previous {
            self.update(space, previous, |neighbour: &mut ListNode| neighbour.next = links.next)?;
        }
        if let Some(next) = links.next {
            self.update(space, next, |neighbour: &mut ListNode| neighbour.previous = links.previous)?;
        }
        let first = if links.previous.is_none() { links.next } else { old.first };
        let last = if links.next.is_none() { links.previous } else { old.last };
        self.update(space, base, |list| *list = ListBase { length: old.length - 1, first, last })?;
        Ok(())
    }

    pub(super) fn relink(&self, space: SpaceId, from: Address, to: Address, node: Address) -> Result<()> {
        self.unlink(space, from, node)?;
        self.push_front(space, to, node)
    }
}
