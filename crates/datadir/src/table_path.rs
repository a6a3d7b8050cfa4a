//! Where the file of a table lies.

use std::path::{Path, PathBuf};

use recover_schema::TableName;

/// Where the server has the file of a table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct TablePath {
    /// With `remote`, this may be a guess: such a file stays in its folder when its table changes schema.
    pub name: TableName,
    /// The absolute path of a file that an `.isl` file leads to, as for `DATA DIRECTORY`.
    pub remote: Option<PathBuf>,
}

impl TablePath {
    pub(crate) fn local(name: TableName) -> Self {
        Self { name, remote: None }
    }

    /// Where the server puts the file when it gives the table another name.
    pub(crate) fn renamed(&self, name: &TableName) -> Self {
        let file = Path::new(name.table()).with_added_extension("ibd");
        Self { name: name.clone(), remote: self.remote.as_ref().map(|path| path.with_file_name(file)) }
    }
}
