//! Merging the change buffer of 10.11.
//!
//! A secondary leaf with buffered changes is out of date, and the changes are bound to its page number. So
//! before rollback touches a table they are applied, and those for free pages, which it might reuse, are
//! dropped.

mod root;

pub use root::torn_change_buffer_root;

use std::collections::BTreeMap;
use std::ops::Range;

use parking_lot::Mutex;
use recover_btree::{
    DELETE_MARK, DeleteMark, Error, FieldType, Node, Record, RecordLayout, Result, Route, SortedKeys, Span,
    Tree, TreeKind, Value,
};
use recover_dictionary::Table;
use recover_format::page::{Descriptor, IndexPage, PageHeader, RecordFormat, SpaceHeader, SpaceLayout};
use recover_format::{Malformed, PageId, PageNumber, SpaceId, ensure, slice};

use crate::rollback::Context;

/// The fields before the entry: tablespace, a zero, page, and what to do.
const ENTRY: usize = 4;
/// In a page's four bits of the bitmap: its class of free space, and that changes are buffered.
const ROOM_AND_BUFFERED: u8 = 7;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operation {
    Insert,
    DeleteMark,
    Remove,
}

struct Change {
    operation: Operation,
    key: Vec<u8>,
    record: Vec<u8>,
    origin: usize,
}

/// The changes for some pages, oldest first, with the position of each page's index. A free page has none.
type Batch = BTreeMap<PageNumber, (Option<usize>, Vec<Change>)>;

fn buffer_tree() -> Tree {
    let layout = RecordLayout::new(RecordFormat::Redundant, [4, 1, 4].map(FieldType::fixed).into(), 3);
    Tree {
        id: Tree::CHANGE_BUFFER,
        root: SpaceId::SYSTEM.page(PageNumber(4)),
        kind: TreeKind::Secondary,
        layout,
    }
}

/// The page that a record of the change buffer is for.
fn target(layout: &RecordLayout, record: Record<'_>, spans: &mut Vec<Span>) -> Result<PageId, Malformed> {
    layout.split(record, spans)?;
    ensure(spans.len() > ENTRY, "a record of the change buffer is too short")?;
    let number = |position: usize| spans[position].value(record.data()).integer() as u32;
    Ok(SpaceId(number(0)).page(PageNumber(number(2))))
}

fn read_change(tree: &Tree, record: Record<'_>, spans: &[Span]) -> Result<Change, Malformed> {
    // Six type bytes for each field follow a header of four, which the oldest records lack.
    let operation = match spans[ENTRY - 1].value(record.data()).bytes() {
        metadata if metadata.len() % 6 != 4 => Operation::Insert,
        [_, _, 0, ..] => Operation::Insert,
        [_, _, 1, ..] => Operation::DeleteMark,
        [_, _, 2, ..] => Operation::Remove,
        _ => return Err(Malformed("a buffered change is of an unknown kind")),
    };
    let count = spans.len() - ENTRY;
    ensure(count == tree.layout.fields.len(), "a buffered change does not fit its index")?;
    let value = |position: usize| spans[ENTRY + position].value(record.data());
    let (mut key, mut bytes) = (Vec::new(), Vec::new());
    tree.layout.append_key((0..count).map(value), &mut key);
    let origin = tree.layout.encode(count, value, 0, &mut bytes)?;
    Ok(Change { operation, key, record: bytes, origin })
}

struct Keys<'a>(Vec<&'a [u8]>);

impl SortedKeys for Keys<'_> {
    fn count(&self) -> usize {
        self.0.len()
    }

    fn key(&self, position: usize) -> &[u8] {
        self.0[position]
    }
}

