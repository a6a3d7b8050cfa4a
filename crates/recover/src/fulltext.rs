//! Taking back what a FULLTEXT index has noted for a transaction that did not get to commit.
//!
//! When a row is deleted or its text changes, its document id goes into the table `FTS_<table id>_DELETED`, and
//! searches then skip that id. A transaction of the server's own does that, and commits just before the user's.
//! After a stop between the two, rollback brings back rows that no search finds.

use std::collections::BTreeSet;

use recover_btree::{Pages, Route, Row, Value};
use recover_dictionary::{Dictionary, Table};
use recover_trx::RolledBack;

use crate::error::Result;
use crate::names::fulltext_parent;

/// The index that leads from a document id to its row.
const DOCUMENT_INDEX: &str = "FTS_DOC_ID_INDEX";

pub(crate) fn revive_documents(pages: Pages<'_>, rolled_back: &[RolledBack]) -> Result<()> {
    let tables = rolled_back.iter().flat_map(|transaction| &transaction.tables);
    let changed: BTreeSet<_> = tables.map(|table| table.name.as_bytes()).collect();
    if changed.is_empty() {
        return Ok(());
    }
    let dictionary = Dictionary::open(pages.pool)?;
    for row in dictionary.all_tables()? {
        let name = row.display_name();
        let is_list = name.ends_with("_DELETED") && !name.ends_with("_BEING_DELETED");
        let Some(parent) = fulltext_parent(&name).filter(|_| is_list) else { continue };
        let Some(parent) = dictionary.find_table(parent)?.filter(|parent| changed.contains(&*parent.name))
        else {
            continue;
        };
        if let (Some(parent), Some(list)) = (dictionary.load(&parent)?, dictionary.load(&row)?) {
            revive(pages, &parent, &list)?;
        }
    }
    Ok(())
}

/// Removes from `list` the documents that `table` still has.
fn revive(pages: Pages<'_>, table: &Table, list: &Table) -> Result<()> {
    let Some(index) = table.secondary.iter().find(|index| index.name == DOCUMENT_INDEX) else {
        return Ok(());
    };
    // A system-versioned table keeps the rows of its deleted documents.
    if table.row_end.is_some() {
        return Ok(());
    }
    let (pool, tree) = (pages.pool, &list.clustered);
    let is_alive = |document: &[u8]| {
        let (mut entry, mut is_found) = (Row::default(), false);
        index.tree.scan(pool, &[Value::Inline(document)], |record| {
            entry.load(&index.tree.layout, record)?;
            is_found |= !entry.is_delete_marked();
            Ok(())
        })?;
        Ok::<_, recover_btree::Error>(is_found)
    };
    tree.edit(pages, Route::Everywhere, &|leaf, _| {
        let (id, mut row) = (leaf.id, Row::default());
        leaf.rewrite(|record, rewriter| {
            let Some(record) = record else { return Ok(()) };
            row.load(&tree.layout, record).map_err(|problem| pool.damaged(id, problem))?;
            if row.is_delete_marked() || !is_alive(row.get(0).bytes())? {
                rewriter.keep();
            }
            Ok(())
        })
    })?;
    Ok(())
}
