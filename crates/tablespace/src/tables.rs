//! Finding, deleting and renaming the files of tables, as the dictionary asks.

use std::sync::Arc;

use recover_format::SpaceId;
use recover_format::page::SpaceHeader;

use crate::directory::{Directory, Identity, identify};
use crate::source::SourceFile;
use crate::table_name::TablePath;
use crate::{Problem, Result, Space, TableName, Tablespaces};

impl Tablespaces {
    /// Every table file that has a valid page 0, each on its own even if two share an id. This reads
    /// the start of all of them.
    pub fn all_table_files(&self) -> Result<Vec<Arc<Space>>> {
        let directory = self.directory.lock();
        let linked = directory.links.keys().map(|name| directory.home(&directory.path_of(name)));
        let homes: std::collections::BTreeSet<_> =
            directory.list("ibd")?.into_iter().map(|(_, path)| path).chain(linked).collect();
        let mut spaces = Vec::new();
        for source in homes.iter().filter_map(|home| directory.overlay.source(home)) {
            let file = SourceFile::new(&source)?;
            let page = file.read_to_vec(0, self.page_size().bytes())?;
            if let Identity::Space(id) = identify(&source)? {
                let space = Space::new(id, &source, vec![file], &self.shared);
                if SpaceHeader(&page).flags().is_ok_and(|flags| flags.page_size() == self.page_size()) {
                    space.learn_first_page(&page)?;
                    spaces.push(Arc::new(space));
                }
            }
        }
        Ok(spaces)
    }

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
        let found = directory.find_space(id, &paths)?.cloned();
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
            None if name.is_intermediate() => Ok(None),
            None => {
                match directory.find(&path).filter(|source| matches!(identify(source), Ok(Identity::Unknown)))
                {
                    Some(path) => Err(Problem::BadHeader {
                        path,
                        problem: recover_format::Malformed("it is blank or torn"),
                    }
                    .into()),
                    None => Err(directory.missing(id, &path).into()),
                }
            }
        }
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
            placements
                .extend(content.map(|content| (*id, TablePath { name: name.clone(), ..table }, content)));
        }
        placements.into_iter().try_for_each(|(id, table, content)| directory.place(id, table, content))
    }
}
