//! The form that the archive's side files share: a line with a version, then one line of JSON for each entry.
//! A crash can leave half a line at the end, which does not count.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use recover_storage::{Context, Ownership, Storage, WritableFile};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{Error, Result};

const FIRST_LINE: &[u8] = b"{\"version\":1}\n";
const LONGEST_LINE: u64 = 16 << 10;

/// Hands each entry to `visit`, and returns where the last one ends. `None` if there is no such file.
pub(crate) fn read<T: DeserializeOwned>(path: &Path, mut visit: impl FnMut(T)) -> Result<Option<u64>> {
    if !path.exists() {
        return Ok(None);
    }
    let mut reader = BufReader::new(File::open(path).context("open", path)?);
    let mut line = Vec::new();
    let mut end = 0;
    for number in 1.. {
        line.clear();
        reader.by_ref().take(LONGEST_LINE).read_until(b'\n', &mut line).context("read", path)?;
        let refuse = |problem| Error::BadSideFile { path: path.to_owned(), line: number, problem };
        match serde_json::from_slice(&line) {
            _ if number == 1 && line == FIRST_LINE => {}
            // What a power loss has kept from being written reads as zeros.
            _ if line.contains(&0) || (!line.ends_with(b"\n") && (line.len() as u64) < LONGEST_LINE) => break,
            _ if number == 1 => return Err(refuse("it has a version that this release does not know")),
            Ok(entry) => visit(entry),
            Err(_) => return Err(refuse("it is damaged")),
        }
        end += line.len() as u64;
    }
    Ok(Some(end))
}

/// Replaces the file, if there is one, with what `edit` makes of its entries.
pub(crate) fn rewrite<T: Serialize + DeserializeOwned>(
    storage: &Storage,
    path: &Path,
    mut edit: impl FnMut(T) -> Option<T>,
) -> Result<()> {
    if !path.exists() {
        return Ok(());
    }
    let unfinished = path.with_added_extension("unfinished");
    let file = storage.create(&unfinished, Some(Ownership::of(path)?))?;
    let mut new = Appender { file, length: 0, pending: FIRST_LINE.to_vec() };
    let mut written = Ok(());
    read(path, |entry| {
        if let Some(entry) = edit(entry) {
            new.push(&entry);
        }
        if new.pending.len() > 1 << 20 && written.is_ok() {
            written = new.sync();
        }
    })?;
    written.and_then(|()| new.sync())?;
    storage.rename(&unfinished, path)?;
    Ok(storage.sync_parent(path)?)
}

pub(crate) struct Appender {
    file: WritableFile,
    length: u64,
    pending: Vec<u8>,
}

impl Appender {
    /// Opens or creates the file, and hands the entries that it has to `visit`.
    pub(crate) fn open<T: DeserializeOwned>(
        storage: &Storage,
        path: &Path,
        visit: impl FnMut(T),
    ) -> Result<Self> {
        let end = read(path, visit)?;
        let file = if end.is_some() { storage.open(path)? } else { storage.create(path, None)? };
        let length = end.unwrap_or(0);
        file.set_length(length)?;
        file.sync()?;
        storage.sync_parent(path)?;
        Ok(Self { file, length, pending: if length == 0 { FIRST_LINE.to_vec() } else { Vec::new() } })
    }

    pub(crate) fn push(&mut self, entry: &impl Serialize) {
        self.pending.extend(serde_json::to_vec(entry).unwrap_or_default());
        self.pending.push(b'\n');
    }

    pub(crate) fn sync(&mut self) -> Result<()> {
        if !self.pending.is_empty() {
            self.file.write(self.length, &self.pending)?;
            self.file.sync()?;
            self.length += std::mem::take(&mut self.pending).len() as u64;
        }
        Ok(())
    }
}
