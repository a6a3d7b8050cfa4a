//! Which file is which table, in the directory as things stand.

mod backup;
mod links;
mod skip;

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use recover_format::SpaceId;
use recover_schema::TableName;
use recover_storage::{Context, FileError, Storage};
use recover_tablespace::{BLANK_FIRST_PAGE, Problem, Result, identify};

use crate::imports::Imports;
use crate::locations::Locations;
use crate::overlay::{Content, Overlay};
use crate::provenance::Provenance;
use crate::setup::{Setup, SkipRule};
use crate::table_path::TablePath;

pub(crate) use backup::read_new_name;

/// The names of the files, and what they stand for. It knows nothing of pages.
pub(crate) struct Directory {
    pub storage: Storage,
    pub locations: Locations,
    /// Where the result goes, if not in place. Outside files are then gathered into the data directory.
    pub output: Option<PathBuf>,
    pub provenance: Provenance,
    pub overlay: Overlay,
    /// The name that each open table file has, or is to have.
    pub tables: BTreeMap<SpaceId, TablePath>,
    pub imports: Imports,
    /// The tables that have an `.isl` file, with the file that it leads to.
    links: BTreeMap<TableName, PathBuf>,
    /// Files that a running server could write to, with the time of their last change.
    watched: BTreeMap<PathBuf, SystemTime>,
    skip_rule: Option<SkipRule>,
    skipped: BTreeSet<TableName>,
}

impl Directory {
    /// The directory as it is on disk. Nothing is read yet.
    pub(crate) fn new(setup: &Setup) -> Self {
        Self {
            storage: setup.storage.clone(),
            locations: setup.locations.clone(),
            output: setup.output.clone(),
            provenance: setup.provenance,
            overlay: Overlay::default(),
            tables: BTreeMap::new(),
            imports: Imports::default(),
            links: BTreeMap::new(),
            watched: BTreeMap::new(),
            skip_rule: setup.skip_rule.clone(),
            skipped: BTreeSet::new(),
        }
    }

    /// The files with this extension in the schema folders, as things stand.
    pub(crate) fn list(&self, extension: &str) -> Result<Vec<(TableName, PathBuf)>> {
        let datadir = &self.locations.datadir;
        let mut paths: BTreeSet<_> = self.overlay.placed.keys().cloned().collect();
        for schema in std::fs::read_dir(datadir).context("list", datadir)? {
            let schema = schema.context("list", datadir)?.path();
            if !schema.is_dir() || is_foreign(&schema) {
                continue;
            }
            for file in std::fs::read_dir(&schema).context("list", &schema)? {
                let path = file.context("list", &schema)?.path();
                if path.extension().is_some_and(|found| found == extension)
                    && !self.overlay.displaced.contains(&path)
                {
                    paths.insert(path);
                }
            }
        }
        let named = paths.into_iter().filter(|path| !is_foreign(path)).filter_map(|path| {
            let relative = path.strip_prefix(datadir).ok()?.as_os_str().as_bytes();
            let name = relative.strip_suffix(extension.as_bytes())?.strip_suffix(b".")?;
            Some((TableName::new(name).ok()?, path))
        });
        Ok(named.collect())
    }

    /// Where the file of a table is, by the table's name in the dictionary.
    pub(crate) fn path_of(&self, name: &TableName) -> TablePath {
        TablePath { name: name.clone(), remote: self.links.get(name).cloned() }
    }

    /// The path under which the overlay has the file of `table`. A remote file keeps its own until
    /// [`Self::settle_links`], wherever its contents come from.
    pub(crate) fn home(&self, table: &TablePath) -> PathBuf {
        match &table.remote {
            Some(remote) => self.locations.copy_of(remote).unwrap_or_else(|| remote.clone()),
            None => self.local_home(&table.name),
        }
    }

    /// The path of a table's file in the folder of its schema.
    fn local_home(&self, name: &TableName) -> PathBuf {
        name.file(&self.locations.datadir, "ibd")
    }

    /// Where a file of the system tablespace or an undo tablespace belongs. An output gathers those that
    /// lie outside the data directory.
    pub(crate) fn settle_fixed_file(&mut self, path: &Path) -> PathBuf {
        match path.file_name() {
            Some(name) if self.output.is_some() && !path.starts_with(&self.locations.datadir) => {
                let home = self.locations.datadir.join(name);
                self.overlay.place(&home, Content::File(path.to_owned()));
                home
            }
            _ => path.to_owned(),
        }
    }

    /// The file on disk that holds the pages of `table`.
    pub(crate) fn find(&self, table: &TablePath) -> Option<PathBuf> {
        self.overlay.source(&self.home(table))
    }

