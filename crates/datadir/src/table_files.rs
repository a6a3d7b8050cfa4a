//! Finding, deleting and renaming the files of tables, as the dictionary asks.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use recover_format::page::{PageHeader, SpaceHeader};
use recover_format::{Lsn, PageNumber, SpaceId};
use recover_schema::TableName;
use recover_tablespace::{HEADERS_SIZE, Problem, Result, read_first_page};

use crate::directory::Directory;
use crate::imports::ImportState;
use crate::space::Space;
use crate::table_path::TablePath;
use crate::tablespaces::Tablespaces;

/// A new name for the file of a table.
pub struct Rename {
    /// The id in the file.
    pub space: SpaceId,
    /// The names that it may have now, beside one that the log gave it.
    pub old_names: Vec<TableName>,
    /// The name of its table from now on.
    pub new_name: TableName,
}

/// The files of tables, by the names and ids that the dictionary has for them.
#[derive(Clone, Copy)]
pub struct TableFiles<'a> {
    spaces: &'a Tablespaces,
}

impl<'a> TableFiles<'a> {
    /// Those of the directory in which `spaces` lie.
    pub fn of(spaces: &'a Tablespaces) -> Self {
        Self { spaces }
    }

    /// Opens the tablespace of a table. `None` means that it is gone and that this is no loss.
    pub fn open(self, id: SpaceId, name: &TableName) -> Result<Option<Arc<Space>>> {
        let mut directory = self.spaces.directory();
        if self.spaces.is_dropped(id) || directory.skips(name) {
            return Ok(None);
        }
        if let Ok(space) = self.spaces.space(id) {
            return Ok(Some(space));
        }
        match find(&mut directory, id, std::slice::from_ref(name))? {
            Some(table) => self.spaces.add_table(&directory, id, &table).map(Some),
            None if name.is_intermediate() || directory.is_excluded(name) => Ok(None),
            None => Err(directory.missing(id, &directory.path_of(name)).into()),
        }
    }

    /// Finds the file of a table that was created with `DATA DIRECTORY`, without opening it.
    pub fn find_remote(self, id: SpaceId, name: &TableName) -> Result<()> {
        find(&mut self.spaces.directory(), id, std::slice::from_ref(name))?;
        Ok(())
    }

    /// Deletes the file of tablespace `id`, if it is under one of `names` or one that the log gave it.
    pub fn delete(self, id: SpaceId, names: &[TableName]) -> Result<()> {
        if self.spaces.fixed_homes().contains_key(&id) {
            return Ok(());
        }
        let mut directory = self.spaces.directory();
        if let Some(table) = find(&mut directory, id, names)? {
            directory.take(&table);
        }
        directory.tables.remove(&id);
        self.spaces.forget(id);
        Ok(())
    }

    /// Deletes the file under `name` if the server had only just made it, for a table that is not among those `in_use`.
    /// In 10.5, `TRUNCATE` makes the new file before the dictionary has a row for it.
    pub fn delete_newborn(self, name: &TableName, in_use: &BTreeSet<SpaceId>) -> Result<()> {
        let mut directory = self.spaces.directory();
        let logged = directory.tables.iter().find(|(id, table)| table.name == *name && !in_use.contains(id));
        if let Some((id, table)) = logged.map(|(id, table)| (*id, table.clone())) {
            directory.take(&table);
            directory.tables.remove(&id);
            self.spaces.forget(id);
            return Ok(());
        }
        let table = TablePath::local(name.clone());
        if let Some(source) = directory.find(&table)
            && !directory.tables.values().any(|known| *known == table)
        {
            // Only redo gives a file its size and an LSN.
            let start = self.spaces.shared().source_file(&source)?.read_to_vec(0, HEADERS_SIZE)?;
            if SpaceHeader(&start).size() == 0 && PageHeader(&start).lsn() == Lsn(0) {
                directory.take(&table);
            }
        }
        Ok(())
    }

    /// Renames files all at once, so that they may swap names.
    pub fn rename(self, renames: &[Rename]) -> Result<()> {
        let mut directory = self.spaces.directory();
        let mut placements = Vec::new();
        for rename in renames {
            if !self.spaces.is_dropped(rename.space)
                && let Some(table) = find(&mut directory, rename.space, &rename.old_names)?
                && let Some(content) = directory.take(&table)
            {
                placements.push((rename.space, table.renamed(&rename.new_name), content));
            }
        }
        for (space, table, content) in placements {
            directory.place(space, table, content)?;
        }
        Ok(())
    }

