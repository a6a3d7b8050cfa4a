//! The change buffer's tree and records, and its bits for each page.

use recover_btree::{FieldType, Record, RecordLayout, Span, Tree, TreeKind};
use recover_format::page::RecordFormat;
use recover_format::{Malformed, PageId, PageNumber, SpaceId, ensure};

// The bitmap pages of a tablespace have four bits for each of its pages.

/// How much room a buffered insert may count on (`IBUF_BITMAP_FREE`).
pub(super) const ROOM: u8 = 0b0011;
/// `IBUF_BITMAP_BUFFERED`.
pub(super) const HAS_BUFFERED_CHANGES: u8 = 0b0100;
/// The page is one of the change buffer's own (`IBUF_BITMAP_IBUF`).
pub(super) const BELONGS_TO_BUFFER: u8 = 0b1000;

/// `FSP_IBUF_TREE_ROOT_PAGE_NO`.
pub(super) const ROOT: PageId = SpaceId::SYSTEM.page(PageNumber(4));

/// One record of the change buffer, made ready for its leaf. It is stored as REDUNDANT, whatever its table is:
///
/// ```text
/// field   0               1      2         3          4 …
///       │ tablespace: 4 │ 0: 1 │ page: 4 │ metadata │ the fields of the secondary entry │
///
/// metadata  │ counter: 2 │ operation: 1 │ flags: 1 │ a type of 6 bytes for each field of the entry │
/// ```
///
/// The counter keeps the changes for one page in the order in which they were made. The oldest records have only
/// the types in their metadata, and are all inserts.
pub(super) struct Change {
    pub operation: Operation,
    pub key: Vec<u8>,
    /// The entry in the format of its index.
    pub bytes: Vec<u8>,
    pub origin: usize,
}

const SPACE_FIELD: usize = 0;
const PAGE_FIELD: usize = 2;
const METADATA_FIELD: usize = 3;
const FIRST_ENTRY_FIELD: usize = 4;
/// Of the fields before the metadata, which alone are alike in all records.
const KEY_SIZES: [u16; METADATA_FIELD] = [4, 1, 4];

/// In the metadata (`IBUF_REC_INFO_SIZE`).
const INFO_SIZE: usize = 4;
const OPERATION: usize = 2;
const TYPE_SIZE: usize = 6;

/// `ibuf_op_t`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Operation {
    Insert,
    DeleteMark,
    /// By purge, of an entry that is marked.
    Remove,
}

pub(super) fn buffer_tree() -> Tree {
    let layout =
        RecordLayout::new(RecordFormat::Redundant, KEY_SIZES.map(FieldType::fixed).into(), KEY_SIZES.len());
    Tree { id: Tree::CHANGE_BUFFER, root: ROOT, kind: TreeKind::Secondary, layout }
}

/// The page that a record of the change buffer is for. Leaves the record's fields in `spans`.
pub(super) fn target(
    layout: &RecordLayout,
    record: Record<'_>,
    spans: &mut Vec<Span>,
) -> Result<PageId, Malformed> {
    layout.split(record, spans)?;
    ensure(spans.len() > FIRST_ENTRY_FIELD, "a record of the change buffer is too short")?;
    let number = |position: usize| spans[position].value(record.data()).integer() as u32;
    Ok(SpaceId(number(SPACE_FIELD)).page(PageNumber(number(PAGE_FIELD))))
}

impl Change {
    /// `spans` are from [`target`], and `tree` is the index that has that page.
    pub(super) fn read(tree: &Tree, record: Record<'_>, spans: &[Span]) -> Result<Self, Malformed> {
        let metadata = spans[METADATA_FIELD].value(record.data()).bytes();
        let has_info = metadata.len() % TYPE_SIZE == INFO_SIZE;
        let operation = match if has_info { metadata[OPERATION] } else { 0 } {
            0 => Operation::Insert,
            1 => Operation::DeleteMark,
            2 => Operation::Remove,
            _ => return Err(Malformed("a buffered change is of an unknown kind")),
        };
        let fields = &spans[FIRST_ENTRY_FIELD..];
        ensure(fields.len() == tree.layout.fields.len(), "a buffered change does not fit its index")?;
        let value = |position: usize| fields[position].value(record.data());
        let mut key = Vec::new();
        tree.layout.append_key((0..fields.len()).map(value), &mut key);
        let mut bytes = Vec::new();
        let origin = tree.layout.encode(fields.len(), value, 0, &mut bytes)?;
        Ok(Self { operation, key, bytes, origin })
    }
}
