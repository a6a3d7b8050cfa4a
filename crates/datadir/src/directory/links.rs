//! Table files outside their schema's folder. The server finds each through an `.isl` file in that folder,
//! which holds a path (`RemoteDatafile`).

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Component, Path, PathBuf};

use recover_format::SpaceId;
use recover_schema::TableName;
use recover_storage::read_small_file;
use recover_tablespace::{Problem, Result};

use super::Directory;
use crate::overlay::Content;
use crate::table_path::TablePath;

const LONGEST_LINK: u64 = 4096;

/// A file whose final place and link are still to be decided.
struct Unsettled {
    /// `None` if only a link knows of it.
    space: Option<SpaceId>,
    /// The name that its table ends up with.
    name: TableName,
    /// Where it is now.
    table: TablePath,
}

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
                if let Ok(name) = TableName::of_file(target.as_os_str().as_bytes()) {
                    gathered.push(name);
                }
            }
            for name in gathered {
                if let Some(content) = self.overlay.take(&self.local_home(&name)) {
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
        let is_local = !path.starts_with(b"/") && target == self.local_home(&name);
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

    /// Removes those links.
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
        let Some(remote) = &table.remote else { return false };
        let home = self.home(table);
        let is_mapped = self.locations.copy_of(remote).is_some();
        match self.overlay.content(&home) {
            None => true,
            Some(_) if self.output.is_some() => false,
            Some(_) if is_mapped => true,
            Some(Content::File(source)) => source == home || !source.starts_with(&self.locations.datadir),
            Some(_) => false,
        }
    }

    /// The files that are remote, or that are not named as `names` has their tables, by their homes.
    fn unsettled_files(&self, names: &BTreeMap<SpaceId, TableName>) -> BTreeMap<PathBuf, Unsettled> {
        let mut files = BTreeMap::new();
        for name in self.links.keys() {
            let table = self.path_of(name);
            files.insert(self.home(&table), Unsettled { space: None, name: name.clone(), table });
        }
        for (space, table) in &self.tables {
            let name = names.get(space).unwrap_or(&table.name);
            if table.remote.is_some() || *name != table.name {
                let file = Unsettled { space: Some(*space), name: name.clone(), table: table.clone() };
                files.insert(self.home(table), file);
            }
        }
        files
    }

    /// Gives each remote file its final place, and a link under the name of its table, which `names` has.
    /// Returns the files that stay outside the copy.
    pub(crate) fn settle_links(&mut self, names: &BTreeMap<SpaceId, TableName>) -> Result<Vec<PathBuf>> {
        let files = self.unsettled_files(names);
        for file in files.values() {
            self.unlink(&file.table);
        }
        let mut gathered = Vec::new();
        let mut left_outside = Vec::new();
        for (home, file) in files {
            if !self.stays_remote(&file.table) {
                if let Some(content) = self.overlay.take(&home) {
                    gathered.push((file, content));
                }
                continue;
            }
            if self.overlay.content(&home).is_some() && !self.locations.contains(&home) {
                left_outside.push(home.clone());
            }
            if self.output.is_none() {
                self.write_link(&file.name, home)?;
            } else if !file.name.is_intermediate() {
                // For an output only missing files stay remote, and their links are not ours to change. That
                // of a work table, which the server leaves behind after a crash, could lead to the original.
                self.write_link(&file.name, file.table.remote.unwrap_or(home))?;
            }
        }
        for (file, content) in gathered {
            self.gather(file, content)?;
        }
        Ok(left_outside)
    }

    pub(crate) fn path_other_than(&self, name: &TableName, recorded: &[u8]) -> Option<PathBuf> {
        let datadir = self.output.as_ref().unwrap_or(&self.locations.datadir);
        let local = name.file(datadir, "ibd");
        let path = self.links.get(name).unwrap_or(&local);
        if normalise(datadir, recorded) == *path {
            return None;
        }
        // A relative path stays right when the directory is moved.
        Some(if *path == local { name.file(Path::new("."), "ibd") } else { path.clone() })
    }

    /// Puts a file into the folder of its schema.
    fn gather(&mut self, Unsettled { space, name, .. }: Unsettled, content: Content) -> Result<()> {
        let path = self.local_home(&name);
        if self.overlay.content(&path).is_some() {
            return Err(Problem::NameTaken { space: space.unwrap_or_default(), path }.into());
        }
        self.overlay.place(&path, content);
        // `mariadb-backup --copy-back` would copy the file to where its link says.
        if !self.provenance.is_backup {
            let target = name.file(self.output.as_ref().unwrap_or(&self.locations.datadir), "ibd");
            self.write_link(&name, target)?;
        }
        if let Some(space) = space {
            self.tables.insert(space, TablePath::local(name));
        }
        Ok(())
    }
}
