//! Applying the buffered changes of one table, in batches that fit the memory.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use recover_btree::{DELETE_MARK, DeleteMark, Error, Node, Record, Result, Route, SortedKeys, Tree, Value};
use recover_buffer_pool::BufferPool;
use recover_dictionary::Table;
use recover_format::page::{Descriptor, IndexPage, PageHeader, SpaceHeader, SpaceLayout};
use recover_format::{PageId, PageNumber, SpaceId, slice};

use super::record::{Change, HAS_BUFFERED_CHANGES, Operation, ROOM, buffer_tree, target};
use super::root::torn_change_buffer_root;
use crate::context::Context;

/// What has become of a page that changes were buffered for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Owner {
    /// It is a leaf of the table's secondary index at this position.
    Index(usize),
    /// It is free, so the changes are void.
    Nobody,
    /// Its changes are none of this table's business.
    Other,
}

struct PageChanges {
    owner: Owner,
    /// Oldest first.
    changes: Vec<Change>,
}

type Batch = BTreeMap<PageNumber, PageChanges>;

/// An entry of a leaf that is being merged.
struct Entry {
    bytes: Vec<u8>,
    origin: usize,
    mark: DeleteMark,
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

pub(crate) fn merge_change_buffer(context: &Context<'_>, table: &Table) -> Result<()> {
    let pool = context.pages.pool;
    let buffer = buffer_tree();
    let space = table.clustered.root.space;
    let is_in_use =
        |page: &[u8]| Ok(IndexPage(page).index_id() == buffer.id && IndexPage(page).record_count() > 0);
    // Only the dictionary's tables meet a torn root, which is then mended or refused.
    while torn_change_buffer_root(pool).is_none() && pool.inspect(buffer.root, is_in_use)? {
        let batch = read_batch(context, &buffer, table)?;
        if batch.is_empty() {
            break;
        }
        for (position, index) in table.secondary.iter().enumerate() {
            apply_batch(context, &index.tree, position, &batch)
                .map_err(|error| error.owned_by(|| table.describe(&index.tree)))?;
        }
        for page in batch.keys() {
            context.pages.clear_change_buffer_bits(space.page(*page), ROOM | HAS_BUFFERED_CHANGES)?;
        }
        remove_batch(context, &buffer, space, &batch)?;
    }
    Ok(())
}

/// Reads the changes for as many pages as fit the memory.
fn read_batch(context: &Context<'_>, buffer: &Tree, table: &Table) -> Result<Batch> {
    let pool = context.pages.pool;
    let space = table.clustered.root.space;
    let mut batch = Batch::new();
    let mut spans = Vec::new();
    let mut memory = 0;
    let mut previous = None;
    // The scan would take it for damage to the buffer's own page.
    let mut failure = None;
    buffer.scan(pool, &[Value::Inline(&space.0.to_be_bytes())], |record| {
        let page = target(&buffer.layout, record, &mut spans)?;
        if previous != Some(page) && memory < context.memory / 2 && failure.is_none() {
            match find_owner(pool, table, page) {
                Ok(Owner::Other) => {}
                Ok(owner) => {
                    batch.insert(page.number, PageChanges { owner, changes: Vec::new() });
                }
                Err(error) => failure = Some(error),
            }
            memory += size_of::<Change>();
        }
        previous = Some(page);
        // The server marks a record that it has applied, and then removes it.
        if buffer.layout.info_bits(record) & DELETE_MARK == 0
            && let Some(PageChanges { owner: Owner::Index(position), changes }) = batch.get_mut(&page.number)
        {
            let change = Change::read(&table.secondary[*position].tree, record, &spans)?;
            memory += 2 * size_of::<Change>() + change.key.len() + change.bytes.len();
            changes.push(change);
        }
        Ok(())
    })?;
    match failure {
        Some(error) => Err(error),
        None => Ok(batch),
    }
}

fn find_owner(pool: &BufferPool<'_>, table: &Table, page: PageId) -> Result<Owner> {
    let layout = SpaceLayout::new(pool.spaces().space(page.space)?.flags()?);
    let free_limit = pool.inspect(page.space.first_page(), |bytes| Ok(SpaceHeader(bytes).free_limit()))?;
    if page.number.0 >= free_limit {
        return Ok(Owner::Other);
    }
    let at = layout.descriptor(page.number);
    let is_free = pool.inspect(page.space.page(at.page), |bytes| {
        let descriptor = Descriptor(slice(bytes, at.offset.into(), layout.descriptor_size())?);
        Ok(descriptor.is_free(page.number.0 % layout.extent))
    })?;
    if is_free {
        return Ok(Owner::Nobody);
    }
    Ok(pool.inspect(page, |bytes| {
        let is_leaf = PageHeader(bytes).page_type().is_index() && IndexPage(bytes).level() == 0;
        let position =
            table.secondary.iter().position(|index| is_leaf && index.tree.id == IndexPage(bytes).index_id());
        Ok(position.map_or(Owner::Other, Owner::Index))
    })?)
}

/// Applies the part of `batch` that is for `tree`, the secondary index at `position`.
fn apply_batch(context: &Context<'_>, tree: &Tree, position: usize, batch: &Batch) -> Result<()> {
    let mut pending = BTreeMap::new();
    for (page, PageChanges { owner, changes }) in batch {
        if *owner == Owner::Index(position) && !changes.is_empty() {
            pending.insert(*page, &changes[..]);
        }
    }
    if pending.is_empty() {
        return Ok(());
    }
    if !context.can_descend(tree) {
        return Err(Error::unsupported(
            "the change buffer has changes for an index whose order is not known",
        ));
    }
    for page in pending.keys() {
        // The changes may be those of any transaction so far.
        context.pages.modify(tree.root.space.page(*page), |bytes| {
            IndexPage(bytes).set_max_trx_id(context.pages.trx_id.0);
            Ok(())
        })?;
    }
    // A leaf may have to split, so it is reached from the root, by the key of one of its changes.
    let mut keys = Keys(pending.values().map(|changes| &changes[0].key[..]).collect());
    keys.0.sort_unstable();
    let pending = Mutex::new(pending);
    context.edit(tree, Route::Keys(&keys), |leaf, _| {
        let changes = pending.lock().remove(&leaf.id.number);
        apply_changes(context, tree, leaf, changes.unwrap_or_default())
    })?;
    if !pending.into_inner().is_empty() {
        return Err(Error::unsupported("the change buffer has changes that do not belong on their page"));
    }
    Ok(())
}

fn apply_changes(context: &Context<'_>, tree: &Tree, leaf: &mut Node, changes: &[Change]) -> Result<()> {
    let layout = &tree.layout;
    let mut spans = Vec::new();
    let mut entries = BTreeMap::new();
    for record in leaf.records() {
        let mut key = Vec::new();
        layout
            .read_key(record, &mut spans, &mut key)
            .map_err(|problem| context.pages.pool.damaged(leaf.id, problem))?;
        let mark =
            if layout.info_bits(record) & DELETE_MARK == 0 { DeleteMark::Clear } else { DeleteMark::Set };
        entries.insert(key, Entry { bytes: record.bytes.to_vec(), origin: record.origin, mark });
    }
    for Change { operation, key, bytes, origin } in changes {
        match (operation, entries.get_mut(key)) {
            (Operation::Insert, _) => {
                entries.insert(
                    key.clone(),
                    Entry { bytes: bytes.clone(), origin: *origin, mark: DeleteMark::Clear },
                );
            }
            (Operation::DeleteMark, Some(entry)) => entry.mark = DeleteMark::Set,
            (Operation::Remove, Some(Entry { mark: DeleteMark::Set, .. })) => {
                entries.remove(key);
            }
            _ => {}
        }
    }
    // All old records are left out, and the result is written where they end.
    leaf.rewrite(|record, rewriter| {
        if record.is_none() {
            for Entry { bytes, origin, mark } in entries.values() {
                rewriter.replace_marked(layout, Record { bytes, origin: *origin }, *mark);
            }
        }
        Ok(())
    })
}

fn remove_batch(context: &Context<'_>, buffer: &Tree, space: SpaceId, batch: &Batch) -> Result<()> {
    context.edit(buffer, Route::Everywhere, |leaf, _| {
        let id = leaf.id;
        let mut spans = Vec::new();
        leaf.rewrite(|record, rewriter| {
            if let Some(record) = record {
                let page = target(&buffer.layout, record, &mut spans)
                    .map_err(|problem| context.pages.pool.damaged(id, problem))?;
                if page.space == space && batch.contains_key(&page.number) {
                    return Ok(());
                }
            }
            rewriter.keep();
            Ok(())
        })
    })
}
