//! The binary log, as the coordinator of two-phase commit: it decides whether a transaction that the
//! server prepared on its own behalf has committed.

mod events;
mod files;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use recover_format::page::BinlogPosition;
use recover_storage::FileError;

use events::{Event, EventReader};
pub use files::Binlog;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    File(#[from] FileError),
    #[error("the binary log {} is missing", .0.display())]
    Missing(PathBuf),
    #[error("the binary log {} is damaged at offset {offset}", path.display())]
    Damaged { path: PathBuf, offset: u64 },
    #[error("the binary log {} is encrypted", .0.display())]
    Encrypted(PathBuf),
    #[error("{} holds several binary logs: {}", folder.display(), names.join(", "))]
    Ambiguous { folder: PathBuf, names: Vec<String> },
}

impl Binlog {
    /// Whether the server was killed while it wrote the last file.
    pub fn is_in_use(&self) -> bool {
        EventReader::open(&self.path(self.last)).is_ok_and(|reader| reader.is_in_use)
    }

    /// Where each of the transactions numbered `wanted` ends, for those that have committed.
    ///
    /// The server reads from the file that the last binlog checkpoint names. If the binary log was copied
    /// later than the data, that checkpoint is too new; so this also reads from `engine`, the end of the
    /// last transaction that InnoDB has committed.
    pub fn find_commits(
        &self,
        wanted: &BTreeSet<u64>,
        engine: Option<&BinlogPosition>,
    ) -> Result<BTreeMap<u64, BinlogPosition>, Error> {
        let engine_file =
            engine.and_then(|position| Some((self.number_of(&position.file)?, position.offset)));
        if let Some((number, _)) = engine_file.filter(|(number, _)| *number > self.last) {
            return Err(Error::Missing(self.path(number)));
        }
        let (mut first, mut is_rotated) = (self.last, false);
        self.read(self.last, |event, _| {
            is_rotated = matches!(event, Event::Rotate);
            if let Event::Checkpoint(name) = event {
                first = self.number_of(name).map_or(first, |number| number.min(self.last));
            }
        })?;
        if is_rotated && !self.is_in_use() {
            return Err(Error::Missing(self.path(self.last.saturating_add(1))));
        }
        let earlier = engine_file.filter(|(number, _)| *number < first && self.path(*number).exists());
        let start = earlier.unwrap_or((first, 0));
        let mut commits = BTreeMap::new();
        for number in start.0..=self.last {
            self.read(number, |event, end| match event {
                Event::Xid(xid) if (number, end) > start && wanted.contains(&xid) => {
                    commits.insert(xid, BinlogPosition { file: self.name_like(number, engine), offset: end });
                }
                _ => {}
            })?;
        }
        Ok(commits)
    }

    /// Whether any transaction ends after `engine`.
    pub fn runs_past(&self, engine: Option<&BinlogPosition>) -> bool {
        let start = engine
            .and_then(|position| Some((self.number_of(&position.file)?, position.offset)))
            .unwrap_or((self.first, 0));
        let mut is_past = false;
        for number in (start.0.max(self.first)..=self.last).rev() {
            let read = self
                .read(number, |event, end| is_past |= matches!(event, Event::Group) && (number, end) > start);
            if is_past || read.is_err() {
                return true;
            }
        }
        false
    }

    /// Hands each event of a file to `visit`, with the offset of its end.
    fn read(&self, number: u32, mut visit: impl FnMut(Event<'_>, u64)) -> Result<(), Error> {
        let mut reader = EventReader::open(&self.path(number))?;
        while let Some((event, end)) = reader.next(number == self.last)? {
            visit(event, end);
        }
        Ok(())
    }
}

/// Whether `datadir` has a `tc.log` that a server could recover from. Without a binary log, that file
/// coordinates the commits of several engines.
pub fn has_usable_coordinator_log(datadir: &Path) -> bool {
    use std::io::Read;
    const MAGIC: [u8; 4] = [0xFE, 0x23, 0x05, 0x74];
    const SMALLEST: u64 = 3 * 4096;
    let mut start = [0; 4];
    let length = std::fs::File::open(datadir.join("tc.log")).and_then(|mut file| {
        file.read_exact(&mut start)?;
        Ok(file.metadata()?.len())
    });
    length.is_ok_and(|length| start == MAGIC && length >= SMALLEST && length.is_multiple_of(4096))
}
