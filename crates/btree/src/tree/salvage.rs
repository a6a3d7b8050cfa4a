//! Reading a tree that may have bad pages.
//!
//! There are two ways to a page: the pointer in its parent, and the links from its siblings.
//!
//! ```text
//!                  root
//!           /       |       \
//!          A  <->   B  <->   C
//!         / \     / | \     / \
//!        1 - 2 - 3 - 4 - 5 - 6 - 7
//! ```
//!
//! This scan follows the pointers, so a bad leaf costs only its own records. A bad inner page such as B
//! leaves a gap in the level below, which the links bridge: rightwards from 2 and, if 4 is bad too,
//! leftwards from 6. A link counts only if the page that it leads to links back.
//!
//! Pages are never looked for by their index id, since a freed page looks like a live one. Nor are keys
//! compared, so the order of the index need not be known.

use std::collections::HashSet;

use recover_format::page::PageHeader;
use recover_format::{Malformed, PageId, PageNumber};

use super::{Node, Tree};
use crate::{Error, PageSource, Record, Result};

/// A page of a tree that cannot be used.
#[derive(Debug)]
pub struct BadPage {
    /// The page that a pointer or a link has led to.
    pub id: PageId,
    /// Its height above the leaves. `None` for a root that cannot be read.
    pub level: Option<u16>,
    /// What is wrong. It need not be damage: the page's key may be missing, for example.
    pub error: Error,
}

/// How much of a tree a scan has seen. A page that passes its checksum is believed: that it is an older
/// version of itself does not show here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Coverage {
    /// Every record, though inner pages may have been bad.
    Whole,
    /// Records may be missing: a leaf was bad, or nothing led to it.
    Partial,
}

impl Tree {
    /// Hands `visit` each record that can be reached, in order, delete-marked or not.
    ///
    /// `on_bad_page` decides what a bad page means: it returns an error to stop with, or `Ok` to go on
    /// without the page. It hears of a bad leaf after the records to the left of it, and before those to
    /// the right. A failure of `visit` makes the record's leaf bad from that record on.
    pub fn scan_past_damage(
        &self,
        source: &dyn PageSource,
        mut on_bad_page: impl FnMut(BadPage) -> Result<()>,
        mut visit: impl FnMut(Record<'_>) -> Result<(), Malformed>,
    ) -> Result<Coverage> {
        let root = match self.node(source, self.root.number, None) {
            Ok(root) => root,
            Err(error) => {
                on_bad_page(BadPage { id: self.root, level: None, error })?;
                return Ok(Coverage::Partial);
            }
        };
        let mut scan = Scan {
            tree: self,
            source,
            on_bad_page: &mut on_bad_page,
            visit: &mut visit,
            levels: (0..=root.level()).map(|_| Level::default()).collect(),
            coverage: Coverage::Whole,
        };
        scan.enter(&root)?;
        // A gap at the right edge has no page after it that would have it bridged.
        for level in (0..root.level()).rev() {
            scan.bridge(level, None, None)?;
        }
        Ok(scan.coverage)
    }
}

/// How far the scan has come on one level.
#[derive(Default)]
struct Level {
    position: Position,
    /// Whether pointers to this level have been lost since then.
    has_gap: bool,
    /// The pages that have been entered or reported. None is dealt with twice, so the scan ends.
    met: HashSet<PageNumber>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Position {
    #[default]
    LeftEdge,
    After {
        page: PageNumber,
        next: Option<PageNumber>,
    },
    /// After a page whose links are unknown.
    Lost,
}

struct Scan<'a> {
    tree: &'a Tree,
    source: &'a dyn PageSource,
    on_bad_page: &'a mut dyn FnMut(BadPage) -> Result<()>,
    visit: &'a mut dyn FnMut(Record<'_>) -> Result<(), Malformed>,
    /// From the leaves up.
    levels: Vec<Level>,
    coverage: Coverage,
}

