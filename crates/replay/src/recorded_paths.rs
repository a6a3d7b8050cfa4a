//! The paths that 10.5 keeps in its dictionary, in `SYS_DATAFILES`:
//!
//! ```text
//!   0       1           2             3
//! | SPACE | DB_TRX_ID | DB_ROLL_PTR | PATH |
//! ```
//!
//! For a table with a `DATA DIRECTORY` it looks there as well as at the link. If that still leads to the
//! original, it finds the table twice and opens neither.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use recover_btree::{PageSource, Pages, Route, Row, Tree, Value};
use recover_datadir::TableFiles;
use recover_dictionary::Dictionary;
use recover_format::SpaceId;
use recover_schema::TableName;

use crate::error::Result;

const SPACE: usize = 0;
const PATH: usize = 3;

/// The rows of `SYS_DATAFILES` that name another place than the one that a file has in the result.
pub struct StalePaths {
    tree: Tree,
    /// The right path of each.
    paths: BTreeMap<SpaceId, PathBuf>,
}

impl StalePaths {
    /// Call this once the links are settled. `None` if there are no such rows.
    pub fn find(source: &dyn PageSource, files: TableFiles<'_>) -> Result<Option<Self>> {
        let dictionary = Dictionary::open(source)?;
        let tables = dictionary.all_tables()?;
        let mut remote = BTreeMap::new();
        for table in tables.iter().filter(|table| table.is_remote) {
            remote.insert(table.space, TableName::new(&table.name)?);
        }
        let recorded = tables.iter().find(|table| table.name == b"SYS_DATAFILES");
        let Some(recorded) = recorded.filter(|_| !remote.is_empty()) else { return Ok(None) };
        let Some(tree) = dictionary.natural_tree(recorded)? else { return Ok(None) };
        let mut paths = BTreeMap::new();
        let mut row = Row::default();
        tree.scan(source, &[], |record| {
            row.load(&tree.layout, record)?;
            let space = space_of(&row);
            if let Some(name) = remote.get(&space).filter(|_| !row.is_delete_marked())
                && let Some(path) = files.path_other_than(name, row.get(PATH).bytes())
            {
                paths.insert(space, path);
            }
            Ok(())
        })?;
        Ok(if paths.is_empty() { None } else { Some(Self { tree, paths }) })
    }

    /// Puts the right paths into those rows.
    pub fn correct(&self, pages: Pages<'_>) -> Result<()> {
        let layout = &self.tree.layout;
        self.tree.edit(pages, Route::Everywhere, &|leaf, _| {
            let id = leaf.id;
            let damaged = |problem| pages.pool.damaged(id, problem);
            let mut row = Row::default();
            leaf.rewrite(|record, rewriter| {
                let Some(record) = record else { return Ok(()) };
                row.load(layout, record).map_err(damaged)?;
                match self.paths.get(&space_of(&row)) {
                    Some(path) => {
                        row.set(PATH, Value::Inline(path.as_os_str().as_bytes())).map_err(damaged)?;
                        rewriter.replace(|out| row.encode(layout, out)).map_err(damaged)?;
                    }
                    None => rewriter.keep(),
                }
                Ok(())
            })
        })?;
        Ok(())
    }
}

fn space_of(row: &Row) -> SpaceId {
    SpaceId(row.get(SPACE).integer() as u32)
}
