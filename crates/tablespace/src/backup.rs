//! The files by which `mariadb-backup` notes DDL that ran while it was copying.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use recover_schema::TableName;
use recover_storage::read_small_file;

use crate::Result;
use crate::directory::Directory;

/// The name that `db/t.ren` gives its table.
pub(crate) fn read_new_name(path: &Path) -> Result<TableName> {
    let text = read_small_file(path, 4096)?;
    Ok(TableName::new(text.trim_ascii_end().strip_prefix(b"./").unwrap_or(text.trim_ascii_end()))?)
}

/// Renames entries all at once, so that chains and swaps come out right.
pub(crate) fn rename_all<T>(files: &mut BTreeMap<TableName, T>, renames: Vec<(TableName, TableName)>) {
    let moved: Vec<_> =
        renames.into_iter().filter_map(|(from, to)| Some((to, files.remove(&from)?))).collect();
    files.extend(moved);
}

impl Directory {
    /// Whether this is a partial backup that lacks the definition of a table, as of those that it left out.
    pub(crate) fn is_excluded(&self, name: &TableName) -> bool {
        self.provenance.is_partial
            && self.overlay.content(&name.whole_table().file(&self.locations.datadir, "frm")).is_none()
    }

    /// Carries out `.del`, `.ren` and `.new` files, in that order.
    pub(crate) fn settle_backup(&mut self) -> Result<()> {
        let datadir = self.locations.datadir.clone();
        let data_file = |name: &TableName| -> PathBuf { name.file(&datadir, "ibd") };
        for (name, note) in self.list("del")? {
            self.overlay.take(&note);
            self.overlay.take(&data_file(&name));
        }
        let mut moved = Vec::new();
        for (name, note) in self.list("ren")? {
            let target = read_new_name(&note)?;
            self.overlay.take(&note);
            moved.extend(self.overlay.take(&data_file(&name)).map(|content| (target, content)));
        }
        for (name, path) in self.list("new")? {
            moved.extend(self.overlay.take(&path).map(|content| (name, content)));
        }
        moved.into_iter().for_each(|(name, content)| self.overlay.place(&data_file(&name), content));
        Ok(())
    }
}
