//! Renames, deletions and small files that are decided but not yet carried out.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

/// What a path is going to hold.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Content {
    /// What this file on disk holds.
    File(PathBuf),
    /// The same, but that file stays where it is.
    Copy(PathBuf),
    /// These bytes. There are none for a table's file that consists of staged pages alone.
    Bytes(Vec<u8>),
}

/// The difference between the files on disk and the files as things stand. Paths are absolute.
#[derive(Debug, Default)]
pub(crate) struct Overlay {
    /// Paths whose content will differ from what is on disk under that name.
    pub placed: BTreeMap<PathBuf, Content>,
    /// Files on disk that lose their name.
    pub displaced: BTreeSet<PathBuf>,
    /// Folders of dropped schemas, to be removed if nothing is left in them.
    pub emptied: BTreeSet<PathBuf>,
    /// Files that keep their name and lose their end, with the length that they get.
    pub shortened: BTreeMap<PathBuf, u64>,
}

impl Overlay {
    /// What `path` holds, as things stand.
    pub(crate) fn content(&self, path: &Path) -> Option<Content> {
        if let Some(content) = self.placed.get(path) {
            Some(content.clone())
        } else if !self.displaced.contains(path) && path.is_file() {
            Some(Content::File(path.to_owned()))
        } else {
            None
        }
    }

    /// The file on disk that `path` stands for.
    pub(crate) fn source(&self, path: &Path) -> Option<PathBuf> {
        match self.content(path)? {
            Content::File(source) | Content::Copy(source) => Some(source),
            Content::Bytes(_) => None,
        }
    }

    /// Removes `path`, and returns what it held.
    pub(crate) fn take(&mut self, path: &Path) -> Option<Content> {
        let content = self.content(path)?;
        if self.placed.remove(path).is_none() {
            self.displaced.insert(path.to_owned());
        }
        Some(content)
    }

    /// Makes `path` hold `content`, in place of whatever it held.
    pub(crate) fn place(&mut self, path: &Path, content: Content) {
        self.take(path);
        if matches!(&content, Content::File(source) if source == path) {
            self.displaced.remove(path);
        } else {
            self.placed.insert(path.to_owned(), content);
        }
    }
}
