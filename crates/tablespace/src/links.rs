//! Table files outside their schema's folder. The server finds each through an `.isl` file in that folder,
//! which holds a path.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Component, Path, PathBuf};

use recover_format::SpaceId;
use recover_schema::TableName;
use recover_storage::read_small_file;

use crate::directory::Directory;
use crate::overlay::Content;
use crate::table_path::TablePath;
use crate::{Problem, Result, Tablespaces};

const LONGEST_LINK: u64 = 4096;

/// The absolute form of a path as the server opens it, without `.` and `..`.
fn normalise(datadir: &Path, path: &[u8]) -> PathBuf {
    let mut normal = PathBuf::new();
    for component in datadir.join(OsStr::from_bytes(path)).components() {
        if component == Component::ParentDir {
            normal = normal.canonicalize().unwrap_or(normal);
            normal.pop();
        } else {
            normal.push(component);
        }
    }
    normal
}

impl Directory {
    fn link_file(&self, name: &TableName) -> PathBuf {
        name.file(&self.locations.datadir, "isl")
    }

    /// Where an `.isl` file leads. The server ignores blanks and control characters at its end.
    fn read_link(&self, file: &Path) -> Result<Option<PathBuf>> {
        let mut text = read_small_file(file, LONGEST_LINK)?;
        while text.pop_if(|byte| *byte <= b' ').is_some() {}
        if text.is_empty() || text.contains(&0) {
            return Ok(None);
        }
        Ok(Some(normalise(&self.locations.datadir, &text)))
    }

    /// Reads the `.isl` files, and finds the files that a backup or a person has gathered.
    pub(crate) fn read_links(&mut self) -> Result<()> {
        for (name, file) in self.list("isl")? {
            let Some(target) = self.read_link(&file)? else { continue };
            self.links.insert(name.clone(), target.clone());
            let home = self.home(&self.path_of(&name));
            let is_ours = self.provenance.is_recovered && self.provenance.is_backup;
            if (is_ours || self.locations.contains(&home)) && self.overlay.content(&home).is_some() {
                continue;
            }
            let mut gathered = vec![name];
            if self.provenance.is_backup {
                // What lies there now is not from the time of the backup.
                self.overlay.take(&home);
                gathered.extend(TableName::of_file(target.as_os_str().as_bytes()));
            }
            for name in gathered {
                if let Some(content) = self.overlay.take(&self.home(&TablePath::local(name))) {
                    self.overlay.place(&home, content);
                    break;
                }
            }
        }
        Ok(())
    }

    /// The table that a path in the log stands for.
    pub(crate) fn resolve(&self, path: &[u8]) -> Result<TablePath> {
        let target = normalise(&self.locations.datadir, path);
        if let Some((name, _)) = self.links.iter().find(|(_, linked)| **linked == target) {
            return Ok(TablePath { name: name.clone(), remote: Some(target) });
        }
        let name = TableName::of_file(path)?;
        let is_local = !path.starts_with(b"/") && target == name.file(&self.locations.datadir, "ibd");
        Ok(TablePath { name, remote: if is_local { None } else { Some(target) } })
    }

    /// The tables whose links lead to the file of `table`.
    pub(crate) fn links_to(&self, table: &TablePath) -> Vec<TableName> {
        if table.remote.is_none() {
            return Vec::new();
        }
        let home = self.home(table);
        self.links.keys().filter(|name| self.home(&self.path_of(name)) == home).cloned().collect()
    }

    pub(crate) fn unlink(&mut self, table: &TablePath) {
        for name in self.links_to(table) {
            self.links.remove(&name);
            self.overlay.take(&self.link_file(&name));
        }
    }

    /// A link that leads to `target` already keeps its spelling.
    fn write_link(&mut self, name: &TableName, target: PathBuf) -> Result<()> {
        let file = self.link_file(name);
        let content = if file.is_file() && self.read_link(&file)?.as_ref() == Some(&target) {
            Content::File(file.clone())
        } else {
            Content::Bytes(target.clone().into_os_string().into_vec())
        };
        self.overlay.place(&file, content);
        self.links.insert(name.clone(), target);
        Ok(())
    }

    /// Whether the file of `table` stays at its home, rather than going into the data directory.
    fn stays_remote(&self, table: &TablePath) -> bool {
        let (Some(remote), home) = (&table.remote, self.home(table)) else { return false };
        let is_mapped = self.locations.copy_of(remote).is_some();
        match self.overlay.content(&home) {
            None => true,
            Some(_) if self.output.is_some() => false,
            Some(_) if is_mapped => true,
            Some(Content::File(source)) => source == home || !source.starts_with(&self.locations.datadir),
            Some(_) => false,
        }
    }

    /// See [`Tablespaces::settle_links`].
    fn settle_links(&mut self, names: &BTreeMap<SpaceId, TableName>) -> Result<Vec<PathBuf>> {
        // By its home: each file that is remote or misnamed, with its tablespace if known, and its table.
        let mut files = BTreeMap::new();
        for table in self.links.keys().map(|name| self.path_of(name)) {
            files.insert(self.home(&table), (None, table.name.clone(), table));
        }
        for (space, table) in &self.tables {
            let name = names.get(space).unwrap_or(&table.name);
            if table.remote.is_some() || *name != table.name {
                files.insert(self.home(table), (Some(*space), name.clone(), table.clone()));
            }
        }
        files.values().for_each(|(.., table)| self.unlink(table));
        let (mut gathered, mut left_outside) = (Vec::new(), Vec::new());
        for (home, (space, name, table)) in files {
            if !self.stays_remote(&table) {
                gathered.extend(self.overlay.take(&home).map(|content| (space, name, content)));
                continue;
            }
            if self.overlay.content(&home).is_some() && !self.locations.contains(&home) {
                left_outside.push(home.clone());
            }
            // The server leaves the link of a work table behind after a crash. An output must not lead to the original.
            if self.output.is_some() && name.is_intermediate() {
                continue;
            }
            // A missing file's link is not ours to change, unless a flag has asked for that.
            let is_as_it_was = self.output.is_some();
            self.write_link(&name, table.remote.filter(|_| is_as_it_was).unwrap_or(home))?;
        }
        gathered.into_iter().try_for_each(|(space, name, content)| self.gather(space, name, content))?;
        Ok(left_outside)
    }

    fn gather(&mut self, space: Option<SpaceId>, name: TableName, content: Content) -> Result<()> {
        let path = name.file(&self.locations.datadir, "ibd");
        if self.overlay.content(&path).is_some() {
            return Err(Problem::NameTaken { space: space.unwrap_or_default(), path }.into());
        }
        self.overlay.place(&path, content);
        // `mariadb-backup --copy-back` would copy the file to where its link says.
        if !self.provenance.is_backup {
            let target = name.file(self.output.as_ref().unwrap_or(&self.locations.datadir), "ibd");
            self.write_link(&name, target)?;
        }
        self.tables.extend(space.map(|space| (space, TablePath::local(name))));
        Ok(())
    }
}

impl Tablespaces {
    /// Gives each remote file its final place, and a link under the name of its table, which `names` has.
    /// This is the last step before [`Self::plan`]. Returns the files that stay outside the copy.
    pub fn settle_links(&self, names: &BTreeMap<SpaceId, TableName>) -> Result<Vec<PathBuf>> {
        self.directory.lock().settle_links(names)
    }
}
