//! One tree from its root down: levels, node pointers, key order and sibling links.

use rayon::prelude::*;
use recover_btree::{BoundingBox, MINIMUM_RECORD, Node, Result, Tree, TreeKind};
use recover_format::page::{IndexPage, PageHeader, PageType};
use recover_format::{Malformed, PageNumber, ensure};
use tracing::Span;

use crate::checker::Checker;
use crate::findings::Owner;
use crate::frame::check_frame;
use crate::ownership::{Coverage, Ownership, SegmentId};

/// What its ancestors require of a page.
#[derive(Clone, Copy, Default)]
struct Bounds<'a> {
    /// The key of its node pointer, unless it is the leftmost page of its level.
    lower: Option<&'a [u8]>,
    upper: Option<&'a [u8]>,
    /// In an R-tree.
    outline: Option<BoundingBox>,
}

/// A page, and its link to the sibling on one side.
#[derive(Clone, Copy)]
struct End {
    page: PageNumber,
    link: Option<PageNumber>,
}

/// For each level of a subtree from the leaves up, its left and its right end.
type Flanks = Vec<[End; 2]>;

pub(crate) struct Walk<'a> {
    pub checker: &'a Checker<'a>,
    pub ownership: &'a Ownership<'a>,
    pub tree: &'a Tree,
    pub owner: Owner,
    pub leaf_segment: SegmentId,
    pub inner_segment: SegmentId,
}

impl<'a> Walk<'a> {
    /// Claims the two segments that the root names.
    pub(crate) fn new(checker: &'a Checker<'a>, tree: &'a Tree, owner: Owner) -> Result<Self> {
        let ownership = checker.ownership(tree.root)?;
        let root = tree.root.number;
        let page = checker.pool.get(tree.root)?;
        let index = IndexPage(&page[..]);
        let is_root = PageHeader(&page[..]).page_type().is_index() && index.index_id() == tree.id;
        ownership.require(is_root, root, "it is not the root of the index that leads to it")?;
        let claim = |header| ownership.claim_segment(root, header, &owner, Coverage::Partial);
        let leaf_segment = claim(index.leaf_segment())?;
        let inner_segment = claim(index.inner_segment())?;
        Ok(Self { checker, ownership, tree, owner, leaf_segment, inner_segment })
    }

    pub(crate) fn accept<T>(&self, result: Result<T>) -> Option<T> {
        self.checker.findings.accept(&self.owner, result)
    }

    /// Reports the failure of a check after which the walk can go on.
    fn judge(&self, page: PageNumber, result: Result<(), Malformed>) {
        self.accept(result.map_err(|problem| self.ownership.damaged(page, problem)));
    }

    /// Hands each leaf to `visit`. Returns whether all were reached, and visited without an error.
    pub(crate) fn run(&self, visit: &(dyn Fn(&Node) -> Result<()> + Sync)) -> bool {
        let Some(flanks) = self.descend(self.tree.root.number, None, Bounds::default(), visit) else {
            return false;
        };
        if self.tree.kind != TreeKind::Spatial {
            for end in flanks.iter().flatten() {
                self.judge(
                    end.page,
                    ensure(end.link.is_none(), "it ends its level, but has a sibling link there"),
                );
            }
        }
        let is_empty =
            self.checker.pool.inspect(self.tree.root, |root| Ok(IndexPage(root).record_count() == 0));
        let coverage = if is_empty.unwrap_or(false) { Coverage::Emptied } else { Coverage::Whole };
        self.ownership.set_coverage(self.leaf_segment, coverage);
        self.ownership.set_coverage(self.inner_segment, coverage);
        true
    }

    /// `level` is `None` for the root. Returns `None` if a part of the subtree is out of reach.
    fn descend(
        &self,
        number: PageNumber,
        level: Option<u16>,
        bounds: Bounds<'_>,
        visit: &(dyn Fn(&Node) -> Result<()> + Sync),
    ) -> Option<Flanks> {
        let segment = if level == Some(0) { self.leaf_segment } else { self.inner_segment };
        self.accept(self.ownership.claim(number, segment))?;
        let node = self.accept(self.tree.node(self.checker.pool, number, level))?;
        let header = PageHeader(node.page());
        let may_be_instant = level.is_none() && self.tree.kind == TreeKind::Clustered;
        let is_right_type = may_be_instant || header.page_type() != PageType::INSTANT_ROOT;
        self.judge(number, ensure(is_right_type, "it has the page type of a clustered root"));
        self.judge(number, check_frame(&node, &self.tree.layout));
        let keys =
            self.accept(self.keys(&node).map_err(|problem| self.ownership.damaged(number, problem)))?;
        if self.tree.kind == TreeKind::Spatial {
            self.judge(number, self.check_boxes(&node, &keys, bounds));
            self.accept(self.check_spatial_links(&node));
        } else {
            self.judge(number, self.check_minimum_flags(&node, bounds));
            self.judge(number, self.check_order(&node, &keys, bounds));
        }
        let mut flanks = if node.level() == 0 {
            self.accept(visit(&node)).map(|()| Vec::new())?
        } else {
            self.descend_to_children(&node, &keys, bounds, visit)?
        };
        flanks.push([header.previous(), header.next()].map(|link| End { page: number, link }));
        Some(flanks)
    }

