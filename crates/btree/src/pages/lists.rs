//! Changing the lists that run across pages.

use recover_format::SpaceId;
use recover_format::page::{Address, ListBase, ListNode};

use super::Pages;
use crate::Result;

impl Pages<'_> {
    /// Makes `node` the first of the list at `base`.
    pub fn push_front(&self, space: SpaceId, base: Address, node: Address) -> Result<()> {
        let old: ListBase = self.read_at(space, base)?;
        self.update(space, node, |links| *links = ListNode { previous: None, next: old.first })?;
        if let Some(second) = old.first {
            self.update(space, second, |links: &mut ListNode| links.previous = Some(node))?;
        }
        let length = old.length.saturating_add(1);
        self.update(space, base, |list| {
            *list = ListBase { length, first: Some(node), last: old.last.or(Some(node)) }
        })
    }

    /// Takes `node` out of the list at `base`.
    pub(crate) fn unlink(&self, space: SpaceId, base: Address, node: Address) -> Result<()> {
        let old: ListBase = self.read_at(space, base)?;
        let links: ListNode = self.read_at(space, node)?;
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
        self.update(space, base, |list| *list = ListBase { length: old.length - 1, first, last })
    }

    /// Moves `node` from one list to the front of another.
    pub(crate) fn relink(&self, space: SpaceId, from: Address, to: Address, node: Address) -> Result<()> {
        self.unlink(space, from, node)?;
        self.push_front(space, to, node)
    }
}
