//! All the log that a server has written, copied from its ring when it can no longer change, and the
//! comparison of an archive with that.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::files::{is_zero, list_files};
use crate::log_file::blocks::{self, BLOCK, Blocks, PAYLOAD};
use crate::log_file::{HEADER_SIZE, LogFile, NAME, end_of_records};

/// The server writes whole blocks, so it overwrites up to this much beyond the end of the log.
const LARGEST_BLOCK: u64 = 4096;
/// A mini-transaction ends with its sequence bit, in a byte, and a checksum.
const TRAILER_SIZE: usize = 5;

#[derive(Default)]
pub(super) struct WrittenLog {
    start: u64,
    /// One for each LSN. With blocks, all but their payloads is zero.
    bytes: Vec<u8>,
    has_blocks: bool,
}

impl WrittenLog {
    pub(super) fn end(&self) -> u64 {
        self.start + self.bytes.len() as u64
    }
}

pub(super) struct Ring {
    datadir: PathBuf,
    /// Stays readable when the server puts another file in its place.
    file: File,
    log: WrittenLog,
}

impl Ring {
    /// Begins at `start`, where a mini-transaction must begin.
    pub(super) fn open(datadir: &Path, start: u64) -> Result<Self> {
        let log = WrittenLog {
            start,
            bytes: Vec::new(),
            has_blocks: blocks::has_blocks(LogFile::read(datadir)?.header()),
        };
        Ok(Self { datadir: datadir.to_owned(), file: File::open(datadir.join(NAME))?, log })
    }

    /// Copies up to `end`, which the server must have written.
    pub(super) fn follow(&mut self, end: u64) -> Result<()> {
        if self.log.has_blocks {
            return self.follow_blocks(end);
        }
        let mut first_lsn = [0; 8];
        self.file.read_exact_at(&mut first_lsn, 8)?;
        let capacity = self.file.metadata()?.len() - HEADER_SIZE;
        ensure!(end + LARGEST_BLOCK < self.log.end() + capacity, "the ring has wrapped since the last look");
        while self.log.end() < end {
            let offset = (self.log.end() - u64::from_be_bytes(first_lsn)) % capacity;
            let mut part = vec![0; (end - self.log.end()).min(capacity - offset) as usize];
            self.file.read_exact_at(&mut part, HEADER_SIZE + offset)?;
            self.log.bytes.extend(part);
        }
        Ok(())
    }

    fn follow_blocks(&mut self, end: u64) -> Result<()> {
        let mut ring = vec![0; self.file.metadata()?.len() as usize];
        self.file.read_exact_at(&mut ring, 0)?;
        while self.log.end() < end {
            let first = self.log.end() - self.log.end() % BLOCK;
            let block = only_payload(&ring[Blocks(&ring).offset(first)..][..BLOCK as usize], first);
            self.log
                .bytes
                .extend(&block[(self.log.end() - first) as usize..(end - first).min(BLOCK) as usize]);
        }
        Ok(())
    }

    /// Moves on to the file that a running server has resized its log into. Both files were written for a while,
    /// and the new one is complete from its first checkpoint on.
    pub(super) fn follow_resize(&mut self) -> Result<()> {
        let checkpoints = LogFile::read(&self.datadir)?.checkpoints();
        self.move_on(checkpoints.first().context("the new log has no checkpoint")?.lsn)
    }

    /// Moves on to the file that a server has made at its start, if it has.
    pub(super) fn follow_restart(&mut self) -> Result<()> {
        self.move_on(LogFile::read(&self.datadir)?.first_lsn())
    }

    fn move_on(&mut self, lsn: u64) -> Result<()> {
        let file = File::open(self.datadir.join(NAME))?;
        if file.metadata()?.ino() != self.file.metadata()?.ino() {
            self.follow(lsn)?;
            self.file = file;
        }
        Ok(())
    }

    /// Takes the rest from a server that has ended.
    pub(super) fn finish(mut self) -> Result<WrittenLog> {
        let log = LogFile::read(&self.datadir)?;
        self.follow(log.scan()?.boundaries.pop().unwrap_or(log.checkpoint_lsn()?))?;
        Ok(self.log)
    }
}

