//! From a page to a [`Node`], checking all that later steps rely on.

use recover_format::page::{IndexPage, PageHeader, PageType, TRAILER};
use recover_format::{Malformed, PageNumber, ensure};

use super::node::Entry;
use super::{Keys, Node, Tree, TreeKind};
use crate::record::CHILD_SIZE;
use crate::{PageBytes, PageSource, RecordLayout, Result};

/// No tree is higher (`BTR_MAX_NODE_LEVEL`).
const HIGHEST_LEVEL: u16 = 50;

impl Tree {
    /// Reads the page `number`, which must be at `level` if that is given.
    pub fn node(&self, source: &dyn PageSource, number: PageNumber, level: Option<u16>) -> Result<Node> {
        let id = self.root.space.page(number);
        // Leaves are many, and each is needed once.
        let mut page = if level == Some(0) { source.page_once(id)? } else { source.page(id)? };
        let damaged = |problem| source.damage(id, &problem);
        self.check_header(&page, level).map_err(damaged)?;
        if let Some(size) = self.compressed_size(source)? {
            let mut expanded = vec![0; page.len()];
            crate::compressed::expand(&page[..size], &mut expanded).map_err(damaged)?;
            page = PageBytes::Owned(expanded.into());
        }
        let entries = list_records(&self.layout, &page).map_err(damaged)?;
        Ok(Node::new(id, page, entries))
    }

    /// The keys of a node that has not been rewritten yet.
    pub fn take_keys(&self, node: &mut Node) -> Result<Keys, Malformed> {
        node.keys.take().map_or_else(|| self.keys(node), Ok)
    }

    pub(super) fn keys(&self, node: &Node) -> Result<Keys, Malformed> {
        let mut keys = Keys::with_capacity(node.len(), node.page().len());
        if node.starts_with_minimum(&self.layout) {
            keys.push_empty();
        }
        keys.extend(&self.layout, node.rows(&self.layout))?;
        Ok(keys)
    }

    /// Whether `page` is one of this tree, at `level` or else fit to be the root.
    pub(super) fn check_header(&self, page: &[u8], level: Option<u16>) -> Result<(), Malformed> {
        let index = IndexPage(page);
        let page_type = PageHeader(page).page_type();
        let is_right_type =
            page_type.is_index() && (page_type == PageType::SPATIAL) == (self.kind == TreeKind::Spatial);
        ensure(is_right_type && index.index_id() == self.id, "it is no page of the index that leads to it")?;
        ensure(index.format() == self.layout.format, "its row format is not that of its table")?;
        ensure(
            level.map_or(index.level() <= HIGHEST_LEVEL, |level| index.level() == level),
            "it is at the wrong level of its tree",
        )?;
        ensure(
            index.record_count() > 0 || (level.is_none() && index.level() == 0),
            "it is empty, but no root",
        )
    }
}

/// Follows the links from the infimum to the supremum, and measures each record on the way.
fn list_records(layout: &RecordLayout, page: &[u8]) -> Result<Vec<Entry>, Malformed> {
    let index = IndexPage(page);
    let format = layout.format;
    let count = usize::from(index.record_count());
    let top = usize::from(index.heap_top());
    ensure(top <= page.len() - TRAILER && count * format.header_size() <= top, "its header is impossible")?;
    let smallest_data = if index.level() > 0 { CHILD_SIZE } else { 0 };
    let constant = layout.constant_sizes();
    let mut entries = Vec::with_capacity(count + 1);
    let mut origin = format.next(page, format.infimum())?;
    for _ in 0..count {
        let extent = layout.extent(page, origin, constant)?;
        let is_inside =
            extent.start >= format.heap_start() && (origin + smallest_data..=top).contains(&extent.end);
        ensure(is_inside, "a record lies outside its heap")?;
        entries.push(Entry {
            start: extent.start as u32,
            origin: origin as u32,
            end: extent.end as u32,
            is_added: false,
        });
        origin = format.next(page, origin)?;
    }
    ensure(origin == format.supremum(), "its list of records does not match its record count")?;
    Ok(entries)
}
