//! Splitting pages, removing empty ones, and telling their parents.

use recover_buffer_pool::Page;
use recover_format::page::{IndexPage, PageHeader};
use recover_format::{Malformed, PageId, PageNumber, Stored, ensure};

use super::pack::Place;
use super::{BoundingBox, Node, Tree, TreeKind};
use crate::{FileSegment, Pages, Record, Result, Value};

/// Among a page's four bits in the change buffer's bitmap.
const FREE_SPACE_CLASS: u8 = 3;
const BELONGS_TO_CHANGE_BUFFER: u8 = 8;

/// An encoded node pointer. Its last four bytes, the child, are filled in once that has a number.
pub(super) struct Pointer {
    bytes: Vec<u8>,
    origin: usize,
}

impl Pointer {
    fn record(&self) -> Record<'_> {
        Record { bytes: &self.bytes, origin: self.origin }
    }

    fn lead_to(mut self, child: PageNumber) -> Self {
        let start = self.bytes.len() - 4;
        child.store(&mut self.bytes[start..]);
        self
    }
}

/// What takes the place of one node pointer. `None` stands for that pointer itself.
pub(super) type Pointers = Vec<Option<Pointer>>;

/// The pages that one page becomes: none, one or several.
pub(super) struct Rebuild {
    id: PageId,
    level: u16,
    previous: Option<PageNumber>,
    next: Option<PageNumber>,
    pieces: Vec<(Page, Option<Pointer>)>,
}

impl Rebuild {
    pub(super) fn page_count(&self) -> usize {
        self.pieces.len()
    }

    /// The new page, if neither parent nor siblings need to know.
    pub(super) fn take_if_in_place(&mut self) -> Option<Page> {
        matches!(self.pieces[..], [(_, None)]).then(|| self.pieces.swap_remove(0).0)
    }
}

impl Tree {
    /// Packs a changed node that is not the root. This touches nothing, so any thread may do it.
    pub(super) fn prepare(&self, pages: Pages<'_>, node: &Node) -> Result<Rebuild> {
        // A pointer to a leaf is only a lower bound; one to an inner page must equal its first key.
        let keeps_pointer = node.level() == 0 && !(self.kind == TreeKind::Spatial && node.has_inserts);
        let header = PageHeader(node.page());
        let pieces = self.divide(pages, node, node.level(), keeps_pointer)?;
        Ok(Rebuild {
            id: node.id,
            level: node.level(),
            previous: header.previous(),
            next: header.next(),
            pieces,
        })
    }

    fn divide(
        &self,
        pages: Pages<'_>,
        node: &Node,
        level: u16,
        keeps_pointer: bool,
    ) -> Result<Vec<(Page, Option<Pointer>)>> {
        let mut packed = Vec::new();
        if !node.is_empty() {
            self.pack_all(pages, node, level, 0..node.len(), &mut packed)?;
        }
        let pieces = packed.into_iter().map(|(page, range)| {
            let pointer = (range.start > 0 || !keeps_pointer)
                .then(|| self.pointer_to(level, range.map(|position| node.record(position))));
            Ok((page, pointer.transpose().map_err(|problem| pages.pool.damaged(node.id, problem))?))
        });
        pieces.collect()
    }

