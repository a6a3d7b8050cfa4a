//! The fixed structures of the system tablespace.

use std::collections::BTreeSet;

use parking_lot::Mutex;
use recover_btree::{FieldType, Order, RecordLayout, Result, Tree, TreeKind, list_nodes};
use recover_format::page::{
    Address, DictionaryHeader, PageHeader, PageType, RecordFormat, SegmentHeader, SystemPage,
};
use recover_format::{PageId, PageNumber, SpaceId, read};

use crate::checker::Checker;
use crate::findings::Owner;
use crate::ownership::{Coverage, Ownership, SegmentId};
use crate::tree::Walk;

const CHANGE_BUFFER_HEADER: PageId = SpaceId::SYSTEM.page(PageNumber(3));
const CHANGE_BUFFER_ROOT: PageId = SpaceId::SYSTEM.page(PageNumber(4));
/// Its spare pages are listed where other roots have their segment headers.
const CHANGE_BUFFER_FREE_LIST: Address = Address::new(CHANGE_BUFFER_ROOT.number, 74);

/// Where the fixed pages name the segments that they are in.
const CHANGE_BUFFER_SEGMENT: usize = 94;
const SYSTEM_PAGE_SEGMENT: usize = 46;
const DICTIONARY_SEGMENT: usize = 94;

/// Returns the tablespaces for which the change buffer has entries.
pub(crate) fn check_system_tablespace(checker: &Checker<'_>) -> BTreeSet<SpaceId> {
    let Some(ownership) = checker.spaces.get(&SpaceId::SYSTEM) else { return BTreeSet::new() };
    let owner = Owner::default();
    checker.findings.accept(&owner, claim_system_page(checker, ownership));
    checker
        .findings
        .accept(&owner, claim_header(checker, ownership, DictionaryHeader::ID, DICTIONARY_SEGMENT));
    checker.findings.accept(&owner, check_doublewrite(checker, ownership));
    checker.findings.accept(&owner, check_change_buffer(checker, ownership)).unwrap_or_default()
}

fn claim_header(
    checker: &Checker<'_>,
    ownership: &Ownership<'_>,
    page: PageId,
    offset: usize,
) -> Result<SegmentId> {
    let header = checker.pool.inspect(page, |page| read(page, offset))?;
    let segment = ownership.claim_segment(page.number, header, &Owner::default(), Coverage::Whole)?;
    ownership.claim(page.number, segment).map(|()| segment)
}

/// A change of `innodb_undo_tablespaces` writes the page anew, without the name of its segment. The server
/// never needs that.
fn claim_system_page(checker: &Checker<'_>, ownership: &Ownership<'_>) -> Result<()> {
    let number = SystemPage::ID.number;
    let mut header: SegmentHeader =
        checker.pool.inspect(SystemPage::ID, |page| read(page, SYSTEM_PAGE_SEGMENT))?;
    if header.inode == Some(Address::new(PageNumber(0), 0)) {
        let segment = ownership.segment_of(number).and_then(|id| ownership.segments.get(&id));
        header.inode = segment.map(|segment| segment.inode);
    }
    ownership.claim(number, ownership.claim_segment(number, header, &Owner::default(), Coverage::Whole)?)
}

fn check_doublewrite(checker: &Checker<'_>, ownership: &Ownership<'_>) -> Result<()> {
    let page = checker.pool.get(SystemPage::ID)?;
    let Some(blocks) = SystemPage(&page[..]).doublewrite_blocks() else { return Ok(()) };
    let header = SystemPage(&page[..]).doublewrite_segment();
    let segment =
        ownership.claim_segment(SystemPage::ID.number, header, &Owner::default(), Coverage::Whole)?;
    for first in blocks {
        for number in first.0..first.0.saturating_add(ownership.layout.extent) {
            ownership.claim(PageNumber(number), segment)?;
        }
    }
    // The server fills the single-page slots only to be given whole extents.
    for (number, _) in ownership.single_pages.iter().filter(|(_, owner)| **owner == segment) {
        ownership.claim(*number, segment)?;
        checker.read_unless_blank(SpaceId::SYSTEM.page(*number))?;
    }
    Ok(())
}

fn check_change_buffer(checker: &Checker<'_>, ownership: &Ownership<'_>) -> Result<BTreeSet<SpaceId>> {
    let segment = claim_header(checker, ownership, CHANGE_BUFFER_HEADER, CHANGE_BUFFER_SEGMENT)?;
    ownership.set_coverage(segment, Coverage::Partial);
    // From 11.0 on, the root is only reserved.
    if checker.pool.is_blank(CHANGE_BUFFER_ROOT)?
        || PageHeader(&checker.pool.get(CHANGE_BUFFER_ROOT)?[..]).page_type() == PageType::ALLOCATED
    {
        return ownership.claim(CHANGE_BUFFER_ROOT.number, segment).map(|()| BTreeSet::new());
    }
    list_nodes(checker.pool, SpaceId::SYSTEM, CHANGE_BUFFER_FREE_LIST, |node| {
        ownership.claim(node.page, segment)
    })?;
    // Only the first field, the tablespace, is the same in all records.
    let space = FieldType { order: Order::Opaque, ..FieldType::fixed(size_of::<SpaceId>() as u16) };
    let layout = RecordLayout::new(RecordFormat::Redundant, vec![space], 1);
    let tree = &Tree { id: Tree::CHANGE_BUFFER, root: CHANGE_BUFFER_ROOT, kind: TreeKind::Secondary, layout };
    let owner = Owner::default();
    let spaces = Mutex::new(BTreeSet::new());
    let walk = Walk { checker, ownership, tree, owner, leaf_segment: segment, inner_segment: segment };
    walk.run(&|leaf| {
        spaces.lock().extend(leaf.records().filter_map(|record| read::<SpaceId>(record.data(), 0).ok()));
        Ok(())
    });
    let spaces = spaces.into_inner();
    if !spaces.is_empty() {
        checker.findings.note("the order and the contents of the change buffer's entries are not checked");
    }
    Ok(spaces)
}
