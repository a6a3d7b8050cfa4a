//! Rolling back the dictionary, with the trees and files that its rows stand for.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use recover_btree::{Result, Row, Tree};
use recover_dictionary::{Dictionary, IndexRow, SYS_INDEXES, SYS_TABLES, TableRow};
use recover_format::{SpaceId, TableId};
use recover_schema::TableName;

use crate::rollback::Context;
use crate::summary::TableWork;

/// What the undone rows of the dictionary said.
#[derive(Default)]
pub(crate) struct Undone {
    /// Every version of a row of `SYS_TABLES`.
    pub tables: Vec<TableRow>,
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

impl Context<'_> {
    /// Afterwards the dictionary holds the committed definitions, and the files have their names.
    pub(crate) fn roll_back_dictionary(
        &self,
        dictionary: &Dictionary<'_>,
        work: &BTreeMap<TableId, TableWork>,
    ) -> Result<Undone> {
        let undone = Mutex::new(Undone::default());
        for table in dictionary.system_tables() {
            let observe = |row: &Row, is_insert: bool| match table.id {
                SYS_TABLES => undone.lock().tables.push(TableRow::new(row)),
                SYS_INDEXES if is_insert => undone.lock().created_indexes.push(IndexRow::new(row)),
                _ => {}
            };
            work.get(&table.id).map_or(Ok(()), |work| self.roll_back_rows(table, work, Some(&observe)))?;
        }
        let mut undone = undone.into_inner();
        undone.created_indexes.sort_by_key(|index| index.id);
        let spaces = self.pages.pool.spaces();
        for index in undone.created_indexes.iter().filter(|index| index.is_clustered()) {
            spaces.delete_table(index.space, &undone.names(index.space))?;
        }
        let mut renames = Vec::new();
        for (id, work) in work.iter().filter(|(_, work)| !work.old_names.is_empty()) {
            if let Some(row) = dictionary.find_table(*id)?.filter(|row| row.space != SpaceId::SYSTEM) {
                let logged = work.old_names.iter().filter_map(|name| TableName::new(name).ok());
                renames.push((
                    row.space,
                    undone.names(row.space).into_iter().chain(logged).collect(),
                    TableName::new(&row.name)?,
                ));
            }
        }
        spaces.rename_tables(&renames)?;
        undone.created_indexes.iter().try_for_each(|index| self.destroy_index(dictionary, index))?;
        Ok(undone)
    }

    fn destroy_index(&self, dictionary: &Dictionary<'_>, index: &IndexRow) -> Result<()> {
        let spaces = self.pages.pool.spaces();
        let Some(root) = index.root.filter(|_| !spaces.is_dropped(index.space)) else { return Ok(()) };
        if index.space != SpaceId::SYSTEM {
            let Some(table) = dictionary.find_table(index.table)? else { return Ok(()) };
            if spaces.open_table(index.space, &TableName::new(&table.name)?)?.is_none() {
                return Ok(());
            }
        }
        Tree::destroy(self.pages, index.space.page(root), index.id)
    }
}