/// Fails unless the archive holds `log` and nothing after it. Returns how many bytes that is.
pub(super) fn compare(log: &WrittenLog, archive: &Path) -> Result<u64> {
    let archived = read_archive(archive)?;
    ensure!(archived.start <= log.start, "it begins at LSN {}, after {}", archived.start, log.start);
    ensure!(archived.end() >= log.end(), "it ends at LSN {}, before {}", archived.end(), log.end());
    let (ours, surplus) = archived.bytes[(log.start - archived.start) as usize..].split_at(log.bytes.len());
    let mut start = 0;
    if log.has_blocks {
        let differing = ours.iter().zip(&log.bytes).position(|(ours, theirs)| ours != theirs);
        ensure!(
            differing.is_none(),
            "it differs from the server's log {differing:?} bytes after LSN {}",
            log.start
        );
        start = log.bytes.len();
    }
    while start < log.bytes.len() {
        let lsn = log.start + start as u64;
        let bit = end_of_records(&log.bytes, start)
            .filter(|bit| bit + TRAILER_SIZE <= log.bytes.len())
            .with_context(|| format!("the copy of the ring makes no sense at LSN {lsn}"))?;
        let end = bit + TRAILER_SIZE;
        if ours[start..bit] != log.bytes[start..bit]
            || ours[bit] > 1
            || ours[bit + 1..end] != log.bytes[bit + 1..end]
        {
            bail!("it differs from the server's log in the mini-transaction at LSN {lsn}");
        }
        start = end;
    }
    ensure!(is_zero(surplus), "it goes on after LSN {}, where the server's log ends", log.end());
    Ok(log.bytes.len() as u64)
}

/// The block that starts at `lsn`, with zeros for all that is not log.
fn only_payload(block: &[u8], lsn: u64) -> Vec<u8> {
    let mut bytes = [&[0; PAYLOAD.start as usize], blocks::payload(block, lsn).unwrap_or_default()].concat();
    bytes.resize(BLOCK as usize, 0);
    bytes
}

fn read_archive(folder: &Path) -> Result<WrittenLog> {
    let mut log = WrittenLog::default();
    for name in list_files(folder)? {
        let Some((digits, ending @ ("log" | "blocks"))) =
            name.to_str().and_then(|name| name.strip_prefix("ib_")?.split_once('.'))
        else {
            continue;
        };
        let mut first_lsn = u64::from_str_radix(digits, 16)?;
        let file = fs::read(folder.join(&name))?;
        let mut bytes = file.get(HEADER_SIZE as usize..).unwrap_or_default().to_vec();
        if ending == "blocks" {
            first_lsn -= first_lsn % BLOCK;
            let stored = file[4096..].chunks(BLOCK as usize).zip((first_lsn..).step_by(BLOCK as usize));
            bytes = stored.flat_map(|(block, lsn)| only_payload(block, lsn)).collect();
        }
        if log.bytes.is_empty() {
            log.start = first_lsn;
        }
        ensure!(first_lsn == log.end(), "{} does not follow LSN {}", name.display(), log.end());
        log.bytes.extend(bytes);
    }
    Ok(log)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_sequence_bits_may_differ() -> Result<()> {
        let log = WrittenLog { start: 0x4000, bytes: vec![0x32, 0, 1, 0, 9, 9, 9, 9], has_blocks: false };
        let folder = tempfile::tempdir()?;
        let is_equal = |bytes: &[u8]| -> Result<bool> {
            let file = [&[0; HEADER_SIZE as usize], bytes].concat();
            fs::write(folder.path().join("ib_0000000000004000.log"), file)?;
            Ok(compare(&log, folder.path()).is_ok())
        };
        assert!(is_equal(&[0x32, 0, 1, 1, 9, 9, 9, 9, 0, 0])?);
        assert!(!is_equal(&[0x32, 1, 1, 1, 9, 9, 9, 9, 0, 0])?);
        assert!(!is_equal(&[0x32, 0, 1, 1, 9, 9, 9, 8, 0, 0])?);
        assert!(!is_equal(&[0x32, 0, 1, 1, 9, 9, 9, 9, 0, 7])?);
        assert!(!is_equal(&[0x32, 0, 1, 1, 9, 9, 9])?);
        Ok(())
    }
}