    fn pointer_to<'r>(
        &self,
        level: u16,
        mut records: impl Iterator<Item = Record<'r>>,
    ) -> Result<Pointer, Malformed> {
        let (mut bytes, mut spans) = (Vec::new(), Vec::new());
        let origin = if self.kind == TreeKind::Spatial {
            let bounds = records
                .map(|record| BoundingBox::from_bytes(record.data()))
                .fold(BoundingBox::EMPTY, BoundingBox::union);
            let bounds = bounds.to_bytes();
            self.layout.encode_pointer(|_| Value::Inline(&bounds), PageNumber(0), &mut bytes)?
        } else {
            let first = records.next().ok_or(Malformed("a page has no first record"))?;
            if level > 0 {
                return Ok(Pointer { bytes: first.bytes.to_vec(), origin: first.origin });
            }
            self.layout.split(first, &mut spans)?;
            ensure(spans.len() >= self.layout.pointer_fields, "a record has fewer fields than its key")?;
            self.layout.encode_pointer(
                |position| spans[position].value(first.data()),
                PageNumber(0),
                &mut bytes,
            )?
        };
        Ok(Pointer { bytes, origin })
    }

    /// The segment that holds the pages of `level`.
    pub(super) fn segment<'a>(&self, pages: Pages<'a>, level: u16) -> Result<FileSegment<'a>> {
        if self.id == Self::CHANGE_BUFFER {
            // Its one segment is named on the page before its root.
            let holder = self.root.space.page(PageNumber(3));
            let header =
                pages.pool.inspect(holder, |page| recover_format::read(page, IndexPage::<()>::HEADER_END))?;
            return FileSegment::open(pages, holder, header);
        }
        let root = pages.pool.get(self.root)?;
        let index = IndexPage(&root[..]);
        FileSegment::open(
            pages,
            self.root,
            if level == 0 { index.leaf_segment() } else { index.inner_segment() },
        )
    }

    /// Writes rebuilt pages of one level, given in the order of their parent's pointers.
    pub(super) fn install(&self, pages: Pages<'_>, rebuilds: Vec<Rebuild>) -> Result<Vec<Pointers>> {
        let mut all = Vec::with_capacity(rebuilds.len());
        let mut rebuilds = rebuilds.into_iter().peekable();
        while let Some(mut first) = rebuilds.next() {
            let is_spatial = self.kind == TreeKind::Spatial;
            // What has been installed since it was packed may have changed its links.
            let page = pages.pool.get_once(first.id)?;
            (first.previous, first.next) = (PageHeader(&page[..]).previous(), PageHeader(&page[..]).next());
            let mut run = vec![first];
            while let Some(neighbour) =
                rebuilds.next_if(|next| !is_spatial && run[run.len() - 1].next == Some(next.id.number))
            {
                run.push(neighbour);
            }
            self.install_run(pages, run, &mut all)?;
        }
        Ok(all)
    }

    /// Replaces a run of siblings, so that only the two pages beside it need new links.
    fn install_run(&self, pages: Pages<'_>, run: Vec<Rebuild>, all: &mut Vec<Pointers>) -> Result<()> {
        let (first, last) = (&run[0], &run[run.len() - 1]);
        let (level, before, after, old_first, old_last) =
            (first.level, first.previous, last.next, first.id.number, last.id.number);
        let segment = self.segment(pages, level)?;
        let mut chain = Vec::new();
        for rebuild in run {
            if rebuild.pieces.is_empty() {
                segment.release(rebuild.id.number)?;
                if self.id == Self::CHANGE_BUFFER {
                    pages.clear_change_buffer_bits(rebuild.id, BELONGS_TO_CHANGE_BUFFER)?;
                }
            }
            let mut pointers = Vec::new();
            for (page, pointer) in rebuild.pieces {
                let number = if pointers.is_empty() { rebuild.id.number } else { segment.allocate()? };
                pointers.push(pointer.map(|pointer| pointer.lead_to(number)));
                chain.push((number, page));
            }
            all.push(pointers);
        }
        let new_first = chain.first().map(|(number, _)| *number).or(after);
        let new_last = chain.last().map(|(number, _)| *number).or(before);
        self.write_chain(pages, level, chain, before, after)?;
        let is_compressed = self.compressed_size(pages.pool)?.is_some();
        if let Some(before) = before.filter(|_| new_first != Some(old_first)) {
            pages.modify(self.root.space.page(before), |page| {
                self.check_header(page, Some(level))?;
                ensure(
                    PageHeader(&*page).next() == Some(old_first),
                    "its right sibling does not link back to it",
                )?;
                PageHeader(page).set_next(new_first);
                Ok(())
            })?;
        }
        if let Some(after) = after.filter(|_| new_last != Some(old_last)) {
            pages.modify(self.root.space.page(after), |page| {
                self.check_header(page, Some(level))?;
                ensure(
                    PageHeader(&*page).previous() == Some(old_last),
                    "its left sibling does not link back to it",
                )?;
                self.set_previous(page, new_last, is_compressed)
            })?;
        }
        Ok(())
    }

    fn write_chain(
        &self,
        pages: Pages<'_>,
        level: u16,
        chain: Vec<(PageNumber, Page)>,
        mut previous: Option<PageNumber>,
        after: Option<PageNumber>,
    ) -> Result<()> {
        let mut chain = chain.into_iter().peekable();
        while let Some((number, page)) = chain.next() {
            let next = chain.peek().map(|(number, _)| *number).or(after);
            self.link(pages, page, self.root.space.page(number), previous, next)?;
            if level == 0 {
                self.withdraw_promised_room(pages, number)?;
            }
            previous = Some(number);
        }
        Ok(())
    }

    /// Puts what became of some children, given in order, into the list of an inner node.
    pub(super) fn replace_pointers(&self, node: &mut Node, changes: Vec<(usize, Pointers)>) -> Result<()> {
        if changes.is_empty() {
            return Ok(());
        }
        let (mut changes, mut positions) = (changes.into_iter().peekable(), 0..);
        node.rewrite(|old, rewriter| {
            let position = positions.next();
            let pointers = changes
                .next_if(|(changed, _)| Some(*changed) == position)
                .map_or(vec![None], |(_, pointers)| pointers);
            for pointer in &pointers {
                match pointer {
                    Some(pointer)
                        if !old.is_some_and(|old| self.layout.has_same_fields(old, pointer.record())) =>
                    {
                        rewriter.replace_with(pointer.record());
                    }
                    _ => rewriter.keep(),
                }
            }
            Ok(())
        })?;
        if self.kind == TreeKind::Spatial {
            let mut entries = std::mem::take(&mut node.entries);
            entries.sort_by_cached_key(|entry| self.spatial_pointer_key(node.resolve(*entry)));
            node.entries = entries;
        }
        Ok(())
    }

    /// R-tree pointers are ordered by box, then by child.
    fn spatial_pointer_key(&self, pointer: Record<'_>) -> Vec<u8> {
        let (bounds, child) = pointer.data().split_at(pointer.data().len().saturating_sub(4));
        let mut key = Vec::new();
        self.layout.append_key([Value::Inline(bounds)], &mut key);
        key.extend_from_slice(child);
        key
    }

    /// Writes a changed root. It never moves, so when it is too full the tree grows beneath it.
    pub(super) fn rebuild_root(&self, pages: Pages<'_>, mut root: Node) -> Result<()> {
        let lowest = if root.is_empty() { 0 } else { root.level() };
        for level in (lowest..).take(u8::MAX.into()) {
            let records = (0..root.len()).map(|position| root.record(position));
            if let Some(page) = self.pack(pages, &root, Place { level, is_root: true }, records)? {
                return self.link(pages, page, self.root, None, None);
            }
            let segment = self.segment(pages, level)?;
            let (mut chain, mut pointers) = (Vec::new(), Vec::new());
            for (page, pointer) in self.divide(pages, &root, level, false)? {
                let number = segment.allocate()?;
                pointers.push(pointer.map(|pointer| pointer.lead_to(number)));
                chain.push((number, page));
            }
            self.write_chain(pages, level, chain, None, None)?;
            root.entries.clear();
            self.replace_pointers(&mut root, vec![(0, pointers)])?;
        }
        Err(pages.pool.damaged(self.root, "its keys are too long for a tree").into())
    }

    /// Tells the change buffer that a secondary leaf may have no room for a buffered insert.
    pub(super) fn withdraw_promised_room(&self, pages: Pages<'_>, leaf: PageNumber) -> Result<()> {
        if self.kind != TreeKind::Secondary {
            return Ok(());
        }
        pages.clear_change_buffer_bits(self.root.space.page(leaf), FREE_SPACE_CLASS)
    }
}
