//! Writing rebuilt pages: allocating and freeing, linking the siblings, and growing the tree.

use recover_buffer_pool::Page;
use recover_format::page::{IndexPage, PageHeader};
use recover_format::{PageNumber, ensure};

use super::pack::{Place, Siblings};
use super::rebuild::{OldPointer, Piece, Pointers, Rebuild, Replacement};
use super::{Node, Tree, TreeKind};
use crate::{FileSegment, PageSource, Pages, Result};

/// Masks of a page's [entry](recover_format::page::BitmapEntry) in the change buffer's bitmap.
const FREE_SPACE_CLASS: u8 = 3;
const BELONGS_TO_CHANGE_BUFFER: u8 = 8;
/// The page before the change buffer's root, which names its one segment (`FSP_IBUF_HEADER_PAGE_NO`).
const CHANGE_BUFFER_HEADER: PageNumber = PageNumber(3);

/// A packed page that has its number, but not its links yet.
struct Numbered {
    number: PageNumber,
    page: Page,
}

impl Tree {
    /// The segment that holds the pages of `level`.
    pub(super) fn segment<'a>(&self, pages: Pages<'a>, level: u16) -> Result<FileSegment<'a>> {
        if self.id == Self::CHANGE_BUFFER {
            let holder = self.root.space.page(CHANGE_BUFFER_HEADER);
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
            first.siblings = Siblings::of(&pages.pool.get_once(first.id)?);
            let mut run = vec![first];
            while let Some(neighbour) = rebuilds
                .next_if(|next| !is_spatial && run[run.len() - 1].siblings.next == Some(next.id.number))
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
        let (old_first, old_last) = (first.id.number, last.id.number);
        let beside = Siblings { previous: first.siblings.previous, next: last.siblings.next };
        let level = first.level;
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
            for Piece { page, pointer } in rebuild.pieces {
                let number = if pointers.is_empty() { rebuild.id.number } else { segment.allocate()? };
                pointers.push(pointer.map(|pointer| pointer.lead_to(number)));
                chain.push(Numbered { number, page });
            }
            all.push(pointers);
        }
        let new_first = chain.first().map(|first| first.number).or(beside.next);
        let new_last = chain.last().map(|last| last.number).or(beside.previous);
        self.write_chain(pages, level, chain, beside)?;
        let flags = pages.pool.flags(self.root.space)?;
        if let Some(before) = beside.previous
            && new_first != Some(old_first)
        {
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
        if let Some(after) = beside.next
            && new_last != Some(old_last)
        {
            pages.modify(self.root.space.page(after), |page| {
                self.check_header(page, Some(level))?;
                ensure(
                    PageHeader(&*page).previous() == Some(old_last),
                    "its left sibling does not link back to it",
                )?;
                self.set_previous(page, new_last, flags)
            })?;
        }
        Ok(())
    }

    /// Links pages to each other and to those `beside` them, and writes them.
    fn write_chain(
        &self,
        pages: Pages<'_>,
        level: u16,
        chain: Vec<Numbered>,
        beside: Siblings,
    ) -> Result<()> {
        let mut chain = chain.into_iter().peekable();
        let mut previous = beside.previous;
        while let Some(Numbered { number, page }) = chain.next() {
            let next = chain.peek().map(|next| next.number).or(beside.next);
            self.link(pages, page, self.root.space.page(number), Siblings { previous, next })?;
            if level == 0 {
                self.withdraw_promised_room(pages, number)?;
            }
            previous = Some(number);
        }
        Ok(())
    }

    /// Writes a changed root. It never moves, so when it is too full the tree grows beneath it.
    pub(super) fn rebuild_root(&self, pages: Pages<'_>, mut root: Node) -> Result<()> {
        let lowest = if root.is_empty() { 0 } else { root.level() };
        for level in (lowest..).take(u8::MAX.into()) {
            let records = (0..root.len()).map(|position| root.record(position));
            if let Some(page) = self.pack(pages, &root, Place { level, is_root: true }, records)? {
                return self.link(pages, page, self.root, Siblings::default());
            }
            let segment = self.segment(pages, level)?;
            let mut chain = Vec::new();
            let mut pointers = Vec::new();
            for Piece { page, pointer } in self.divide(pages, &root, level, OldPointer::Replaced)? {
                let number = segment.allocate()?;
                pointers.push(pointer.map(|pointer| pointer.lead_to(number)));
                chain.push(Numbered { number, page });
            }
            self.write_chain(pages, level, chain, Siblings::default())?;
            root.entries.clear();
            self.replace_pointers(&mut root, vec![Replacement { position: 0, pointers }])?;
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
