//! One page of a tree as a list of records that can be edited.

use recover_format::page::{IndexPage, PageHeader, PageType, TRAILER};
use recover_format::{Malformed, PageId, PageNumber, Stored, ensure};

use super::{Keys, Tree, TreeKind};
use crate::{DELETE_MARK, MINIMUM_RECORD, PageBytes, PageSource, Record, RecordLayout, Result};

/// No tree is higher (`BTR_MAX_NODE_LEVEL`).
const HIGHEST_LEVEL: u16 = 50;

/// A record in the page, or among those added since.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    start: u32,
    origin: u32,
    end: u32,
    is_added: bool,
}

/// Edits change only the list; the page stays as it was read.
pub struct Node {
    pub id: PageId,
    pub(super) page: PageBytes,
    pub(super) entries: Vec<Entry>,
    added: Vec<u8>,
    /// Of the records as they were read, if checking their order has made them anyway.
    pub(super) keys: Option<Keys>,
    pub(super) is_changed: bool,
    pub(super) has_inserts: bool,
}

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
        Ok(Node { id, page, entries, added: Vec::new(), keys: None, is_changed: false, has_inserts: false })
    }

    pub(super) fn check_header(&self, page: &[u8], level: Option<u16>) -> Result<(), Malformed> {
        let (index, page_type) = (IndexPage(page), PageHeader(page).page_type());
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

fn list_records(layout: &RecordLayout, page: &[u8]) -> Result<Vec<Entry>, Malformed> {
    let (index, format) = (IndexPage(page), layout.format);
    let (count, top) = (usize::from(index.record_count()), usize::from(index.heap_top()));
    ensure(top <= page.len() - TRAILER && count * format.header_size() <= top, "its header is impossible")?;
    let smallest_data = if index.level() > 0 { 4 } else { 0 };
    let (mut entries, constant) = (Vec::with_capacity(count + 1), layout.constant_sizes());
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

impl Node {
    /// The page as it was read, uncompressed.
    pub fn page(&self) -> &[u8] {
        &self.page
    }

    pub fn level(&self) -> u16 {
        IndexPage(self.page()).level()
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub(super) fn resolve(&self, entry: Entry) -> Record<'_> {
        let bytes = if entry.is_added { &self.added[..] } else { self.page() };
        Record {
            bytes: &bytes[entry.start as usize..entry.end as usize],
            origin: (entry.origin - entry.start) as usize,
        }
    }

    /// The record at `position`, which is below [`Self::len`].
    pub fn record(&self, position: usize) -> Record<'_> {
        self.resolve(self.entries[position])
    }

    pub fn records(&self) -> impl Iterator<Item = Record<'_>> {
        self.entries.iter().map(|entry| self.resolve(*entry))
    }

    /// The records of a leaf without the hidden first one that instant `ALTER TABLE` adds.
    pub(super) fn rows(&self, layout: &RecordLayout) -> impl Iterator<Item = Record<'_>> {
        self.records().skip(self.starts_with_minimum(layout).into())
    }

    /// Whether the first record sorts below all keys, whatever its bytes.
    pub fn starts_with_minimum(&self, layout: &RecordLayout) -> bool {
        self.records().next().is_some_and(|record| layout.info_bits(record) & MINIMUM_RECORD != 0)
    }

    /// The page that the node pointer at `position` leads to.
    pub fn child(&self, position: usize) -> PageNumber {
        PageNumber::load(self.record(position).bytes.last_chunk::<4>().unwrap_or(&[0; 4]))
    }

    /// Makes a new list of records from the old one. `step` gets each old record, then `None`, and says
    /// what comes in its place; a record that it does not [keep](Rewriter::keep) is removed.
    pub fn rewrite(
        &mut self,
        mut step: impl FnMut(Option<Record<'_>>, &mut Rewriter<'_>) -> Result<()>,
    ) -> Result<()> {
        let old = std::mem::take(&mut self.entries);
        let (mut entries, mut added) = (Vec::with_capacity(old.len()), Vec::with_capacity(self.page.len()));
        let mut rewriter = Rewriter {
            entries: &mut entries,
            added: &mut added,
            base: self.added.len(),
            current: None,
            kept: 0,
            has_inserts: false,
        };
        for entry in old.iter().map(Some).chain([None]) {
            rewriter.current = entry.copied();
            step(entry.map(|entry| self.resolve(*entry)), &mut rewriter)?;
        }
        let kept = rewriter.kept;
        self.has_inserts |= rewriter.has_inserts;
        self.is_changed |= kept != old.len() || kept != entries.len();
        self.entries = entries;
        if self.added.is_empty() {
            self.added = added
        } else {
            self.added.append(&mut added)
        }
        Ok(())
    }
}

/// Whether a record counts as deleted. It stays in its page until purge removes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DeleteMark {
    /// It is deleted.
    Set,
    /// It is live.
    Clear,
}

/// Collects the new list of records in [`Node::rewrite`].
pub struct Rewriter<'a> {
    entries: &'a mut Vec<Entry>,
    added: &'a mut Vec<u8>,
    base: usize,
    current: Option<Entry>,
    kept: usize,
    has_inserts: bool,
}

impl Rewriter<'_> {
    /// Keeps the current record as it is.
    pub fn keep(&mut self) {
        if let Some(entry) = self.current.take() {
            self.entries.push(entry);
            self.kept += 1;
        }
    }

    /// Adds a new version of the current record, with an equal key. `encode` appends it to a buffer and
    /// returns the position of its origin there.
    pub fn replace<E>(&mut self, encode: impl FnOnce(&mut Vec<u8>) -> Result<usize, E>) -> Result<(), E> {
        let start = self.added.len();
        let origin = encode(self.added)?;
        let [start, origin, end] =
            [start, origin, self.added.len()].map(|position| (self.base + position) as u32);
        self.entries.push(Entry { start, origin, end, is_added: true });
        Ok(())
    }

    /// Like [`Self::replace`], with a record that is already encoded.
    pub fn replace_with(&mut self, record: Record<'_>) {
        let Ok(()) = self.replace(|out| {
            out.extend_from_slice(record.bytes);
            Ok::<_, std::convert::Infallible>(out.len() - record.data().len())
        });
    }

    /// Like [`Self::replace_with`], setting or clearing the delete mark.
    pub fn replace_marked(&mut self, layout: &RecordLayout, record: Record<'_>, mark: DeleteMark) {
        let position = self.added.len() + record.origin - layout.format.header_size();
        self.replace_with(record);
        match mark {
            DeleteMark::Set => self.added[position] |= DELETE_MARK,
            DeleteMark::Clear => self.added[position] &= !DELETE_MARK,
        }
    }

    /// Adds a record with a key that was not there.
    pub fn insert(&mut self, record: Record<'_>) {
        self.has_inserts = true;
        self.replace_with(record);
    }
}
