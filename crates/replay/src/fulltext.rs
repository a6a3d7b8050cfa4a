//! Taking back what a FULLTEXT index has noted for a transaction that did not get to commit.
//!
//! When a row is deleted or its text changes, its document id goes into the table `FTS_<table id>_DELETED`, and
//! searches then skip that id. A transaction of the server's own does that, and commits just before the user's.
//! After a stop between the two, rollback brings back rows that no search finds.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};

use recover_btree::{Pages, Route, Row, Value};
use recover_dictionary::{Dictionary, Table, TableRow};
use recover_format::TrxId;
use recover_schema::names::fulltext_parent;
use recover_trx::RolledBack;

use crate::error::Result;

/// The index that leads from a document id to its row.
const DOCUMENT_INDEX: &str = "FTS_DOC_ID_INDEX";

/// A transaction that stays prepared may yet be rolled back, so its documents are revived too.
/// Returns whether any was.
pub fn revive_documents(
    pages: Pages<'_>,
    rolled_back: &[RolledBack],
    prepared: &BTreeSet<TrxId>,
) -> Result<bool> {
    let tables = rolled_back.iter().flat_map(|transaction| &transaction.tables);
    let changed: BTreeSet<_> = tables.map(|table| table.name.as_bytes()).collect();
    let dictionary = Dictionary::open(pages.pool)?;
    let mut has_revived = false;
    for row in dictionary.all_tables()? {
        let name = row.display_name();
        let is_list = name.ends_with("_DELETED") && !name.ends_with("_BEING_DELETED");
        let Some(parent) = fulltext_parent(&name).filter(|_| is_list) else { continue };
        let may_be_changed = |parent: &TableRow| !prepared.is_empty() || changed.contains(&*parent.name);
        let Some(parent) = dictionary.find_table(parent)?.filter(may_be_changed) else {
            continue;
        };
        if let (Some(parent), Some(list)) = (dictionary.load(&parent)?, dictionary.load(&row)?) {
            has_revived |= revive(pages, &parent, &list, prepared)?;
        }
    }
    Ok(has_revived)
}

/// Removes from `list` the documents that `table` still has.
fn revive(pages: Pages<'_>, table: &Table, list: &Table, prepared: &BTreeSet<TrxId>) -> Result<bool> {
    let Some(index) = table.secondary.iter().find(|index| index.name == DOCUMENT_INDEX) else {
        return Ok(false);
    };
    // A system-versioned table keeps the rows of its deleted documents.
    if table.row_end.is_some() {
        return Ok(false);
    }
    let pool = pages.pool;
    let tree = &list.clustered;
    let is_alive = |document: &[u8]| {
        let mut entry = Row::default();
        let mut is_found = false;
        let mut keys = Vec::new();
        index.tree.scan(pool, &[Value::Inline(document)], |record| {
            entry.load(&index.tree.layout, record)?;
            is_found |= !entry.is_delete_marked();
            if entry.is_delete_marked() && !prepared.is_empty() {
                // The primary key follows the document id, unless it is that id.
                let fields = usize::from(entry.field_count() > 1)..entry.field_count();
                keys.push(fields.map(|field| entry.get(field).bytes().to_vec()).collect::<Vec<_>>());
            }
            Ok(())
        })?;
        for key in keys {
            let key: Vec<_> = key.iter().map(|field| Value::Inline(field)).collect();
            table.clustered.scan(pool, &key, |record| {
                entry.load(&table.clustered.layout, record)?;
                is_found |= prepared.contains(&entry.trx_id());
                Ok(())
            })?;
        }
        Ok::<_, recover_btree::Error>(is_found)
    };
    let has_revived = AtomicBool::new(false);
    tree.edit(pages, Route::Everywhere, &|leaf, _| {
        let id = leaf.id;
        let mut row = Row::default();
        leaf.rewrite(|record, rewriter| {
            let Some(record) = record else { return Ok(()) };
            row.load(&tree.layout, record).map_err(|problem| pool.damaged(id, problem))?;
            if row.is_delete_marked() || !is_alive(row.get(0).bytes())? {
                rewriter.keep();
            } else {
                has_revived.store(true, Ordering::Relaxed);
            }
            Ok(())
        })
    })?;
    Ok(has_revived.into_inner())
}