    /// Every table file that has a valid page 0, each on its own even if two share an id, and without making
    /// it part of the run. This reads the start of all of them.
    pub fn examine_all(self) -> Result<Vec<Arc<Space>>> {
        let directory = self.spaces.directory();
        let shared = self.spaces.shared();
        let mut spaces = Vec::new();
        for table in directory.all_files()? {
            let Some(source) = directory.find(&table) else { continue };
            let file = shared.source_file(&source)?;
            let page = file.read_page(PageNumber(0), shared.page_size)?;
            if let Some(id) = directory.identify(&source)?
                && self.spaces.is_wanted(id)
                && SpaceHeader(&page).flags().is_ok_and(|flags| flags.page_size() == shared.page_size)
            {
                let space = Space::new(id, &source, vec![file], shared);
                space.learn_first_page(&page)?;
                spaces.push(Arc::new(space));
            }
        }
        Ok(spaces)
    }

    /// The file that a server would open for the table `name`, without making it part of the run. It fails
    /// unless that is tablespace `id`, with an intact page 0.
    pub fn examine(self, id: SpaceId, name: &TableName) -> Result<Arc<Space>> {
        let directory = self.spaces.directory();
        let table = match directory.tables.get(&id) {
            Some(known) if known.name.has_table_of(name) => match self.spaces.space(id) {
                Ok(space) => return Ok(space),
                Err(_) => known.clone(),
            },
            _ => directory.path_of(name),
        };
        let path = directory.find(&table).ok_or_else(|| Problem::Missing {
            path: directory.home(&table),
            space: id,
            is_remote: table.remote.is_some(),
            elsewhere: Vec::new(),
        })?;
        drop(directory);
        let shared = self.spaces.shared();
        let file = shared.source_file(&path)?;
        let page = read_first_page(&file, shared.page_size)?;
        let found = SpaceHeader(&page).space();
        if found != id {
            return Err(Problem::OtherSpace { path, space: id, found }.into());
        }
        let space = Space::new(id, &path, vec![file], shared);
        space.learn_first_page(&page)?;
        Ok(Arc::new(space))
    }

    /// The tablespace that a file from [`Files::list`](crate::Files::list) is, if it has a header yet.
    pub fn identify(self, path: &Path) -> Result<Option<SpaceId>> {
        let directory = self.spaces.directory();
        for (id, table) in &directory.tables {
            if directory.home(table) == path {
                return Ok(Some(*id));
            }
        }
        match directory.overlay.source(path) {
            Some(source) => directory.identify(&source),
            None => Ok(None),
        }
    }

    /// Why a table lacks its file.
    pub fn why_missing(self, id: SpaceId, name: &TableName) -> Problem {
        let directory = self.spaces.directory();
        directory.missing(id, &directory.path_of(name))
    }

    /// Whether this is a partial backup that was told to leave the table out.
    pub fn is_excluded(self, name: &TableName) -> bool {
        self.spaces.directory().is_excluded(name)
    }

    /// Whether this table is given up. If so, that is noted.
    pub fn skips(self, name: &TableName) -> bool {
        self.spaces.directory().skips(name)
    }

    /// The tables that have been given up so far, in order.
    pub fn skipped(self) -> Vec<TableName> {
        self.spaces.directory().skipped().iter().cloned().collect()
    }

    /// Says what `IMPORT TABLESPACE` has done to a tablespace. This comes before any log is followed.
    pub fn note_import(self, space: SpaceId, import: ImportState) {
        self.spaces.directory().imports.note(space, import);
        match import {
            ImportState::Present(lsn) => self.spaces.make_void_before(space, lsn),
            ImportState::Absent => self.spaces.forget(space),
            ImportState::Awaited => {}
        }
    }

    /// Gives each remote file its final place, and a link under the name of its table, which `names` has.
    /// This is the last step before the [plan](crate::publish::Plan). Returns the files that stay outside
    /// the copy.
    pub fn settle_links(self, names: &BTreeMap<SpaceId, TableName>) -> Result<Vec<PathBuf>> {
        self.spaces.directory().settle_links(names)
    }

    /// Where a server will find the file of a table once the links are settled, unless that is `recorded`.
    pub fn path_other_than(self, name: &TableName, recorded: &[u8]) -> Option<PathBuf> {
        self.spaces.directory().path_other_than(name, recorded)
    }
}

/// Finds the file of tablespace `id` under one of the names that the dictionary has for it, and remembers it.
fn find(directory: &mut Directory, id: SpaceId, names: &[TableName]) -> Result<Option<TablePath>> {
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
    if let Some(table) = &found {
        directory.tables.insert(id, table.clone());
    }
    Ok(found)
}
