//! Reading the lists that run across pages.

use recover_format::SpaceId;
use recover_format::page::{Address, ListBase, ListNode};

use crate::{PageSource, Result};

/// Hands each node of the list at `base` to `visit`, checking the links both ways. That also rules out
/// a cycle, because no node can be entered from two others.
pub fn list_nodes(
    source: &dyn PageSource,
    space: SpaceId,
    base: Address,
    mut visit: impl FnMut(Address) -> Result<()>,
) -> Result<()> {
    walk_list(source, space, base, |address| Ok((source.read_at(space, address)?, address)), &mut visit)
}

/// The same where `read` finds a node's links, and with them what `visit` gets.
pub fn walk_list<T>(
    source: &dyn PageSource,
    space: SpaceId,
    base: Address,
    mut read: impl FnMut(Address) -> Result<(ListNode, T)>,
    mut visit: impl FnMut(T) -> Result<()>,
) -> Result<()> {
    let list: ListBase = source.read_at(space, base)?;
    let mut previous = None;
    let mut next = list.first;
    let mut count = 0;
    while let Some(address) = next {
        let (node, found) = read(address)?;
        if node.previous != previous || count == list.length {
            return Err(source.damage(space.page(address.page), &"a list that runs through it is broken"));
        }
        visit(found)?;
        previous = next;
        next = node.next;
        count += 1;
    }
    if count != list.length || previous != list.last {
        return Err(source.damage(space.page(base.page), &"a list that starts on it ends too early"));
    }
    Ok(())
}
