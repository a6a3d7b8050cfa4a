//! Rolling back the dictionary, with the trees and files that its rows stand for.
//!
//! DDL writes ordinary undo records for the rows of the `SYS_*` tables. What it does beside those rows has to be
//! inferred from them: undoing the insert of an index destroys its tree, or for a clustered index the file. A drop
//! needs nothing, because trees and files go only after the commit.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;
use recover_btree::{Result, Row, Tree};
use recover_datadir::{Rename, TableFiles};
use recover_dictionary::{Dictionary, IndexRow, SYS_INDEXES, SYS_TABLES, TableRow};
use recover_format::{SpaceId, TableId};
use recover_schema::TableName;

use crate::context::Context;
use crate::record::Kind;
use crate::summary::TableWork;
use crate::table::roll_back_rows;

/// What the undone rows of the dictionary said.
#[derive(Default)]
pub(crate) struct Undone {
    /// Every version of a row of `SYS_TABLES`.
    pub tables: Vec<TableRow>,
    /// The tables whose row there was changed in place, as an instant `ALTER TABLE` does.
    pub updated: BTreeSet<TableId>,
    created_indexes: Vec<IndexRow>,
}

impl Undone {
    /// The names that the file of `space` may have.
    fn names(&self, space: SpaceId) -> Vec<TableName> {
        self.tables
            .iter()
            .filter(|row| row.space == space)
            .filter_map(|row| TableName::new(&row.name).ok())
            .collect()
    }
}

/// Afterwards the dictionary holds the committed definitions, and the files have their names.
pub(crate) fn roll_back_dictionary(
    context: &Context<'_>,
    dictionary: &Dictionary<'_>,
    work: &BTreeMap<TableId, TableWork>,
) -> Result<Undone> {
    let undone = roll_back_system_tables(context, dictionary, work)?;
    let spaces = context.pages.pool.spaces();
    for index in undone.created_indexes.iter().filter(|index| index.is_clustered()) {
        TableFiles::of(spaces).delete(index.space, &undone.names(index.space))?;
    }
    let mut renames = Vec::new();
    for (id, work) in work.iter().filter(|(_, work)| !work.old_names.is_empty()) {
        if let Some(row) = dictionary.find_table(*id)?.filter(|row| row.space != SpaceId::SYSTEM) {
            let logged = work.old_names.iter().filter_map(|name| TableName::new(name).ok());
            let old_names = undone.names(row.space).into_iter().chain(logged).collect();
            renames.push(Rename { space: row.space, old_names, new_name: TableName::new(&row.name)? });
        }
    }
    if !renames.is_empty() {
        let in_use: BTreeSet<_> = dictionary.all_tables()?.iter().map(|row| row.space).collect();
        for rename in &renames {
            TableFiles::of(spaces).delete_newborn(&rename.new_name, &in_use)?;
        }
    }
    TableFiles::of(spaces).rename(&renames)?;
    for index in &undone.created_indexes {
        destroy_index(context, dictionary, index)?;
    }
    Ok(undone)
}

fn roll_back_system_tables(
    context: &Context<'_>,
    dictionary: &Dictionary<'_>,
    work: &BTreeMap<TableId, TableWork>,
) -> Result<Undone> {
    let undone = Mutex::new(Undone::default());
    for table in dictionary.system_tables() {
        let Some(work) = work.get(&table.id) else { continue };
        let _span = tracing::debug_span!("table", name = %table.name, undo_records = work.records).entered();
        let observe = |row: &Row, kind: Kind| match table.id {
            SYS_TABLES => {
                let (mut undone, row) = (undone.lock(), TableRow::new(row));
                if kind == Kind::Update {
                    undone.updated.insert(row.id);
                }
                undone.tables.push(row);
            }
            SYS_INDEXES if kind == Kind::Insert => undone.lock().created_indexes.push(IndexRow::new(row)),
            _ => {}
        };
        roll_back_rows(context, table, work, Some(&observe))?;
    }
    let mut undone = undone.into_inner();
    undone.created_indexes.sort_by_key(|index| index.id);
    Ok(undone)
}

fn destroy_index(context: &Context<'_>, dictionary: &Dictionary<'_>, index: &IndexRow) -> Result<()> {
    let spaces = context.pages.pool.spaces();
    let Some(root) = index.root else { return Ok(()) };
    if spaces.is_dropped(index.space) {
        return Ok(());
    }
    if index.space != SpaceId::SYSTEM {
        let Some(table) = dictionary.find_table(index.table)? else { return Ok(()) };
        if TableFiles::of(spaces).open(index.space, &TableName::new(&table.name)?)?.is_none() {
            return Ok(());
        }
    }
    Tree::destroy(context.pages, index.space.page(root), index.id)
}
