//! The files by which `mariadb-backup` notes DDL that ran while it was copying.
//!
//! | File | Meaning |
//! |---|---|
//! | `db/t.del` | The table was dropped after `db/t.ibd` had been copied |
//! | `db/t.ren` | It was renamed. The file holds the new name, such as `db/u` |
//! | `db/t.new` | It was created or rebuilt, and this is its file |

use std::path::Path;

use recover_schema::TableName;
use recover_storage::read_small_file;
use recover_tablespace::Result;

use super::Directory;

const LONGEST_NAME: u64 = 4096;

/// The name that `db/t.ren` gives its table.
pub(crate) fn read_new_name(path: &Path) -> Result<TableName> {
    let text = read_small_file(path, LONGEST_NAME)?;
    let name = text.trim_ascii_end();
    Ok(TableName::new(name.strip_prefix(b"./").unwrap_or(name))?)
}

impl Directory {
    /// Whether this is a partial backup that lacks the definition of a table, as of those that it left out.
    pub(crate) fn is_excluded(&self, name: &TableName) -> bool {
        self.provenance.is_partial
            && self.overlay.content(&name.whole_table().file(&self.locations.datadir, "frm")).is_none()
    }

    /// Carries out `.del`, `.ren` and `.new` files, in that order.
    pub(crate) fn settle_backup(&mut self) -> Result<()> {
        for (name, note) in self.list("del")? {
            self.overlay.take(&note);
            self.overlay.take(&self.local_home(&name));
        }
        let mut moved = Vec::new();
        for (name, note) in self.list("ren")? {
            let new_name = read_new_name(&note)?;
            self.overlay.take(&note);
            if let Some(content) = self.overlay.take(&self.local_home(&name)) {
                moved.push((new_name, content));
            }
        }
        for (name, path) in self.list("new")? {
            if let Some(content) = self.overlay.take(&path) {
                moved.push((name, content));
            }
        }
        // Only now, because files may have swapped names.
        for (name, content) in moved {
            self.overlay.place(&self.local_home(&name), content);
        }
        Ok(())
    }
}
