//! All the log that a server has written, copied from its ring when it can no longer change, and the
//! comparison of an archive with that.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::files::{is_zero, list_files};
use crate::log_file::{HEADER_SIZE, LogFile, NAME};

/// The server writes whole blocks, so it overwrites up to this much beyond the end of the log.
const LARGEST_BLOCK: u64 = 4096;
/// A mini-transaction ends with its sequence bit, in a byte, and a checksum.
const TRAILER_SIZE: usize = 5;

#[derive(Default)]
pub(super) struct WrittenLog {
    start: u64,
    bytes: Vec<u8>,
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
        let log = WrittenLog { start, bytes: Vec::new() };
        Ok(Self { datadir: datadir.to_owned(), file: File::open(datadir.join(NAME))?, log })
    }

    /// Copies up to `end`, which the server must have written.
    pub(super) fn follow(&mut self, end: u64) -> Result<()> {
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
        let scan = LogFile::read(&self.datadir)?.scan()?;
        self.follow(*scan.boundaries.last().context("the log is empty")?)?;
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

fn read_archive(folder: &Path) -> Result<WrittenLog> {
    let mut log = WrittenLog::default();
    for name in list_files(folder)? {
        let Some(digits) = name.to_str().and_then(|name| name.strip_prefix("ib_")?.strip_suffix(".log"))
        else {
            continue;
        };
        let first_lsn = u64::from_str_radix(digits, 16)?;
        if log.bytes.is_empty() {
            log.start = first_lsn;
        }
        ensure!(first_lsn == log.end(), "{} does not follow LSN {}", name.display(), log.end());
        log.bytes.extend(fs::read(folder.join(&name))?.get(HEADER_SIZE as usize..).unwrap_or_default());
    }
    Ok(log)
}

/// Where the sequence bit of the mini-transaction at `offset` is.
fn end_of_records(bytes: &[u8], mut offset: usize) -> Option<usize> {
    while *bytes.get(offset)? > 1 {
        // A record's length is in the low half of its first byte or, if that is 0, in up to three more bytes.
        let mut length = usize::from(bytes[offset] & 15);
        if length == 0 {
            let first = *bytes.get(offset + 1)?;
            let extra = first.leading_ones() as usize;
            let bias = [0, 128, 16_512].get(extra)?;
            length = usize::from(first & (0x7f >> extra));
            for byte in bytes.get(offset + 2..offset + 2 + extra)? {
                length = length << 8 | usize::from(*byte);
            }
            length += bias + 15;
        }
        offset += 1 + length;
    }
    Some(offset)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_sequence_bits_may_differ() -> Result<()> {
        let log = WrittenLog { start: 0x4000, bytes: vec![0x32, 0, 1, 0, 9, 9, 9, 9] };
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
