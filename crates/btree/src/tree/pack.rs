//! Laying records out as a page. A changed page is always written afresh, without gaps or freed records.

use std::ops::Range;

use recover_buffer_pool::Page;
use recover_format::page::{BODY, IndexPage, PageHeader, PageType, RecordFormat, TRAILER};
use recover_format::{Malformed, PageId, PageNumber, SpaceFlags, TrxId};

use super::{Node, Tree, TreeKind};
use crate::{DELETE_MARK, Error, MINIMUM_RECORD, PageSource, Pages, Record, Result};

/// Records per directory slot. The server reserves room for this density, and needs it to reorganise.
const GROUP: usize = 4;
/// Heap numbers have 13 bits, and infimum and supremum take two.
const MOST_RECORDS: usize = 8189;

/// The bytes of one directory slot.
const SLOT_SIZE: usize = 2;
/// The two other bits of the high half of a record's first header byte. They are copied as they are.
const UNUSED_INFO_BITS: u8 = 0xC0;

/// The neighbours of a page on its level.
#[derive(Clone, Copy, Default)]
pub(super) struct Siblings {
    pub previous: Option<PageNumber>,
    pub next: Option<PageNumber>,
}

impl Siblings {
    pub(super) fn of(page: &[u8]) -> Self {
        Self { previous: PageHeader(page).previous(), next: PageHeader(page).next() }
    }
}

/// A page with some of the records of a node.
pub(super) struct Packed {
    pub page: Page,
    /// Their positions in the node.
    pub records: Range<usize>,
}

/// Where a page goes in its tree.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub level: u16,
    pub is_root: bool,
}