    fn descend_to_children(
        &self,
        node: &Node,
        keys: &Keys,
        bounds: Bounds<'_>,
        visit: &(dyn Fn(&Node) -> Result<()> + Sync),
    ) -> Option<Flanks> {
        let is_spatial = self.tree.kind == TreeKind::Spatial;
        let span = Span::current();
        let children: Vec<_> = (0..node.len())
            .into_par_iter()
            .map(|position| {
                let _entered = span.enter();
                let is_leftmost = position == 0 && bounds.lower.is_none();
                let bounds = Bounds {
                    lower: if is_leftmost { None } else { keys.get(position) },
                    upper: keys.get(position + 1).or(bounds.upper),
                    outline: is_spatial.then(|| BoundingBox::from_bytes(node.record(position).data())),
                };
                self.descend(node.child(position), Some(node.level() - 1), bounds, visit)
            })
            .collect();
        if !is_spatial {
            for pair in children.array_windows() {
                if let [Some(left), Some(right)] = pair {
                    self.check_seam(left, right);
                }
            }
        }
        let children = children.into_iter().collect::<Option<Vec<_>>>()?;
        let levels = children.first()?.iter().zip(children.last()?);
        Some(levels.map(|([left, _], [_, right])| [*left, *right]).collect())
    }

    /// Where two subtrees meet, their pages must link to each other on every level.
    fn check_seam(&self, left: &Flanks, right: &Flanks) {
        for ([_, left], [right, _]) in left.iter().zip(right) {
            let problem = "its sibling link does not lead to its neighbour in the tree";
            self.judge(left.page, ensure(left.link == Some(right.page), problem));
            self.judge(right.page, ensure(right.link == Some(left.page), problem));
        }
    }

    /// None for the node pointers of an R-tree, which hold only a box.
    fn keys(&self, node: &Node) -> Result<Keys, Malformed> {
        let mut keys = Keys::default();
        if self.tree.kind == TreeKind::Spatial && node.level() > 0 {
            return Ok(keys);
        }
        let mut spans = Vec::new();
        let mut key = Vec::new();
        for record in node.records() {
            self.tree.layout.read_key(record, &mut spans, &mut key)?;
            let start = keys.bytes.len();
            keys.bytes.extend_from_slice(&key);
            keys.ranges.push(start..keys.bytes.len());
        }
        Ok(keys)
    }

    fn check_minimum_flags(&self, node: &Node, bounds: Bounds<'_>) -> Result<(), Malformed> {
        let layout = &self.tree.layout;
        let is_leftmost = bounds.lower.is_none();
        let has_flag = node.starts_with_minimum(layout);
        // On a leaf it marks the metadata record, which the dictionary has looked for.
        let may_have_flag = is_leftmost && (node.level() > 0 || self.tree.kind == TreeKind::Clustered);
        let is_elsewhere =
            node.records().skip(1).any(|record| layout.info_bits(record) & MINIMUM_RECORD != 0);
        ensure(
            !is_elsewhere && (may_have_flag || !has_flag),
            "a record has the minimum flag, but is not the first of its level",
        )?;
        ensure(
            has_flag || !is_leftmost || node.level() == 0,
            "the first node pointer of its level lacks the minimum flag",
        )
    }

    fn check_order(&self, node: &Node, keys: &Keys, bounds: Bounds<'_>) -> Result<(), Malformed> {
        let layout = &self.tree.layout;
        let is_copy = node.level() == 0 || bounds.lower.is_none() || bounds.lower == keys.get(0);
        ensure(is_copy, "its first key is not that of the node pointer that leads to it")?;
        if !layout.is_ordered() {
            return Ok(());
        }
        let skipped =
            usize::from(node.starts_with_minimum(layout) || (node.level() > 0 && bounds.lower.is_none()));
        let ordered = || keys.iter().skip(skipped);
        ensure(ordered().is_sorted_by(|left, right| left < right), "its keys are out of order")?;
        let is_above = bounds.lower.zip(ordered().next()).is_none_or(|(lower, first)| lower <= first);
        let is_below = bounds.upper.zip(ordered().last()).is_none_or(|(upper, last)| last < upper);
        ensure(is_above && is_below, "a key lies outside the range that the node pointers give the page")
    }

    fn check_boxes(&self, node: &Node, keys: &Keys, bounds: Bounds<'_>) -> Result<(), Malformed> {
        let mut boxes = node.records().map(|record| BoundingBox::from_bytes(record.data()));
        let is_inside = bounds.outline.is_none_or(|outline| boxes.all(|inner| outline.may_hold(inner)));
        ensure(is_inside, "a box reaches outside that of the node pointer that leads to it")?;
        // An entry can be there twice, once with a delete mark.
        ensure(!self.tree.layout.is_ordered() || keys.iter().is_sorted(), "its keys are out of order")
    }

    /// The siblings of an R-tree are not in the order of their node pointers.
    fn check_spatial_links(&self, node: &Node) -> Result<()> {
        let header = PageHeader(node.page());
        let number = node.id.number;
        for (link, is_next) in [(header.previous(), false), (header.next(), true)] {
            let Some(sibling) = link else { continue };
            let page = self.checker.pool.get_once(node.id.space.page(sibling))?;
            let other = PageHeader(&page[..]);
            let index = IndexPage(&page[..]);
            let back = if is_next { other.previous() } else { other.next() };
            let is_mutual = back == Some(number)
                && self.ownership.used.contains(sibling)
                && (index.index_id(), index.level()) == (self.tree.id, node.level());
            self.ownership.require(
                is_mutual,
                number,
                "its sibling link leads to a page that does not lead back",
            )?;
        }
        Ok(())
    }
}

/// The keys of one page.
#[derive(Default)]
struct Keys {
    bytes: Vec<u8>,
    ranges: Vec<std::ops::Range<usize>>,
}

impl Keys {
    fn get(&self, position: usize) -> Option<&[u8]> {
        self.ranges.get(position).map(|range| &self.bytes[range.clone()])
    }

    fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.ranges.iter().map(|range| &self.bytes[range.clone()])
    }
}
