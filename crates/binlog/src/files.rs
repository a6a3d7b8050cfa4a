//! Finding the files of a binary log: `NAME.000001` and so on, listed in `NAME.index`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use recover_format::page::BinlogPosition;
use recover_storage::{Context, read_small_file};

use crate::Error;
use crate::events::EventReader;

const LONGEST_INDEX: u64 = 16 << 20;

/// A position within one binary log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub file: u32,
    pub offset: u64,
}

impl Place {
    /// Whichever binary log `position` is in.
    pub fn of(position: &BinlogPosition) -> Option<Self> {
        split(&position.file).map(|(_, file)| Self { file, offset: position.offset })
    }
}

/// A file's name without its number, such as `./bin`. It changes only with the server's `log_bin`.
pub fn series_of(position: &BinlogPosition) -> &str {
    position.file.rsplit_once('.').map_or("", |(series, _)| series)
}

#[derive(Clone, Debug)]
pub struct Binlog {
    pub folder: PathBuf,
    pub base: String,
    pub first: u32,
    pub last: u32,
}

/// The base name and the number of a binary log's file, given by any path.
pub(crate) fn split(path: &str) -> Option<(&str, u32)> {
    let (base, digits) = path.rsplit('/').next()?.rsplit_once('.')?;
    (digits.len() >= 6 && digits.bytes().all(|byte| byte.is_ascii_digit()))
        .then_some((base, digits.parse().ok()?))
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
        let mut series = BTreeMap::<String, (u32, u32)>::new();
        for entry in std::fs::read_dir(folder).context("list", folder)? {
            let name = entry.context("list", folder)?.file_name();
            if let Some((base, number)) = name.to_str().and_then(split) {
                let (first, last) = series.entry(base.to_owned()).or_insert((number, number));
                (*first, *last) = (number.min(*first), number.max(*last));
            }
        }
        let mut logs = Vec::new();
        for (base, (first, last)) in series {
            let mut log = Self { folder: folder.to_owned(), base, first, last };
            let header = [first, last].iter().find_map(|number| EventReader::open(&log.path(*number)).ok());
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

    pub fn name(&self, number: u32) -> String {
        format!("{}.{number:06}", self.base)
    }

    pub fn path(&self, number: u32) -> PathBuf {
        self.folder.join(self.name(number))
    }

    /// Whether the server did not get to close the last file.
    pub fn is_in_use(&self) -> bool {
        EventReader::open(&self.path(self.last)).is_ok_and(|reader| reader.is_in_use)
    }

    /// When a file was begun, in seconds since 1970.
    pub fn begun(&self, file: u32) -> Option<u32> {
        EventReader::open(&self.path(file)).ok().map(|reader| reader.begun)
    }

    /// The number of the transaction that ends at `position`, if one does.
    pub fn xid_at(&self, position: &BinlogPosition) -> Option<u64> {
        let place = self.place_of(position).filter(|place| place.file <= self.last)?;
        EventReader::open(&self.path(place.file)).ok()?.xid_ending_at(place.offset)
    }
}
