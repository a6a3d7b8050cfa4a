//! Finding, deleting and renaming the files of tables, as the dictionary asks.

use std::sync::Arc;

use recover_format::SpaceId;
use recover_schema::TableName;

use crate::directory::Directory;
use crate::table_path::TablePath;
use crate::{Result, Space, Tablespaces};

impl Tablespaces {
    /// Finds the file of tablespace `id` under one of the names that the dictionary has for it.
    fn find_table(
        &self,
        directory: &mut Directory,
        id: SpaceId,
        names: &[TableName],
    ) -> Result<Option<TablePath>> {
        if let Some(table) = directory.tables.get(&id) {
            return Ok(Some(table.clone()));
        }
        let paths: Vec<_> = names.iter().map(|name| directory.path_of(name)).collect();
        let mut found = directory.find_space(id, &paths)?.cloned();
        if found.is_none() && directory.provenance.is_backup {
            // A backup has a remote file under the name of its folder, which need not be that of its schema.
            let is_namesake = |table: &TablePath| names.iter().any(|name| table.name.has_table_of(name));
            found = directory.find_by_id(&[id].into())?.remove(&id).filter(is_namesake);
        }
        directory.tables.extend(found.clone().map(|table| (id, table)));
        Ok(found)
    }

    /// Opens the tablespace of a table. `None` means that it is gone and that this is no loss.
    pub fn open_table(&self, id: SpaceId, name: &TableName) -> Result<Option<Arc<Space>>> {
        let mut directory = self.directory.lock();
        if self.is_dropped(id) || directory.skips(name) {
            return Ok(None);
        }
        if let Ok(space) = self.space(id) {
            return Ok(Some(space));
        }
        let path = directory.path_of(name);
        match self.find_table(&mut directory, id, std::slice::from_ref(name))? {
            Some(table) => self.add_table(&directory, id, &table).map(Some),
            None if name.is_intermediate() || directory.is_excluded(name) => Ok(None),
            None => Err(directory.missing(id, &path).into()),
        }
    }

    /// Finds the file of a table that was created with `DATA DIRECTORY`, without opening it.
    pub fn find_remote_table(&self, id: SpaceId, name: &TableName) -> Result<()> {
        self.find_table(&mut self.directory.lock(), id, std::slice::from_ref(name)).map(drop)
    }

    /// Deletes the file of tablespace `id`, if it is under one of `names` or one that the log gave it.
    pub fn delete_table(&self, id: SpaceId, names: &[TableName]) -> Result<()> {
        if self.fixed_homes.contains_key(&id) {
            return Ok(());
        }
        let mut directory = self.directory.lock();
        if let Some(table) = self.find_table(&mut directory, id, names)? {
            directory.take(&table);
        }
        directory.tables.remove(&id);
        self.forget(id);
        Ok(())
    }

    /// Renames files all at once. Each is a tablespace, the names it may have, and the name it gets.
    pub fn rename_tables(&self, renames: &[(SpaceId, Vec<TableName>, TableName)]) -> Result<()> {
        let mut directory = self.directory.lock();
        let mut placements = Vec::new();
        for (id, names, name) in renames.iter().filter(|(id, ..)| !self.is_dropped(*id)) {
            let Some(table) = self.find_table(&mut directory, *id, names)? else { continue };
            let content = directory.take(&table);
            placements.extend(content.map(|content| (*id, table.renamed(name), content)));
        }
        placements.into_iter().try_for_each(|(id, table, content)| directory.place(id, table, content))
    }
}
