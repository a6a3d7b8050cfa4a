//! Just enough of an unencrypted `ib_logfile0` to find its mini-transactions and to cut it.

pub mod blocks;

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use blocks::{BLOCK, Blocks};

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
    /// The end of its mini-transaction.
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

    /// Whether it is the log of MariaDB 10.5.
    pub fn has_blocks(&self) -> bool {
        self.blocks().is_some()
    }

    fn blocks(&self) -> Option<Blocks<'_>> {
        blocks::has_blocks(&self.bytes).then_some(Blocks(&self.bytes))
    }

    /// Everything before the mini-transactions.
    pub fn header(&self) -> &[u8] {
        &self.bytes[..if self.blocks().is_some() { blocks::HEADER_SIZE } else { HEADER_SIZE } as usize]
    }

    /// The LSN at the start of the first lap.
    pub fn first_lsn(&self) -> u64 {
        self.number(8, 8)
    }

    /// How many bytes of log make one lap.
    pub fn capacity(&self) -> u64 {
        (self.bytes.len() - self.header().len()) as u64
    }

    /// How often the ring had wrapped when `lsn` was written.
    pub fn lap(&self, lsn: u64) -> u64 {
        (lsn - self.first_lsn()) / self.capacity()
    }

    /// The valid checkpoints, oldest first.
    pub fn checkpoints(&self) -> Vec<Checkpoint> {
        if let Some(blocks) = self.blocks() {
            let describe = |at| Checkpoint { offset: at as u64, lsn: blocks.checkpoint_lsn(at) };
            return blocks.checkpoints().into_iter().map(describe).collect();
        }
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
        let mut scan = Scan::default();
        for (end, records) in self.mini_transactions()? {
            let files = file_records(&records, end);
            scan.boundaries.push(end);
            scan.deleted_spaces.extend(files.iter().filter(|it| it.kind == FILE_DELETE).map(|it| it.space));
            scan.file_records.extend(files);
        }
        Ok(scan)
    }

    /// The end and the records of each of those.
    pub(crate) fn mini_transactions(&self) -> Result<Vec<(u64, Vec<u8>)>> {
        let (mut found, mut lsn) = (Vec::new(), self.checkpoint_lsn()?);
        if let Some(blocks) = self.blocks() {
            let (bytes, lsns) = blocks.stream(lsn);
            let mut start = 0;
            while let Some(end_byte) = end_of_records(&bytes, start)
                && let Some(end) = lsns.get(end_byte + 1)
            {
                found.push((*end, bytes[start..end_byte].to_vec()));
                start = end_byte + 1;
            }
            return Ok(found);
        }
        while let Some(end) = self.end_of_mini_transaction(lsn) {
            found.push((end, self.file_ranges(lsn..end - 5).map(|part| &self.bytes[part]).concat()));
            lsn = end;
        }
        Ok(found)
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
            lsn = self
                .end_of_mini_transaction(lsn)
                .with_context(|| format!("the ring has no log at LSN {lsn}"))?;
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
        let mut zeroed = lsn..end.max(lsn);
        if let Some(blocks) = self.blocks() {
            let first = lsn - lsn % BLOCK;
            file.write_all_at(&blocks.ending_at(lsn), self.offset(first) as u64)?;
            zeroed = first + BLOCK..(zeroed.end + 1).next_multiple_of(BLOCK);
        }
        for part in self.file_ranges(zeroed) {
            file.write_all_at(&vec![0; part.len()], part.start as u64)?;
        }
        Ok(())
    }

    /// The end of the mini-transaction at `start`, if it is whole.
    fn end_of_mini_transaction(&self, start: u64) -> Option<u64> {
        let mut lsn = start;
        while self.byte(lsn) > 1 && lsn - start < self.capacity().min(2 << 20) {
            lsn += record_size(&[0, 1, 2, 3].map(|index| self.byte(lsn + index)))? as u64;
        }
        let sequence_bit = u8::from(self.lap(lsn).is_multiple_of(2));
        if lsn == start || lsn - start >= self.capacity() || self.byte(lsn) != sequence_bit {
            return None;
        }
        let parts = self.file_ranges(start..lsn);
        let computed = parts.into_iter().fold(0, |sum, part| crc32c::crc32c_append(sum, &self.bytes[part]));
        let stored = u32::from_be_bytes([1, 2, 3, 4].map(|index| self.byte(lsn + index)));
        (computed == stored).then_some(lsn + 5)
    }

    /// Where a stretch of the log lies: up to the end of the file, and what wraps around.
    fn file_ranges(&self, lsns: Range<u64>) -> [Range<usize>; 2] {
        let (start, length, ring) =
            (self.offset(lsns.start), (lsns.end - lsns.start) as usize, self.header().len());
        let before_wrap = length.min(self.bytes.len() - start);
        [start..start + before_wrap, ring..ring + length - before_wrap]
    }

    /// Where in the file `lsn` is.
    pub fn offset(&self, lsn: u64) -> usize {
        match self.blocks() {
            Some(blocks) => blocks.offset(lsn),
            None => (HEADER_SIZE + (lsn - self.first_lsn()) % self.capacity()) as usize,
        }
    }

    /// The byte in the place of `lsn`.
    pub fn byte(&self, lsn: u64) -> u8 {
        self.bytes[self.offset(lsn)]
    }

    fn number(&self, offset: usize, length: usize) -> u64 {
        self.bytes[offset..offset + length].iter().fold(0, |value, &byte| value << 8 | u64::from(byte))
    }
}

/// Takes a number in a code of 1 to 5 bytes off the front.
pub(crate) fn varint(bytes: &mut &[u8]) -> Option<usize> {
    let first = *bytes.split_off_first()?;
    let extra = first.leading_ones() as usize;
    let bias = [0, 128, 16_512, 2_113_664, 270_549_120].get(extra)?;
    let rest = bytes.split_off(..extra)?;
    Some(
        bias + rest
            .iter()
            .fold(usize::from(first & 0x7f >> extra), |value, byte| value << 8 | usize::from(*byte)),
    )
}

/// A record's length is in the low half of its first byte or, if that is 0, in up to three more bytes.
fn record_size(bytes: &[u8]) -> Option<usize> {
    let (first, mut rest) = bytes.split_first()?;
    Some(1 + if first & 15 == 0 { varint(&mut rest)? + 15 } else { usize::from(first & 15) })
}

/// Where the end byte of the mini-transaction at `offset` is.
pub(crate) fn end_of_records(bytes: &[u8], mut offset: usize) -> Option<usize> {
    while *bytes.get(offset)? > 1 {
        offset += record_size(&bytes[offset..])?;
    }
    Some(offset)
}

/// They come before any record on a page.
fn file_records(mut records: &[u8], lsn: u64) -> Vec<FileRecord> {
    let mut next = || {
        let record = records.split_off(..record_size(records)?)?;
        let (first, mut body) = record.split_first().filter(|(first, _)| **first >= 0x80)?;
        if first & 15 == 0 {
            varint(&mut body)?;
        }
        let (space, _page) = (varint(&mut body)? as u32, varint(&mut body)?);
        Some(FileRecord { lsn, kind: first & 0xf0, space, payload: body.to_vec() })
    };
    std::iter::from_fn(&mut next).collect()
}
