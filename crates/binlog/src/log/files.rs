//! Finding the files of a binary log: `NAME.000001` and so on, listed in `NAME.index`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use recover_format::page::BinlogPosition;
use recover_storage::{Context, read_small_file};

use crate::error::Error;
use crate::events::{EventReader, FileHeader};
use crate::place::{DIGITS, Place, split};

const LONGEST_INDEX: u64 = 16 << 20;

/// The files of one binary log. Any of them may be missing.
#[derive(Clone, Debug)]
pub struct Binlog {
    /// Where they are.
    pub folder: PathBuf,
    /// Their names without the dot and the number.
    pub base: String,
    /// The number of the oldest.
    pub first: u32,
    /// The number of the one that the server was writing last.
    pub last: u32,
}

/// The files that an index names. Like the server, this stops at an empty or unfinished line.
pub(crate) fn read_index(path: &Path) -> Vec<String> {
    let bytes = read_small_file(path, LONGEST_INDEX).unwrap_or_default();
    let mut names = Vec::new();
    for line in bytes.split_inclusive(|byte| *byte == b'\n') {
        match line.strip_suffix(b"\n") {
            Some(name) if !name.is_empty() => names.push(String::from_utf8_lossy(name).into_owned()),
            _ => break,
        }
    }
    names
}

impl Binlog {
    /// Every binary log in `folder`. Relay logs are none.
    pub fn all_in(folder: &Path) -> Result<Vec<Self>, Error> {
        let mut series = BTreeMap::<String, Self>::new();
        for entry in std::fs::read_dir(folder).context("list", folder)? {
            let name = entry.context("list", folder)?.file_name();
            if let Some((base, number)) = name.to_str().and_then(split) {
                let log = series.entry(base.to_owned()).or_insert_with(|| Self {
                    folder: folder.to_owned(),
                    base: base.to_owned(),
                    first: number,
                    last: number,
                });
                log.first = log.first.min(number);
                log.last = log.last.max(number);
            }
        }
        let mut logs = Vec::new();
        for mut log in series.into_values() {
            let header = log.file_header(log.first).or_else(|| log.file_header(log.last));
            if header.is_some_and(|header| !header.is_relay_log) {
                log.follow_index(&folder.join(format!("{}.index", log.base)));
                logs.push(log);
            }
        }
        Ok(logs)
    }

    /// The index knows of a file that was not copied, and not of one whose creation was cut short.
    pub fn follow_index(&mut self, index: &Path) {
        let last = read_index(index).last().and_then(|name| self.number_of(name.trim_end()));
        self.last = last.unwrap_or(self.last);
    }

    pub(crate) fn number_of(&self, path: &str) -> Option<u32> {
        split(path).filter(|(base, _)| *base == self.base).map(|(_, number)| number)
    }

    /// `None` if the position is in a binary log of another name.
    pub fn place_of(&self, position: &BinlogPosition) -> Option<Place> {
        Some(Place { file: self.number_of(&position.file)?, offset: position.offset })
    }

    /// That of the file with this number, such as `bin.000007`.
    pub fn name(&self, number: u32) -> String {
        format!("{}.{number:0DIGITS$}", self.base)
    }

    /// The same with its folder.
    pub fn path(&self, number: u32) -> PathBuf {
        self.folder.join(self.name(number))
    }

    fn file_header(&self, file: u32) -> Option<FileHeader> {
        EventReader::open(&self.path(file)).ok().map(|reader| reader.file_header)
    }

    /// Whether the server did not get to close the last file.
    pub fn is_in_use(&self) -> bool {
        self.file_header(self.last).is_some_and(|header| header.is_in_use)
    }

    /// When a file was begun, in seconds since 1970.
    pub fn begun(&self, file: u32) -> Option<u32> {
        self.file_header(file).map(|header| header.begun)
    }

    /// The number of the transaction that ends at `position`, if one does.
    pub fn xid_at(&self, position: &BinlogPosition) -> Option<u64> {
        let place = self.place_of(position).filter(|place| place.file <= self.last)?;
        EventReader::open(&self.path(place.file)).ok()?.xid_ending_at(place.offset)
    }
}
