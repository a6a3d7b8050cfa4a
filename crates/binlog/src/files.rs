//! Finding the files of a binary log: `NAME.000001` and so on, listed in `NAME.index`.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::{Path, PathBuf};

use recover_format::page::BinlogPosition;
use recover_storage::Context;

use crate::Error;
use crate::events::EventReader;

/// Enough for the last line of an index file.
const INDEX_TAIL: u64 = 4096;

#[derive(Debug)]
pub struct Binlog {
    folder: PathBuf,
    base: String,
    pub(crate) first: u32,
    pub(crate) last: u32,
}

/// The base name and the number of a binary log's file, given by any path.
fn split(path: &str) -> Option<(&str, u32)> {
    let (base, digits) = path.rsplit('/').next()?.rsplit_once('.')?;
    (digits.len() >= 6 && digits.bytes().all(|byte| byte.is_ascii_digit()))
        .then_some((base, digits.parse().ok()?))
}

impl Binlog {
    /// The binary log in `folder`, if there is one. Of several, it is the one that `engine` names.
    pub fn find(folder: &Path, engine: Option<&BinlogPosition>) -> Result<Option<Self>, Error> {
        let mut series = BTreeMap::<String, (u32, u32)>::new();
        for entry in std::fs::read_dir(folder).context("list", folder)? {
            let name = entry.context("list", folder)?.file_name();
            if let Some((base, number)) = name.to_str().and_then(split) {
                let (first, last) = series.entry(base.to_owned()).or_insert((number, number));
                (*first, *last) = (number.min(*first), number.max(*last));
            }
        }
        let mut logs: Vec<_> = series
            .into_iter()
            .map(|(base, (first, last))| Self { folder: folder.to_owned(), base, first, last })
            .collect();
        logs.retain(|log| EventReader::open(&log.path(log.first)).is_ok_and(|reader| !reader.is_relay_log));
        let is_named = |log: &Self| engine.is_some_and(|position| log.number_of(&position.file).is_some());
        for is_preferred in [&Self::is_in_use as &dyn Fn(&Self) -> bool, &is_named] {
            if logs.len() > 1 && logs.iter().any(is_preferred) {
                logs.retain(is_preferred);
            }
        }
        if logs.len() > 1 {
            return Err(Error::Ambiguous {
                folder: folder.to_owned(),
                names: logs.into_iter().map(|log| log.base).collect(),
            });
        }
        // The index knows of a file that was not copied, and not of one whose creation was cut short.
        Ok(logs.pop().map(|log| Self { last: log.last_in_index().unwrap_or(log.last), ..log }))
    }

    fn last_in_index(&self) -> Option<u32> {
        use std::io::{Seek, SeekFrom};
        let mut file = std::fs::File::open(self.folder.join(format!("{}.index", self.base))).ok()?;
        file.seek(SeekFrom::Start(file.metadata().ok()?.len().saturating_sub(INDEX_TAIL))).ok()?;
        let mut tail = Vec::new();
        file.take(INDEX_TAIL).read_to_end(&mut tail).ok()?;
        self.number_of(String::from_utf8_lossy(&tail).trim_end().lines().next_back()?)
    }

    pub(crate) fn number_of(&self, path: &str) -> Option<u32> {
        split(path).filter(|(base, _)| *base == self.base).map(|(_, number)| number)
    }

    fn name(&self, number: u32) -> String {
        format!("{}.{number:06}", self.base)
    }

    pub(crate) fn path(&self, number: u32) -> PathBuf {
        self.folder.join(self.name(number))
    }

    /// A file's name as InnoDB stores it. Positions are compared by name, so the folder must stay.
    pub(crate) fn name_like(&self, number: u32, engine: Option<&BinlogPosition>) -> String {
        let folder =
            engine.map_or("./", |position| position.file.trim_end_matches(|character| character != '/'));
        format!("{folder}{}", self.name(number))
    }

    pub fn last_file(&self) -> PathBuf {
        self.path(self.last)
    }
}