impl Context<'_> {
    pub(crate) fn merge_change_buffer(&self, table: &Table) -> Result<()> {
        let (pool, buffer, space) = (self.pages.pool, buffer_tree(), table.clustered.root.space);
        let is_in_use =
            |page: &[u8]| Ok(IndexPage(page).index_id() == buffer.id && IndexPage(page).record_count() > 0);
        // Only the dictionary's tables meet a torn root, which is then mended or refused.
        while torn_change_buffer_root(pool).is_none() && pool.inspect(buffer.root, is_in_use)? {
            let batch = self.read_batch(&buffer, table)?;
            if batch.is_empty() {
                break;
            }
            for (position, index) in table.secondary.iter().enumerate() {
                self.apply_batch(&index.tree, position, &batch)
                    .map_err(|error| error.owned_by(|| table.describe(&index.tree)))?;
            }
            batch.keys().try_for_each(|page| {
                self.pages.clear_change_buffer_bits(space.page(*page), ROOM_AND_BUFFERED)
            })?;
            buffer.edit(self.pages, Route::Everywhere, &|leaf, _| {
                let (id, mut spans) = (leaf.id, Vec::new());
                leaf.rewrite(|record, rewriter| {
                    let page = record.map(|record| target(&buffer.layout, record, &mut spans)).transpose();
                    let page = page.map_err(|problem| pool.damaged(id, problem))?;
                    if !page.is_some_and(|page| page.space == space && batch.contains_key(&page.number)) {
                        rewriter.keep();
                    }
                    Ok(())
                })
            })?;
        }
        Ok(())
    }

    /// Reads the changes for as many pages as fit the memory.
    fn read_batch(&self, buffer: &Tree, table: &Table) -> Result<Batch> {
        let (pool, space) = (self.pages.pool, table.clustered.root.space);
        let (mut batch, mut spans, mut bytes) = (Batch::new(), Vec::new(), 0);
        let (mut current, mut failure) = (None, Ok(()));
        buffer.scan(pool, &[Value::Inline(&space.0.to_be_bytes())], |record| {
            let page = target(&buffer.layout, record, &mut spans)?;
            if current.replace(page) != Some(page) && bytes < self.memory / 2 && failure.is_ok() {
                failure = self
                    .owner(table, page)
                    .map(|owner| batch.extend(owner.map(|owner| (page.number, (owner, Vec::new())))));
                bytes += size_of::<Change>();
            }
            // The server marks a record that it has applied, and then removes it.
            if let Some((Some(index), changes)) =
                batch.get_mut(&page.number).filter(|_| buffer.layout.info_bits(record) & DELETE_MARK == 0)
            {
                let change = changes.push_mut(read_change(&table.secondary[*index].tree, record, &spans)?);
                bytes += 2 * size_of::<Change>() + change.key.len() + change.record.len();
            }
            Ok(())
        })?;
        failure.map(|()| batch)
    }

    /// The position of the index that has `page`; `Some(None)` if it is free, and `None` if it is another's.
    fn owner(&self, table: &Table, page: PageId) -> Result<Option<Option<usize>>> {
        let pool = self.pages.pool;
        let layout = SpaceLayout::new(pool.spaces().space(page.space)?.flags()?);
        let at = layout.descriptor(page.number);
        let is_free = |bytes: &[u8]| {
            Ok(Descriptor(slice(bytes, at.offset.into(), layout.descriptor_size())?)
                .is_free(page.number.0 % layout.extent))
        };
        if page.number.0
            >= pool.inspect(page.space.first_page(), |bytes| Ok(SpaceHeader(bytes).free_limit()))?
        {
            return Ok(None);
        }
        if pool.inspect(page.space.page(at.page), is_free)? {
            return Ok(Some(None));
        }
        Ok(pool.inspect(page, |bytes| {
            let is_leaf = PageHeader(bytes).page_type().is_index() && IndexPage(bytes).level() == 0;
            Ok(table
                .secondary
                .iter()
                .position(|index| is_leaf && index.tree.id == IndexPage(bytes).index_id())
                .map(Some))
        })?)
    }

    fn apply_batch(&self, tree: &Tree, position: usize, batch: &Batch) -> Result<()> {
        let ours =
            batch.iter().filter(|(_, (index, changes))| *index == Some(position) && !changes.is_empty());
        let pending: BTreeMap<_, _> = ours.map(|(page, (_, changes))| (*page, &changes[..])).collect();
        if pending.is_empty() {
            return Ok(());
        }
        if !self.can_descend(tree) {
            return Err(Error::unsupported(
                "the change buffer has changes for an index whose order is not known",
            ));
        }
        for page in pending.keys() {
            // The changes may be those of any transaction so far.
            self.pages.modify(tree.root.space.page(*page), |bytes| {
                IndexPage(bytes).set_max_trx_id(self.pages.trx_id.0);
                Ok(())
            })?;
        }
        let mut keys = Keys(pending.values().map(|changes| &changes[0].key[..]).collect());
        keys.0.sort_unstable();
        let pending = Mutex::new(pending);
        tree.edit(self.pages, Route::Keys(&keys), &|leaf, _: Range<usize>| {
            let changes = pending.lock().remove(&leaf.id.number);
            self.apply_changes(tree, leaf, changes.unwrap_or_default())
        })?;
        if pending.into_inner().is_empty() {
            Ok(())
        } else {
            Err(Error::unsupported("the change buffer has changes that do not belong on their page"))
        }
    }

    fn apply_changes(&self, tree: &Tree, leaf: &mut Node, changes: &[Change]) -> Result<()> {
        let (layout, mut spans) = (&tree.layout, Vec::new());
        // Each entry is its bytes, its origin and its mark.
        let mut entries = BTreeMap::new();
        for record in leaf.records() {
            let mut key = Vec::new();
            layout
                .read_key(record, &mut spans, &mut key)
                .map_err(|problem| self.pages.pool.damaged(leaf.id, problem))?;
            entries.insert(
                key,
                (record.bytes.to_vec(), record.origin, layout.info_bits(record) & DELETE_MARK != 0),
            );
        }
        for Change { operation, key, record, origin } in changes {
            match (operation, entries.get_mut(key)) {
                (Operation::Insert, _) => drop(entries.insert(key.clone(), (record.clone(), *origin, false))),
                (Operation::DeleteMark, Some((.., is_marked))) => *is_marked = true,
                (Operation::Remove, Some((.., true))) => drop(entries.remove(key)),
                _ => {}
            }
        }
        leaf.rewrite(|record, rewriter| {
            for (bytes, origin, is_marked) in entries.values().filter(|_| record.is_none()) {
                let mark = if *is_marked { DeleteMark::Set } else { DeleteMark::Clear };
                rewriter.replace_marked(layout, Record { bytes, origin: *origin }, mark);
            }
            Ok(())
        })
    }
}