    /// The tablespace that a file on disk is, if it has a header yet.
    pub(crate) fn identify(&self, source: &Path) -> Result<Option<SpaceId>> {
        identify(&self.storage, source)
    }

    /// Every table file that the directory has or leads to.
    pub(crate) fn all_files(&self) -> Result<Vec<TablePath>> {
        let local = self.list("ibd")?.into_iter().map(|(name, _)| TablePath::local(name));
        let linked = self.links.keys().map(|name| self.path_of(name));
        let all = local.chain(linked).chain(self.tables.values().cloned());
        let by_home: BTreeMap<_, _> = all.map(|table| (self.home(&table), table)).collect();
        Ok(by_home.into_values().collect())
    }

    /// The one among `names` whose file is `space`.
    pub(crate) fn find_space<'a>(
        &self,
        space: SpaceId,
        names: &'a [TablePath],
    ) -> Result<Option<&'a TablePath>> {
        let mut found: Option<(&TablePath, PathBuf)> = None;
        for name in names {
            let Some(source) = self.find(name) else { continue };
            if self.identify(&source)? != Some(space) {
                continue;
            }
            match found {
                Some((_, first)) if first != source => {
                    return Err(Problem::Ambiguous { space, first, second: source }.into());
                }
                _ => found = Some((name, source)),
            }
        }
        Ok(found.map(|(name, _)| name))
    }

    /// Looks into every table's file for these tablespaces.
    pub(crate) fn find_by_id(&self, wanted: &BTreeSet<SpaceId>) -> Result<BTreeMap<SpaceId, TablePath>> {
        let mut found = BTreeMap::new();
        if wanted.is_empty() {
            return Ok(found);
        }
        for table in self.all_files()? {
            let Some(second) = self.find(&table) else { continue };
            if let Some(space) = self.identify(&second)?
                && wanted.contains(&space)
                && let Some(first) = found.insert(space, table)
            {
                let first = self.find(&first).unwrap_or_default();
                return Err(Problem::Ambiguous { space, first, second }.into());
            }
        }
        Ok(found)
    }

    /// Why the file of `table` is not there as tablespace `space`.
    pub(crate) fn missing(&self, space: SpaceId, table: &TablePath) -> Problem {
        if let Some(path) = self.find(table) {
            match self.identify(&path) {
                Ok(Some(found)) if found == space => {}
                Ok(Some(found)) => return Problem::OtherSpace { path, space, found },
                Ok(None) | Err(_) => return Problem::BadHeader { path, problem: BLANK_FIRST_PAGE },
            }
        }
        let files = self.all_files().unwrap_or_default();
        let mut elsewhere: Vec<_> = files.iter().filter_map(|table| self.find(table)).collect();
        elsewhere.retain(|source| self.identify(source).is_ok_and(|found| found == Some(space)));
        Problem::Missing { path: self.home(table), space, is_remote: table.remote.is_some(), elsewhere }
    }

    /// Removes the file of `table`, and any link to it, and returns what the file held.
    pub(crate) fn take(&mut self, table: &TablePath) -> Option<Content> {
        self.unlink(table);
        self.overlay.take(&self.home(table))
    }

    /// Makes `content` the file of `table`, which must have none.
    pub(crate) fn place(&mut self, space: SpaceId, table: TablePath, content: Content) -> Result<()> {
        let path = self.home(&table);
        match self.overlay.content(&path) {
            None => {}
            // The original server may have put another file there since, and that is never touched.
            Some(Content::File(source))
                if source == path && table.remote.is_some() && !self.locations.contains(&path) => {}
            Some(_) => return Err(Problem::NameTaken { space, path }.into()),
        }
        self.overlay.place(&path, content);
        self.tables.insert(space, table);
        Ok(())
    }

    /// Notes when a file was last written, for [`Self::find_written`].
    pub(crate) fn watch(&mut self, path: &Path) -> Result<(), FileError> {
        self.watched.insert(path.to_owned(), last_written(path)?);
        Ok(())
    }

    /// A watched file that somebody has written to since.
    pub(crate) fn find_written(&self) -> Result<Option<PathBuf>, FileError> {
        for (path, time) in &self.watched {
            if last_written(path)? != *time {
                return Ok(Some(path.clone()));
            }
        }
        Ok(None)
    }
}

fn last_written(path: &Path) -> Result<SystemTime, FileError> {
    path.metadata().and_then(|metadata| metadata.modified()).context("examine", path)
}

/// Whether a file or folder is one that tools leave behind, and no part of any schema.
pub(crate) fn is_foreign(path: &Path) -> bool {
    path.file_name().is_some_and(|name| name.as_bytes().starts_with(b".") || name == "lost+found")
}
