//! Choosing the children of a node that an edit must visit.

use std::ops::Range;

use recover_format::Malformed;

use super::{BoundingBox, Node, Tree};

/// Keys in ascending order, as [`crate::RecordLayout::append_key`] makes them.
pub trait SortedKeys: Sync {
    /// How many there are.
    fn count(&self) -> usize;
    /// The key at `position`, which is below [`Self::count`].
    fn key(&self, position: usize) -> &[u8];
}

/// The leaves that an edit visits.
#[derive(Clone, Copy)]
pub enum Route<'a> {
    /// Those where these keys belong. Each leaf is told the positions of its keys.
    Keys(&'a dyn SortedKeys),
    /// All of them.
    Everywhere,
    /// The first one, which is where a metadata record is.
    Leftmost,
    /// In an R-tree, those that may hold an entry with one of these boxes.
    Enclosing(&'a [BoundingBox]),
    /// In an R-tree, the one that a new entry with this box enlarges least.
    Nearest(BoundingBox),
}

/// A node pointer to follow.
#[derive(Clone)]
pub(super) struct Choice {
    /// In its node.
    pub position: usize,
    /// The positions of the keys of the route that belong under it.
    pub keys: Range<usize>,
}

/// The first position in `range` for which `is_before` is false.
fn partition_point<E>(
    mut range: Range<usize>,
    mut is_before: impl FnMut(usize) -> Result<bool, E>,
) -> Result<usize, E> {
    while !range.is_empty() {
        let middle = range.start + range.len() / 2;
        if is_before(middle)? { range.start = middle + 1 } else { range.end = middle }
    }
    Ok(range.start)
}

impl Tree {
    /// The node pointers to follow, in order. `keys` are those of the route that belong under `node`.
    pub(super) fn choose_children(
        &self,
        node: &Node,
        route: Route<'_>,
        keys: Range<usize>,
    ) -> Result<Vec<Choice>, Malformed> {
        let all = (0..node.len()).map(|position| Choice { position, keys: keys.clone() });
        let bounds = |choice: &Choice| BoundingBox::from_bytes(node.record(choice.position).data());
        Ok(match route {
            Route::Keys(sorted) => return self.divide_keys(node, sorted, keys),
            Route::Everywhere => all.collect(),
            Route::Leftmost => all.take(1).collect(),
            Route::Enclosing(boxes) => {
                all.filter(|choice| boxes.iter().any(|inner| bounds(choice).may_hold(*inner))).collect()
            }
            Route::Nearest(new) => {
                let growth = |choice: &Choice| bounds(choice).union(new).area() - bounds(choice).area();
                all.min_by(|left, right| growth(left).total_cmp(&growth(right))).into_iter().collect()
            }
        })
    }

    /// Finds the child of the first key, gives it all keys below the next pointer, and so on.
    fn divide_keys(
        &self,
        node: &Node,
        sorted: &dyn SortedKeys,
        mut keys: Range<usize>,
    ) -> Result<Vec<Choice>, Malformed> {
        let mut chosen = Vec::new();
        let mut spans = Vec::new();
        let mut bound = Vec::new();
        let mut child = 0;
        while !keys.is_empty() && child < node.len() {
            child = self.find_child(node, child, |pointer| pointer <= sorted.key(keys.start))?;
            let mut end = keys.end;
            if child + 1 < node.len() {
                self.layout.read_key(node.record(child + 1), &mut spans, &mut bound)?;
                end = partition_point(keys.clone(), |position| Ok(sorted.key(position) < &bound[..]))?;
            }
            chosen.push(Choice { position: child, keys: keys.start..end });
            keys.start = end;
            child += 1;
        }
        Ok(chosen)
    }

    /// The last node pointer after `first` whose key `is_low_enough`, or else `first`. The key of the
    /// first pointer of a node is never looked at: it may be stale.
    pub(super) fn find_child(
        &self,
        node: &Node,
        first: usize,
        is_low_enough: impl Fn(&[u8]) -> bool,
    ) -> Result<usize, Malformed> {
        let mut spans = Vec::new();
        let mut key = Vec::new();
        let after = partition_point(first + 1..node.len(), |position| {
            self.layout.read_key(node.record(position), &mut spans, &mut key)?;
            Ok(is_low_enough(&key))
        })?;
        Ok(after - 1)
    }
}
