//! A table's name as its files spell it.

use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// A name that is not `schema/table`, or that would lead out of the data directory.
#[derive(Debug, thiserror::Error)]
#[error("{0:?} is no safe name for a table's file. The log or the dictionary is damaged; restore a backup")]
pub struct BadName(pub String);

/// `schema/table` in the server's file name encoding. Joined to a folder, it stays inside it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TableName(PathBuf);

impl TableName {
    /// From a name as the dictionary has it.
    pub fn new(name: &[u8]) -> Result<Self, BadName> {
        let is_plain = |part: &[u8]| !matches!(part, b"" | b"." | b"..") && !part.contains(&0);
        let parts: Vec<_> = name.split(|byte| *byte == b'/').collect();
        match parts[..] {
            [schema, table] if is_plain(schema) && is_plain(table) => {
                Ok(Self(OsStr::from_bytes(name).into()))
            }
            _ => Err(BadName(String::from_utf8_lossy(name).into_owned())),
        }
    }

    /// From the last two parts of the path of an `.ibd` file.
    pub fn of_file(path: &[u8]) -> Result<Self, BadName> {
        let bad = || BadName(String::from_utf8_lossy(path).into_owned());
        let stem = path.strip_suffix(b".ibd").ok_or_else(bad)?;
        let mut parts = stem.rsplit(|byte| *byte == b'/');
        let table = parts.next().ok_or_else(bad)?;
        let schema = parts.next().ok_or_else(bad)?;
        Self::new(&[schema, b"/", table].concat())
    }

    /// The table's file with this extension, under `folder`.
    pub fn file(&self, folder: &Path, extension: &str) -> PathBuf {
        folder.join(&self.0).with_added_extension(extension)
    }

    /// The table that this is a partition or a vector index of, or else this one.
    pub fn whole_table(&self) -> Self {
        let name = self.0.as_os_str().as_bytes();
        let end = name.windows(3).position(|mark| matches!(mark, b"#P#" | b"#p#" | b"#i#"));
        Self::new(&name[..end.unwrap_or(name.len())]).unwrap_or_else(|_| self.clone())
    }

    /// The part after the schema.
    pub fn table(&self) -> &OsStr {
        self.0.file_name().unwrap_or_default()
    }

    /// Whether the two differ in nothing but their schemas.
    pub fn has_table_of(&self, other: &Self) -> bool {
        self.0.file_name() == other.0.file_name()
    }

    /// Whether this is the work table of a DDL statement.
    pub fn is_intermediate(&self) -> bool {
        self.0.file_name().is_some_and(|name| name.as_bytes().starts_with(b"#sql"))
    }
}

impl fmt::Display for TableName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.display().fmt(formatter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_climb_out_of_its_folder() {
        for path in ["../t.ibd", "./../t.ibd", "t.ibd", "./db/.ibd", "./db/t.frm"] {
            assert!(TableName::of_file(path.as_bytes()).is_err(), "{path}");
        }
        for path in ["./db/t.ibd", "/srv/fast/db/t.ibd", "./../../db/t.ibd"] {
            let name = TableName::of_file(path.as_bytes()).unwrap();
            assert_eq!(name.file(Path::new("/copy"), "ibd"), Path::new("/copy/db/t.ibd"));
        }
    }
}
