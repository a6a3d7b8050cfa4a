//! A table's name as its files spell it.

use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use crate::{Problem, Result};

/// `schema/table` in the server's file name encoding. Joined to a folder, it stays inside it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TableName(PathBuf);

impl TableName {
    pub fn new(name: &[u8]) -> Result<Self> {
        let is_plain = |part: &[u8]| !matches!(part, b"" | b"." | b"..") && !part.contains(&0);
        let parts: Vec<_> = name.split(|byte| *byte == b'/').collect();
        match parts[..] {
            [schema, table] if is_plain(schema) && is_plain(table) => {
                Ok(Self(OsStr::from_bytes(name).into()))
            }
            _ => Err(Problem::BadName(String::from_utf8_lossy(name).into_owned()).into()),
        }
    }

    /// The table's file with this extension, under `folder`.
    pub fn file(&self, folder: &Path, extension: &str) -> PathBuf {
        folder.join(&self.0).with_added_extension(extension)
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

/// A path from the log or from an `.isl` file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct TablePath {
    pub name: TableName,
    /// The `DATA DIRECTORY`, as the server knew it.
    pub folder: Option<PathBuf>,
}

impl TablePath {
    pub(crate) fn parse(path: &[u8]) -> Result<Self> {
        let bad = || Problem::BadName(String::from_utf8_lossy(path).into_owned());
        let mut parts = path.strip_suffix(b".ibd").ok_or_else(bad)?.rsplitn(3, |byte| *byte == b'/');
        let (table, schema) = (parts.next().ok_or_else(bad)?, parts.next().ok_or_else(bad)?);
        let name = TableName::new(&[schema, b"/", table].concat())?;
        let folder = parts
            .next()
            .map(|folder| Path::new(OsStr::from_bytes(if folder.is_empty() { b"/" } else { folder })));
        match folder {
            Some(folder) if folder.components().any(|part| part == Component::ParentDir) => Err(bad().into()),
            Some(folder) if folder.is_absolute() => Ok(Self { name, folder: Some(folder.to_owned()) }),
            _ => Ok(Self { name, folder: None }),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_logged_path_cannot_climb_out_of_its_folder() {
        for path in ["../t.ibd", "./../../db/t.ibd", "/a/../db/t.ibd", "t.ibd", "./db/.ibd", "./db/t.frm"] {
            assert!(TablePath::parse(path.as_bytes()).is_err(), "{path}");
        }
        let path = TablePath::parse(b"/srv/fast/db/t.ibd").unwrap();
        assert_eq!(path.name.file(Path::new("/copy"), "ibd"), Path::new("/copy/db/t.ibd"));
        assert_eq!(path.folder.as_deref(), Some(Path::new("/srv/fast")));
        assert_eq!(TablePath::parse(b"./db/t.ibd").unwrap().folder, None);
    }
}
