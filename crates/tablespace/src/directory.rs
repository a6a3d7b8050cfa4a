//! Which file is which table, in the directory as it will be.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use recover_format::SpaceId;
use recover_format::page::{PageHeader, SpaceHeader};
use recover_schema::TableName;
use recover_storage::Context;

use crate::import::Imports;
use crate::overlay::{Content, Overlay};
use crate::table_path::TablePath;
use crate::{Locations, Problem, Provenance, Result};

/// What the start of a file says that it is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Identity {
    Space(SpaceId),
    /// Page 0 has not been written yet, or is torn.
    Unknown,
}

pub(crate) fn identify(path: &Path) -> Result<Identity> {
    let mut start = Vec::new();
    std::fs::File::open(path).and_then(|file| file.take(64).read_to_end(&mut start)).context("read", path)?;
    let (space, header) = (SpaceHeader(&start).space(), PageHeader(&start));
    let is_plausible = space != SpaceId::SYSTEM && space == header.space() && header.number().0 == 0;
    Ok(if is_plausible { Identity::Space(space) } else { Identity::Unknown })
}

pub(crate) struct Directory {
    pub locations: Locations,
    /// Where the result goes, if not in place. Outside files are then gathered into the data directory.
    pub output: Option<PathBuf>,
    pub overlay: Overlay,
    /// The name that each open table file has, or is to have.
    pub tables: BTreeMap<SpaceId, TablePath>,
    /// The tables that have an `.isl` file, with the file that it leads to.
    pub links: BTreeMap<TableName, PathBuf>,
    pub provenance: Provenance,
    pub imports: Imports,
    /// Files that a running server could write to, with the time of their last change.
    pub watched: BTreeMap<PathBuf, std::time::SystemTime>,
    pub skip_rule: Option<crate::SkipRule>,
    pub skipped: BTreeSet<TableName>,
}

impl Directory {
    pub(crate) fn new(
        locations: Locations,
        output: Option<PathBuf>,
        provenance: Provenance,
        skip_rule: Option<crate::SkipRule>,
    ) -> Self {
        Self {
            locations,
            output,
            overlay: Overlay::default(),
            tables: BTreeMap::new(),
            links: BTreeMap::new(),
            provenance,
            imports: Imports::default(),
            watched: BTreeMap::new(),
            skip_rule,
            skipped: BTreeSet::new(),
        }
    }

    /// The files with this extension in the schema folders, as things stand.
    pub(crate) fn list(&self, extension: &str) -> Result<Vec<(TableName, PathBuf)>> {
        let datadir = &self.locations.datadir;
        let mut paths: BTreeSet<_> = self.overlay.placed.keys().cloned().collect();
        for schema in std::fs::read_dir(datadir).context("list", datadir)? {
            let schema = schema.context("list", datadir)?.path();
            if schema.is_dir() && !is_foreign(&schema) {
                for file in std::fs::read_dir(&schema).context("list", &schema)? {
                    let path = file.context("list", &schema)?.path();
                    if path.extension().is_some_and(|found| found == extension)
                        && !self.overlay.displaced.contains(&path)
                    {
                        paths.insert(path);
                    }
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
            None => table.name.file(&self.locations.datadir, "ibd"),
        }
    }

    /// The file on disk that holds the pages of `table`.
    pub(crate) fn find(&self, table: &TablePath) -> Option<PathBuf> {
        self.overlay.source(&self.home(table))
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
        names: impl IntoIterator<Item = &'a TablePath>,
    ) -> Result<Option<&'a TablePath>> {
        let mut found: Option<(&TablePath, PathBuf)> = None;
        for name in names {
            let Some(source) = self.find(name) else { continue };
            if identify(&source)? != Identity::Space(space) {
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
            if let Identity::Space(space) = identify(&second)?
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
            match identify(&path) {
                Ok(Identity::Space(found)) if found == space => {}
                Ok(Identity::Space(found)) => return Problem::OtherSpace { path, space, found },
                _ => return Problem::BadHeader { path, problem: crate::error::BLANK_FIRST_PAGE },
            }
        }
        let files = self.all_files().unwrap_or_default();
        let mut elsewhere: Vec<_> = files.iter().filter_map(|table| self.find(table)).collect();
        elsewhere.retain(|source| identify(source).is_ok_and(|found| found == Identity::Space(space)));
        let (path, is_remote) = (self.home(table), table.remote.is_some());
        Problem::Missing { path, space, is_remote, elsewhere }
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
}

/// Whether a file or folder is one that tools leave behind, and no part of any schema.
pub(crate) fn is_foreign(path: &Path) -> bool {
    path.file_name().is_some_and(|name| name.as_bytes().starts_with(b".") || name == "lost+found")
}
