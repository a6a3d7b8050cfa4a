//! Just enough of an unencrypted `ib_logfile0` to find its mini-transactions and to cut it.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

/// The name of a server's log.
pub const NAME: &str = "ib_logfile0";
/// The header and both checkpoint blocks; the ring follows.
pub const HEADER_SIZE: u64 = 12288;
const CHECKPOINT_OFFSETS: [usize; 2] = [4096, 8192];
pub(crate) const FILE_DELETE: u8 = 0x90;

/// A ring, read and changed without any code of the product.
pub struct LogFile {
    path: PathBuf,
    bytes: Vec<u8>,
}

/// One valid checkpoint block.
#[derive(Clone, Copy, Debug)]
pub struct Checkpoint {
    /// Where the block is in the file.
    pub offset: u64,
    /// Where redo starts from it.
    pub lsn: u64,
}

/// What follows the latest checkpoint.
#[derive(Debug, Default)]
pub struct Scan {
    /// The end LSN of each mini-transaction.
    pub boundaries: Vec<u64>,
    /// The tablespaces that a `FILE_DELETE` names.
    pub deleted_spaces: BTreeSet<u32>,
    pub(crate) file_records: Vec<FileRecord>,
}

#[derive(Debug)]
pub(crate) struct FileRecord {
    pub lsn: u64,
    /// The high half of the first byte.
    pub kind: u8,
    pub space: u32,
    pub payload: Vec<u8>,
}

impl LogFile {
    /// Reads the whole log of `datadir`.
    pub fn read(datadir: &Path) -> Result<Self> {
        let elsewhere = crate::files::outside(datadir).join(NAME);
        let path = if elsewhere.exists() { elsewhere } else { datadir.join(NAME) };
        let bytes = fs::read(&path).with_context(|| format!("reading {}", path.display()))?;
        Ok(Self { path, bytes })
    }

    /// Where it was read from.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Everything before the mini-transactions.
    pub fn header(&self) -> &[u8] {
        &self.bytes[..HEADER_SIZE as usize]
    }

    /// The LSN at the start of the first lap.
    pub fn first_lsn(&self) -> u64 {
        self.number(8, 8)
    }

    /// How many bytes of log make one lap.
    pub fn capacity(&self) -> u64 {
        self.bytes.len() as u64 - HEADER_SIZE
    }

    /// How often the ring had wrapped when `lsn` was written.
    pub fn lap(&self, lsn: u64) -> u64 {
        (lsn - self.first_lsn()) / self.capacity()
    }

    /// The valid checkpoints, oldest first.
    pub fn checkpoints(&self) -> Vec<Checkpoint> {
        let mut valid: Vec<_> = CHECKPOINT_OFFSETS
            .into_iter()
            .filter(|&at| u64::from(crc32c::crc32c(&self.bytes[at..at + 60])) == self.number(at + 60, 4))
            .map(|at| Checkpoint { offset: at as u64, lsn: self.number(at, 8) })
            .collect();
        valid.sort_by_key(|checkpoint| checkpoint.lsn);
        valid
    }

    /// That of the later checkpoint.
    pub fn checkpoint_lsn(&self) -> Result<u64> {
        Ok(self.checkpoints().last().context("the log has no valid checkpoint")?.lsn)
    }

    /// Follows the mini-transactions from that checkpoint to the end.
    pub fn scan(&self) -> Result<Scan> {
        let (mut scan, mut lsn) = (Scan::default(), self.checkpoint_lsn()?);
        while let Some((end, files)) = self.mini_transaction(lsn) {
            scan.boundaries.push(end);
            scan.deleted_spaces.extend(files.iter().filter(|it| it.kind == FILE_DELETE).map(|it| it.space));
            scan.file_records.extend(files);
            lsn = end;
        }
        Ok(scan)
    }

    /// Where in the file each mini-transaction of [`Self::scan`] is, on the first lap of a plain log.
    pub(crate) fn frames(&self) -> Result<Vec<std::ops::Range<u64>>> {
        let offset = |lsn: u64| lsn - self.first_lsn() + self.header().len() as u64;
        let ends = [vec![self.checkpoint_lsn()?], self.scan()?.boundaries].concat();
        Ok(ends.windows(2).map(|pair| offset(pair[0])..offset(pair[1])).collect())
    }

    /// Lets `edit` change the records of each of those, and repairs the checksums.
    pub fn edit_frames(mut self, edit: impl Fn(&mut [u8])) -> Result<()> {
        for frame in self.frames()? {
            let (records, trailer) = self.bytes[frame.start as usize..frame.end as usize]
                .split_at_mut((frame.end - frame.start) as usize - 5);
            edit(records);
            trailer[1..].copy_from_slice(&crc32c::crc32c(records).to_be_bytes());
        }
        Ok(std::fs::write(&self.path, &self.bytes)?)
    }

