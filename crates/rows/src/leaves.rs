//! The leaves of a table in order, found without reading them, so that several threads can.

use recover_btree::{MINIMUM_RECORD, Node, Row};
use recover_format::PageNumber;
use recover_format::page::PageHeader;

use crate::error::Result;
use crate::table::Part;

/// A leaf as the level above knows it.
#[derive(Clone, Copy)]
pub(crate) struct Leaf {
    number: PageNumber,
    next: Option<PageNumber>,
}

impl Leaf {
    pub(crate) fn read(self, part: &Part<'_>) -> Result<Node> {
        let (tree, source) = (&part.innodb.clustered, part.source());
        let node =
            tree.node(source, self.number, if self.number == tree.root.number { None } else { Some(0) })?;
        // A page that is older than its parent passes its checksum, but would cost rows without a word.
        if PageHeader(node.page()).next() != self.next {
            return Err(source
                .damage(node.id, &"its link does not lead to the leaf that its parent has next")
                .into());
        }
        Ok(node)
    }
}

/// Loads the record at `position`. Returns false for the hidden one of an instant `ALTER TABLE`.
pub(crate) fn load_row(part: &Part<'_>, leaf: &Node, position: usize, row: &mut Row) -> Result<bool> {
    let (layout, record) = (&part.innodb.clustered.layout, leaf.record(position));
    if layout.info_bits(record) & MINIMUM_RECORD != 0 {
        return Ok(false);
    }
    row.load(layout, record).map_err(|problem| part.source().damage(leaf.id, &problem))?;
    Ok(true)
}

pub(crate) struct Leaves<'a> {
    part: &'a Part<'a>,
    /// From the root down, each with how many of its children have been visited.
    path: Vec<(Node, usize)>,
    upcoming: Option<PageNumber>,
    /// How many more there can be.
    budget: u32,
}

impl<'a> Leaves<'a> {
    pub(crate) fn new(part: &'a Part<'a>) -> Result<Self> {
        let (tree, source) = (&part.innodb.clustered, part.source());
        let root = tree.node(source, tree.root.number, None)?;
        let mut leaves =
            Self { part, path: Vec::new(), upcoming: None, budget: source.page_count(tree.root.space)? };
        if root.level() == 0 {
            leaves.upcoming = Some(tree.root.number);
        } else {
            leaves.path.push((root, 0));
            leaves.upcoming = leaves.advance()?;
        }
        Ok(leaves)
    }

    fn advance(&mut self) -> Result<Option<PageNumber>> {
        let (tree, source) = (&self.part.innodb.clustered, self.part.source());
        while let Some((node, visited)) = self.path.last_mut() {
            if *visited == node.len() {
                self.path.pop();
                continue;
            }
            let (child, level) = (node.child(*visited), node.level() - 1);
            *visited += 1;
            let budget = self.budget.checked_sub(1);
            self.budget = budget
                .ok_or_else(|| source.damage(node.id, &"its tree leads to some pages more than once"))?;
            if level == 0 {
                return Ok(Some(child));
            }
            self.path.push((tree.node(source, child, Some(level))?, 0));
        }
        Ok(None)
    }

    /// The next `count`, or fewer at the end.
    pub(crate) fn take(&mut self, count: usize) -> Result<Vec<Leaf>> {
        let mut leaves = Vec::new();
        while let Some(number) = self.upcoming.filter(|_| leaves.len() < count) {
            self.upcoming = self.advance()?;
            leaves.push(Leaf { number, next: self.upcoming });
        }
        Ok(leaves)
    }
}