impl Tree {
    /// A page with `records`, or `None` if they do not fit. Its header is that of `template`; its own
    /// number and its links are set by [`Self::link`].
    pub(super) fn pack<'r>(
        &self,
        pages: Pages<'_>,
        template: &Node,
        place: Place,
        records: impl ExactSizeIterator<Item = Record<'r>> + Clone,
    ) -> Result<Option<Page>> {
        let format = self.layout.format;
        let count = records.len();
        let size: usize = records.clone().map(|record| record.bytes.len()).sum();
        let directory = 2 * SLOT_SIZE + (SLOT_SIZE * count).div_ceil(GROUP);
        if count > MOST_RECORDS || format.heap_start() + size + directory + TRAILER > template.page().len() {
            return Ok(None);
        }
        let mut page = pages.pool.scratch();
        self.write_header(&mut page, template.page(), place, pages.trx_id)
            .and_then(|()| write_records(&mut page, format, place.level, records))
            .map_err(|problem| pages.pool.damaged(template.id, problem))?;
        let Some(size) = self.compressed_size(pages.pool)? else { return Ok(Some(page)) };
        let mut frame = pages.pool.scratch();
        frame[size..].fill(0);
        let fits = crate::compressed::shrink(&self.layout, self.kind, &page, &mut frame[..size])
            .map_err(|problem| pages.pool.damaged(template.id, problem))?;
        Ok(if fits { Some(frame) } else { None })
    }

    /// Adds to `packed` as many pages as the records of `node` in `range` need, by halving until they fit.
    pub(super) fn pack_all(
        &self,
        pages: Pages<'_>,
        node: &Node,
        level: u16,
        range: Range<usize>,
        packed: &mut Vec<Packed>,
    ) -> Result<()> {
        let records = range.clone().map(|position| node.record(position));
        if let Some(page) = self.pack(pages, node, Place { level, is_root: false }, records.clone())? {
            packed.push(Packed { page, records: range });
            return Ok(());
        }
        if range.len() < 2 {
            return Err(Error::unsupported(format_args!("a restored record does not fit on {}", node.id)));
        }
        let half = records.clone().map(|record| record.bytes.len()).sum::<usize>() / 2;
        let mut lower_size = 0;
        let mut lower_count = 0;
        for record in records {
            lower_size += record.bytes.len();
            if lower_size > half {
                break;
            }
            lower_count += 1;
        }
        let middle = range.start + lower_count.clamp(1, range.len() - 1);
        self.pack_all(pages, node, level, range.start..middle, packed)?;
        self.pack_all(pages, node, level, middle..range.end, packed)
    }

    /// Makes `page` an empty one of this tree, with what it must keep of `template`.
    fn write_header(
        &self,
        page: &mut [u8],
        template: &[u8],
        place: Place,
        trx_id: TrxId,
    ) -> Result<(), Malformed> {
        let old = IndexPage(template);
        let end = page.len() - TRAILER;
        page[..BODY].copy_from_slice(&template[..BODY]);
        page[BODY..IndexPage::<()>::HEADER_END].fill(0);
        page[end..].fill(0);
        let mut index = IndexPage(page);
        index.create(self.layout.format)?;
        index.set_level(place.level);
        index.set_index_id(self.id);
        if self.kind == TreeKind::Spatial {
            PageHeader(&mut *index.0).set_page_type(PageType::SPATIAL);
        }
        match self.kind {
            // There the field is the table's `AUTO_INCREMENT` value.
            TreeKind::Clustered if place.is_root => index.set_max_trx_id(old.max_trx_id()),
            TreeKind::Secondary | TreeKind::Spatial if place.level == 0 => {
                index.set_max_trx_id(if old.max_trx_id() == 0 { trx_id.0 } else { old.max_trx_id() });
            }
            _ => {}
        }
        if place.is_root {
            index.copy_segment_headers(old);
            index.copy_instant_marks(old);
        }
        Ok(())
    }

    /// Gives a packed page its number and its neighbours, and writes it.
    pub(super) fn link(
        &self,
        pages: Pages<'_>,
        mut page: Page,
        id: PageId,
        siblings: Siblings,
    ) -> Result<()> {
        self.label(pages, &mut page, id, siblings)?;
        pages.put(id, page)
    }

    /// The same without writing it.
    pub(super) fn label(
        &self,
        pages: Pages<'_>,
        page: &mut [u8],
        id: PageId,
        siblings: Siblings,
    ) -> Result<()> {
        let mut header = PageHeader(&mut *page);
        header.set_number(id.number);
        header.set_next(siblings.next);
        let flags = pages.pool.flags(id.space)?;
        Ok(self
            .set_previous(page, siblings.previous, flags)
            .map_err(|problem| pages.pool.damaged(id, problem))?)
    }

    /// The first node pointer of a level stands for all keys below the second. A compressed page has no
    /// flag for that: it follows from the link.
    pub(super) fn set_previous(
        &self,
        page: &mut [u8],
        previous: Option<PageNumber>,
        flags: SpaceFlags,
    ) -> Result<(), Malformed> {
        PageHeader(&mut *page).set_previous(previous);
        let format = self.layout.format;
        if previous.is_none() && IndexPage(&*page).level() > 0 && !flags.is_row_compressed() {
            let info = format.next(page, format.infimum())?.wrapping_sub(format.header_size());
            recover_format::slice_mut(page, info, 1)?[0] |= MINIMUM_RECORD;
        }
        Ok(())
    }
}

/// Fills an empty index page.
fn write_records<'r>(
    page: &mut [u8],
    format: RecordFormat,
    level: u16,
    records: impl Iterator<Item = Record<'r>>,
) -> Result<(), Malformed> {
    let mut index = IndexPage(page);
    // Which node pointer is the minimum shows only once the page has its siblings.
    let kept_bits = UNUSED_INFO_BITS | DELETE_MARK | if level == 0 { MINIMUM_RECORD } else { 0 };
    let mut top = format.heap_start();
    let mut previous = format.infimum();
    let mut count = 0;
    for record in records {
        let origin = top + record.origin;
        index.0[top..top + record.bytes.len()].copy_from_slice(record.bytes);
        top += record.bytes.len();
        count += 1;
        index.0[origin - format.header_size()] &= kept_bits;
        format.set_heap_number(index.0, origin, count as u16 + 1)?;
        format.set_next(index.0, previous, origin)?;
        if count % GROUP == 0 {
            format.set_owned(index.0, origin, GROUP as u8)?;
            index.set_slot(count / GROUP, origin)?;
        }
        previous = origin;
    }
    format.set_next(index.0, previous, format.supremum())?;
    format.set_owned(index.0, format.supremum(), (count % GROUP + 1) as u8)?;
    index.set_slot(count / GROUP + 1, format.supremum())?;
    index.set_slot_count((count / GROUP + 2) as u16);
    index.set_heap_top(top as u16);
    index.set_heap_word(index.heap_word() + count as u16);
    index.set_record_count(count as u16);
    Ok(())
}
