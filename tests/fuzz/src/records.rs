//! Index pages with their records and BLOBs, and undo pages with theirs.

use std::fmt::Display;

use recover_btree::{
    Error, FieldType, Order, PageBytes, PageSource, Record, RecordLayout, Result, Row, Tree, TreeKind, Value,
    read_blob,
};
use recover_collation::{Collation, CollationId};
use recover_format::page::{IndexPage, PageHeader, UndoPage};
use recover_format::{Malformed, PageId, Reader, SpaceFlags, SpaceId};
use recover_schema::TableName;
use recover_trx::record::{Field, Section, Step, UndoRecord, Update, undo_page};

use crate::input::{parts, resized};

/// `utf8mb4_unicode_ci`, which has expansions and ignorable characters.
const COLLATION: CollationId = CollationId(224);
const UNDO_PAGE_SIZE: usize = 4096;

/// The first byte chooses: `u` for an undo page, or an index of this table:
///
/// ```sql
/// CREATE TABLE t (id INT PRIMARY KEY, name VARCHAR(100), body BLOB, number INT, KEY (name))
/// ```
///
/// `c` is its clustered index, `i` the same if `number` was added instantly, and `s` the index on `name`.
pub fn records(input: &[u8]) -> bool {
    match input {
        [b'u', rest @ ..] => undo(rest).is_ok_and(|count| count > 0),
        [index @ (b'c' | b'i' | b's'), rest @ ..] => tree(*index, rest).unwrap_or(false),
        _ => false,
    }
}

/// A tablespace of the pages in the input. Each is found by the number in its header.
struct Pages {
    flags: SpaceFlags,
    pages: Vec<Vec<u8>>,
}

impl PageSource for Pages {
    fn page(&self, id: PageId) -> Result<PageBytes> {
        match self.pages.iter().find(|page| PageHeader(&page[..]).number() == id.number) {
            Some(page) => Ok(PageBytes::Owned(page[..].into())),
            None => Err(self.damage(id, &"it is missing")),
        }
    }

    fn flags(&self, _: SpaceId) -> Result<SpaceFlags> {
        Ok(self.flags)
    }

    fn page_count(&self, _: SpaceId) -> Result<u32> {
        Ok(64)
    }

    fn damage(&self, id: PageId, problem: &dyn Display) -> Error {
        Error::unsupported(format!("{id}: {problem}"))
    }

    fn open_table(&self, _: SpaceId, _: &TableName) -> Result<bool> {
        Ok(true)
    }
}

/// The parts are the tablespace's flags (4 bytes), and its pages with the root first.
fn tree(index: u8, input: &[u8]) -> Option<bool> {
    let [flags, bytes] = parts(input);
    let flags = SpaceFlags::new(Reader::new(flags).fixed().ok()?).ok()?;
    let pages = bytes.chunks(flags.physical_size()).map(|page| resized(page, flags.page_size().bytes()));
    let source = Pages { flags, pages: pages.collect() };
    let tree = describe(index, source.pages.first()?);

    let mut is_sound = match tree.node(&source, tree.root.number, None) {
        Ok(mut root) => tree.take_keys(&mut root).is_ok(),
        Err(_) => false,
    };
    let mut count = 0;
    let scanned = tree.scan_past_damage(
        &source,
        |_| {
            is_sound = false;
            Ok(())
        },
        |record| {
            count += 1;
            read_record(&tree, &source, record)
        },
    );
    Some(is_sound && scanned.is_ok() && count > 0)
}

fn describe(index: u8, root: &[u8]) -> Tree {
    let id = FieldType::fixed(4);
    let number = FieldType { is_nullable: true, ..id };
    let body = FieldType { is_nullable: true, is_long: true, order: Order::Binary, ..FieldType::fixed(0) };
    let name = FieldType { order: Order::Text(Collation::find(COLLATION).expect("built in")), ..body };
    let format = IndexPage(root).format();
    let (kind, mut layout) = if index == b's' {
        (TreeKind::Secondary, RecordLayout::new(format, vec![name, id], 2))
    } else {
        let fields = vec![id, FieldType::TRX_ID, FieldType::ROLL_POINTER, name, body, number];
        (TreeKind::Clustered, RecordLayout::new(format, fields, 1))
    };
    if index == b'i' {
        layout.set_core_fields(layout.fields.len() - 1);
        layout.defaults = vec![None];
    }
    let header = PageHeader(root);
    Tree { id: IndexPage(root).index_id(), root: header.space().page(header.number()), kind, layout }
}

fn read_record(tree: &Tree, source: &Pages, record: Record<'_>) -> Result<(), Malformed> {
    let layout = &tree.layout;
    layout.read_key(record, &mut Vec::new(), &mut Vec::new())?;
    if tree.kind != TreeKind::Clustered {
        return Ok(());
    }
    layout.trx_id(record)?;
    let mut row = Row::default();
    row.load(layout, record)?;
    for position in 0..row.field_count() {
        if let value @ Value::External(_) = row.get(position) {
            read_blob(source, tree.root.space, value, |_| true).map_err(|_| Malformed("a bad BLOB"))?;
        }
    }

    let mut bytes = Vec::new();
    let origin = row.encode(layout, &mut bytes)?;
    let mut again = Row::default();
    again.load(layout, Record { bytes: &bytes, origin }).expect("what was encoded can be read");
    for position in 0..row.field_count() {
        assert_eq!(row.get(position), again.get(position), "field {position} is changed by being written");
    }
    Ok(())
}

/// The parts are the offset of the first record (2 bytes) with the number of key fields (1), and the page.
/// Returns the number of records.
fn undo(input: &[u8]) -> Result<usize, Malformed> {
    let [place, bytes] = parts(input);
    let mut place = Reader::new(place);
    let first = usize::from(place.fixed::<u16>()?);
    let key_fields = usize::from(place.fixed::<u8>()?);
    let bytes = resized(bytes, UNDO_PAGE_SIZE);
    let page = undo_page(&bytes)?;
    let _ = page.xid(UndoPage::<&[u8]>::FIRST_LOG).map(|xid| xid.map(|xid| xid.to_string()));

    let mut count = 0;
    UndoRecord::each(page, first, |record| {
        count += 1;
        record.is_of_metadata();
        let rest = Step::new(record, key_fields)?.each_update(|update| {
            if let Update::Virtual { mut places, .. } = update {
                while places.next_place()?.is_some() {}
            }
            Ok(())
        })?;
        let mut section = Section::read_if_any(rest)?;
        while let Some((field, logged)) = section.next_entry()? {
            logged.value(&mut Vec::new());
            if let Field::Virtual(mut places) = field {
                while places.next_place()?.is_some() {}
            }
        }
        Ok(())
    })?;
    Ok(count)
}
