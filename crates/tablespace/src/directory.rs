//! Which file is which table, in the directory as it will be.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use recover_format::SpaceId;
use recover_format::page::{PageHeader, SpaceHeader};
use recover_storage::Context;

use crate::overlay::{Content, Overlay};
use crate::table_name::TablePath;
use crate::{Locations, Problem, Result, TableName};

const LONGEST_LINK: u64 = 4096;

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
    /// The tables that have an `.isl` file, with the `DATA DIRECTORY` that it names.
    pub links: BTreeMap<TableName, PathBuf>,
    pub skip_rule: Option<crate::SkipRule>,
    pub skipped: BTreeSet<TableName>,
}

impl Directory {
    pub(crate) fn new(
        locations: Locations,
        output: Option<PathBuf>,
        skip_rule: Option<crate::SkipRule>,
    ) -> Self {
        Self {
            locations,
            output,
            overlay: Overlay::default(),
            tables: BTreeMap::new(),
            links: BTreeMap::new(),
            skip_rule,
            skipped: BTreeSet::new(),
        }
    }

    /// Reads the `.isl` files.
    pub(crate) fn read_links(&mut self) -> Result<()> {
        for (name, path) in self.list("isl")? {
            let Some(source) = self.overlay.source(&path) else { continue };
            let mut text = Vec::new();
            let read =
                std::fs::File::open(&source).and_then(|file| file.take(LONGEST_LINK).read_to_end(&mut text));
            read.context("read", &source)?;
            if let Ok(TablePath { folder: Some(folder), .. }) = TablePath::parse(text.trim_ascii_end()) {
                self.links.insert(name.clone(), folder.clone());
                self.find(&TablePath { name, folder: Some(folder) });
            }
        }
        Ok(())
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

    /// A table as the dictionary names it, with its `DATA DIRECTORY` if it has one.
    pub(crate) fn path_of(&self, name: &TableName) -> TablePath {
        TablePath { name: name.clone(), folder: self.links.get(name).cloned() }
    }

    /// Where the file of `table` belongs in the copy.
    pub(crate) fn home(&self, table: &TablePath) -> PathBuf {
        let copy = table.folder.as_ref().and_then(|folder| self.locations.copy_of(folder));
        let folder = copy.filter(|_| self.output.is_none());
        table.name.file(folder.as_ref().unwrap_or(&self.locations.datadir), "ibd")
    }

    /// The file on disk for `table`, which from then on counts as being at its home.
    pub(crate) fn find(&mut self, table: &TablePath) -> Option<PathBuf> {
        let home = self.home(table);
        if let Some(source) = self.overlay.source(&home) {
            return Some(source);
        }
        let folder = table.folder.as_ref()?;
        let outside =
            table.name.file(&self.locations.copy_of(folder).unwrap_or_else(|| folder.clone()), "ibd");
        let Content::File(source) = self.overlay.take(&outside)? else { return None };
        self.overlay.place(&home, Content::File(source.clone()));
        Some(source)
    }

    /// The one among `names` whose file is `space`.
    pub(crate) fn find_space<'a>(
        &mut self,
        space: SpaceId,
        names: &'a [TablePath],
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
        let names = self.list("ibd")?.into_iter().map(|(name, _)| name).chain(self.links.keys().cloned());
        for table in names.collect::<BTreeSet<_>>().iter().map(|name| self.path_of(name)) {
            let Some(second) = self.overlay.source(&self.home(&table)) else { continue };
            if let Identity::Space(space) = identify(&second)?
                && wanted.contains(&space)
                && let Some(first) = found.insert(space, table)
            {
                return Err(Problem::Ambiguous { space, first: self.home(&first), second }.into());
            }
        }
        Ok(found)
    }

    /// The error for a missing file, which looks for its id under other names.
    pub(crate) fn missing(&self, space: SpaceId, table: &TablePath) -> Problem {
        let sources = self
            .list("ibd")
            .unwrap_or_default()
            .into_iter()
            .filter_map(|(_, path)| self.overlay.source(&path));
        let elsewhere =
            sources.filter(|source| identify(source).is_ok_and(|found| found == Identity::Space(space)));
        Problem::Missing {
            name: self.home(table).display().to_string(),
            space,
            elsewhere: elsewhere.collect(),
        }
    }

    /// Removes the file of `table`, and its link, and returns what the file held.
    pub(crate) fn take(&mut self, table: &TablePath) -> Option<Content> {
        if self.links.remove(&table.name).is_some() {
            self.overlay.take(&table.name.file(&self.locations.datadir, "isl"));
        }
        self.overlay.take(&self.home(table))
    }

    /// Makes `content` the file of `table`, which must have none.
    pub(crate) fn place(&mut self, space: SpaceId, table: TablePath, content: Content) -> Result<()> {
        let path = self.home(&table);
        if self.overlay.content(&path).is_some() {
            return Err(Problem::NameTaken { space, path }.into());
        }
        self.overlay.place(&path, content);
        if let Some(folder) = &table.folder {
            self.links.insert(table.name.clone(), folder.clone());
        }
        self.tables.insert(space, table);
        Ok(())
    }

    /// Makes each `.isl` file name the copy. In place, an untouched outside file stays where it is, and
    /// is returned; one that must change is refused.
    pub(crate) fn settle_links(
        &mut self,
        is_backup: bool,
        is_changed: impl Fn(&Path) -> bool,
    ) -> Result<Vec<PathBuf>> {
        let mut left_outside = Vec::new();
        for (name, folder) in self.links.clone() {
            let table = TablePath { name, folder: Some(folder.clone()) };
            let home = self.home(&table);
            let source = self.overlay.source(&home);
            if let Some(source) =
                source.filter(|source| self.output.is_none() && !self.locations.contains(source))
            {
                if source != table.name.file(&folder, "ibd") || is_changed(&source) {
                    return Err(Problem::Outside(source).into());
                }
                self.overlay.placed.remove(&home);
                self.overlay.displaced.remove(&source);
                left_outside.push(source);
                continue;
            }
            // `mariadb-backup --copy-back` would copy the file to where its link says.
            if is_backup && home.starts_with(&self.locations.datadir) {
                self.overlay.take(&table.name.file(&self.locations.datadir, "isl"));
                continue;
            }
            let target = self.output.as_ref().map_or(home, |output| table.name.file(output, "ibd"));
            let link = table.name.file(&self.locations.datadir, "isl");
            if table.name.file(&folder, "ibd") != target || self.overlay.content(&link).is_none() {
                self.overlay.place(&link, Content::Bytes(target.into_os_string().into_vec()));
            }
        }
        Ok(left_outside)
    }
}

/// Whether a file or folder is one that tools leave behind, and no part of any schema.
pub(crate) fn is_foreign(path: &Path) -> bool {
    path.file_name().is_some_and(|name| name.as_bytes().starts_with(b".") || name == "lost+found")
}