impl Scan<'_> {
    fn level(&mut self, level: u16) -> &mut Level {
        &mut self.levels[usize::from(level)]
    }

    /// Deals with all that lies in or under a good page.
    fn enter(&mut self, node: &Node) -> Result<()> {
        let page = node.id.number;
        let level = node.level();
        if !self.level(level).met.insert(page) {
            let error = self.source.damage(node.id, &"its tree leads to it more than once");
            return self.skip(page, level, error);
        }
        self.level(level).position = Position::After { page, next: PageHeader(node.page()).next() };
        if level > 0 {
            for position in 0..node.len() {
                self.follow_pointer(node.child(position), level - 1)?;
            }
            return Ok(());
        }
        for record in node.rows(&self.tree.layout) {
            if let Err(problem) = (self.visit)(record) {
                self.coverage = Coverage::Partial;
                let error = self.source.damage(node.id, &problem);
                return (self.on_bad_page)(BadPage { id: node.id, level: Some(level), error });
            }
        }
        Ok(())
    }

    fn follow_pointer(&mut self, page: PageNumber, level: u16) -> Result<()> {
        let node = self.tree.node(self.source, page, Some(level));
        self.bridge(level, Some(page), node.as_ref().ok())?;
        match node {
            Ok(node) => self.enter(&node),
            Err(error) => self.skip(page, level, error),
        }
    }

    /// Asks the caller whether to go on without a page.
    fn skip(&mut self, page: PageNumber, level: u16, error: Error) -> Result<()> {
        self.level(level).met.insert(page);
        self.lose_pages(level);
        (self.on_bad_page)(BadPage { id: self.tree.root.space.page(page), level: Some(level), error })
    }

    /// Notes that pages of `level` are missing at this point.
    fn lose_pages(&mut self, level: u16) {
        self.level(level).position = Position::Lost;
        match level.checked_sub(1) {
            Some(below) => self.level(below).has_gap = true,
            None => self.coverage = Coverage::Partial,
        }
    }

    /// If `level` has a gap, deals with the pages in it. `end` is the page after the gap, or `None` for
    /// the right edge, and `end_node` is that page if it is good.
    fn bridge(&mut self, level: u16, end: Option<PageNumber>, end_node: Option<&Node>) -> Result<()> {
        if !std::mem::take(&mut self.level(level).has_gap) || self.bridge_rightwards(level, end, end_node)? {
            return Ok(());
        }
        match end_node {
            Some(node) => self.bridge_leftwards(node),
            None => {
                self.lose_pages(level);
                Ok(())
            }
        }
    }

    /// Returns whether the links lead all the way to `end`.
    fn bridge_rightwards(
        &mut self,
        level: u16,
        end: Option<PageNumber>,
        end_node: Option<&Node>,
    ) -> Result<bool> {
        while let Position::After { page, next } = self.level(level).position {
            if next == end {
                return Ok(end_node.is_none_or(|end| PageHeader(end.page()).previous() == Some(page)));
            }
            let Some(next) = next else { break };
            if self.level(level).met.contains(&next) {
                break;
            }
            match self.tree.node(self.source, next, Some(level)) {
                Ok(node) if PageHeader(node.page()).previous() == Some(page) => self.enter(&node)?,
                Ok(_) => break,
                Err(error) => self.skip(next, level, error)?,
            }
        }
        Ok(false)
    }

    /// Finds the pages to the left of `end` that have not been met, and then deals with them in order.
    fn bridge_leftwards(&mut self, end: &Node) -> Result<()> {
        let level = end.level();
        let mut found = Vec::new();
        let mut right = end.id.number;
        let mut link = PageHeader(end.page()).previous();
        // Each page must link back, so only `end` could come round again.
        while let Some(page) = link
            && page != end.id.number
            && !self.level(level).met.contains(&page)
        {
            match self.tree.node(self.source, page, Some(level)) {
                Ok(node) if PageHeader(node.page()).next() == Some(right) => {
                    found.push(page);
                    right = page;
                    link = PageHeader(node.page()).previous();
                }
                Ok(_) => break,
                Err(error) => self.skip(page, level, error)?,
            }
        }
        if link.is_some() || self.level(level).position != Position::LeftEdge {
            self.lose_pages(level);
        }
        for page in found.into_iter().rev() {
            self.follow_pointer(page, level)?;
        }
        Ok(())
    }
}