    /// The log between two boundaries as an archive has it, with every end byte 1, and all its boundaries.
    pub fn archived_form(&self, lsns: Range<u64>) -> Result<(Vec<u8>, Vec<u64>)> {
        let mut bytes = self.file_ranges(lsns.clone()).map(|part| &self.bytes[part]).concat();
        let (mut lsn, mut boundaries) = (lsns.start, vec![lsns.start]);
        while lsn < lsns.end {
            lsn = self.mini_transaction(lsn).with_context(|| format!("the ring has no log at LSN {lsn}"))?.0;
            *bytes.get_mut((lsn - 5 - lsns.start) as usize).context("the end is no boundary")? = 1;
            boundaries.push(lsn);
        }
        Ok((bytes, boundaries))
    }

    /// Overwrites part of the file, such as its header.
    pub fn patch(self, offset: u64, bytes: &[u8]) -> Result<()> {
        Ok(File::options().write(true).open(self.path)?.write_all_at(bytes, offset)?)
    }

    /// Zeroes the file from `lsn` to the end of the log, as if the server had died while writing there.
    pub fn cut(self, lsn: u64) -> Result<()> {
        let end = self.scan()?.boundaries.last().copied().context("the log is empty")?;
        let file = File::options().write(true).open(&self.path)?;
        for part in self.file_ranges(lsn..end.max(lsn)) {
            file.write_all_at(&vec![0; part.len()], part.start as u64)?;
        }
        Ok(())
    }

    /// The end of the mini-transaction at `start` and its file records, if it is whole.
    fn mini_transaction(&self, start: u64) -> Option<(u64, Vec<FileRecord>)> {
        let (mut lsn, mut files, mut seen_page_record) = (start, Vec::new(), false);
        while self.byte(lsn) > 1 && lsn - start < self.capacity().min(2 << 20) {
            let first = self.byte(lsn);
            let (length, body) = match first & 15 {
                0 => self.varint(lsn + 1).map(|(value, next)| (value + 15, next))?,
                length => (length.into(), lsn + 1),
            };
            seen_page_record |= first < 0x80;
            if !seen_page_record && length < 1 << 14 {
                let (space, page_number) = self.varint(body)?;
                let payload = (page_number + 1..lsn + 1 + length).map(|at| self.byte(at)).collect();
                files.push(FileRecord { lsn, kind: first & 0xf0, space: space as u32, payload });
            }
            lsn += 1 + length;
        }
        let sequence_bit = u8::from(self.lap(lsn).is_multiple_of(2));
        if lsn == start || lsn - start >= self.capacity() || self.byte(lsn) != sequence_bit {
            return None;
        }
        let parts = self.file_ranges(start..lsn);
        let computed = parts.into_iter().fold(0, |sum, part| crc32c::crc32c_append(sum, &self.bytes[part]));
        let stored = u32::from_be_bytes([1, 2, 3, 4].map(|index| self.byte(lsn + index)));
        (computed == stored).then_some((lsn + 5, files))
    }

    /// A value and the LSN after it.
    fn varint(&self, lsn: u64) -> Option<(u64, u64)> {
        let first = self.byte(lsn);
        let extra = first.leading_ones();
        let bias = [0, 128, 16_512, 2_113_664, 270_549_120].get(extra as usize)?;
        let high = u64::from(first & (0x7f >> extra));
        let value =
            (1..=extra.into()).fold(high, |value, index| value << 8 | u64::from(self.byte(lsn + index)));
        Some((value + bias, lsn + 1 + u64::from(extra)))
    }

    /// Where a stretch of the log lies: up to the end of the file, and what wraps around.
    fn file_ranges(&self, lsns: Range<u64>) -> [Range<usize>; 2] {
        let (start, length, ring) =
            (self.offset(lsns.start), (lsns.end - lsns.start) as usize, HEADER_SIZE as usize);
        let before_wrap = length.min(self.bytes.len() - start);
        [start..start + before_wrap, ring..ring + length - before_wrap]
    }

    /// Where in the file `lsn` is.
    pub fn offset(&self, lsn: u64) -> usize {
        (HEADER_SIZE + (lsn - self.first_lsn()) % self.capacity()) as usize
    }

    /// The byte in the place of `lsn`.
    pub fn byte(&self, lsn: u64) -> u8 {
        self.bytes[self.offset(lsn)]
    }

    fn number(&self, offset: usize, length: usize) -> u64 {
        self.bytes[offset..offset + length].iter().fold(0, |value, &byte| value << 8 | u64::from(byte))
    }
}
