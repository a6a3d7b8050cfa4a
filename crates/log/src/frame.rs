//! Cutting log bytes into mini-transactions, and those into file records and runs of page records.

use recover_format::checksum::{crc, crc_append};
use recover_format::{Lsn, Malformed, PageId, PageNumber, Reader, SpaceId, ensure, prefetch, read};

use crate::Window;
use crate::encryption::{LogCipher, Scratch};
use crate::record::{FileRecord, RunKind, SAME_PAGE, split_record};

/// The server writes up to 2 MiB of records at once when it shrinks the system tablespace.
const MAXIMUM_RECORDS: usize = 2 << 20;
/// No mini-transaction is longer.
pub(crate) const MAXIMUM_SIZE: u64 = MAXIMUM_RECORDS as u64 + 16;

const READ_AHEAD: usize = 2048;

/// How the mini-transactions of one window end.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Framing {
    /// The sequence bit at the start of the window. An archive takes either.
    pub end_byte: Option<u8>,
    /// The offset in the window at which the sequence bit flips.
    pub wrap: usize,
    /// The size of the nonce between the end byte and the CRC.
    pub nonce: usize,
}

impl Framing {
    /// Finds the end byte of a mini-transaction that starts at `start`, without judging it.
    #[inline(always)]
    pub(crate) fn find_end_byte(bytes: &[u8], start: usize) -> Option<usize> {
        let mut rest = bytes.get(start..)?;
        rest = &rest[..rest.len().min(MAXIMUM_RECORDS + 1)];
        let total = rest.len();
        while *rest.first()? > 1 {
            rest = split_record(rest).ok()?.2;
        }
        (rest.len() < total).then_some(start + total - rest.len())
    }

    /// Whether the end byte at `end` has the sequence bit of this lap.
    #[inline(always)]
    pub(crate) fn is_of_this_lap(self, bytes: &[u8], end: usize) -> bool {
        self.end_byte.is_none_or(|bit| bytes[end] == bit ^ u8::from(end >= self.wrap))
    }

    /// Whether the bytes from `start` to the end byte at `end` have the right checksum.
    #[inline(always)]
    pub(crate) fn is_intact(self, bytes: &[u8], start: usize, end: usize) -> bool {
        let Ok(stored) = read::<u32>(bytes, end + 1 + self.nonce) else { return false };
        let sum = crc(&bytes[start..end]);
        stored == if self.nonce == 0 { sum } else { crc_append(sum, &bytes[end + 1..][..self.nonce]) }
    }

    /// The end byte, the nonce and the CRC.
    #[inline]
    pub(crate) fn trailer(self) -> usize {
        5 + self.nonce
    }
}

/// Changes that are applied together or not at all.
#[derive(Clone, Copy, Debug)]
pub struct MiniTransaction<'a> {
    pub start: Lsn,
    pub end: Lsn,
    records: &'a [u8],
    /// The end byte, the nonce and the CRC.
    trailer: &'a [u8],
}

/// The valid mini-transactions at the start of a window.
pub struct MiniTransactions<'a> {
    bytes: &'a [u8],
    start: Lsn,
    framing: Framing,
    offset: usize,
    verify: bool,
}

/// Reads mini-transactions from the start of `window` up to the first invalid or incomplete one.
pub fn parse_mmap(window: &Window) -> MiniTransactions<'_> {
    MiniTransactions {
        bytes: window.bytes(),
        start: window.start,
        framing: window.framing,
        offset: 0,
        verify: true,
    }
}

impl MiniTransactions<'_> {
    /// Skips the checksums, for a stretch that a scan has verified.
    pub fn verified_before(self) -> Self {
        Self { verify: false, ..self }
    }

    pub(crate) fn starting_at(self, offset: usize) -> Self {
        Self { offset, ..self }
    }

    /// The end of the last mini-transaction read.
    #[inline]
    pub fn lsn(&self) -> Lsn {
        self.start + self.offset as u64
    }
}

impl<'a> Iterator for MiniTransactions<'a> {
    type Item = MiniTransaction<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        let Self { bytes, framing, offset, .. } = *self;
        // Each length leads to the next, and the processor's own look-ahead stops at every 4 KiB.
        (0..3).for_each(|line| prefetch(bytes, offset + READ_AHEAD + 64 * line));
        let end = Framing::find_end_byte(bytes, offset)?;
        if self.verify && !(framing.is_of_this_lap(bytes, end) && framing.is_intact(bytes, offset, end)) {
            return None;
        }
        let (start, records) = (self.lsn(), &self.bytes[self.offset..end]);
        self.offset = end + self.framing.trailer();
        Some(MiniTransaction { start, end: self.lsn(), records, trailer: self.bytes.get(end..self.offset)? })
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Item<'a> {
    File(SpaceId, FileRecord<'a>),
    /// Consecutive records for one page. [`crate::Changes`] reads them from `records`.
    Run {
        page: PageId,
        kind: RunKind,
        lsn: Lsn,
        records: &'a [u8],
    },
}

impl<'a> MiniTransaction<'a> {
    pub(crate) fn records(&self) -> &'a [u8] {
        self.records
    }

    /// Its checksum, as stored.
    pub(crate) fn sum(&self) -> u32 {
        self.trailer.last_chunk().map_or(0, |sum| u32::from_be_bytes(*sum))
    }

    pub(crate) fn nonce(&self) -> &'a [u8] {
        &self.trailer[1..self.trailer.len() - 4]
    }

    /// With plain records. `window` is the one that this was read from.
    #[inline]
    pub fn revealed(self, window: &Window, scratch: &'a mut Scratch) -> Self {
        window.cipher.as_ref().map_or(self, |cipher| self.decrypted(cipher, scratch))
    }

    #[inline]
    pub(crate) fn decrypted(self, cipher: &LogCipher, scratch: &'a mut Scratch) -> Self {
        scratch.records.clear();
        scratch.records.extend_from_slice(self.records);
        cipher.decrypt(&mut scratch.records, self.nonce(), &mut scratch.bodies);
        Self { records: &scratch.records, ..self }
    }

    #[inline]
    pub fn items(&self) -> Items<'a> {
        Items { rest: self.records, records_end: self.start + self.records.len() as u64 }
    }
}

pub struct Items<'a> {
    rest: &'a [u8],
    records_end: Lsn,
}

impl<'a> Items<'a> {
    #[inline(always)]
    fn read(&mut self) -> Result<Option<Item<'a>>, Malformed> {
        while !self.rest.is_empty() {
            let all = self.rest;
            let (first, body, mut rest) = split_record(all)?;
            self.rest = rest;
            if FileRecord::is_padding(first, body) {
                continue;
            }
            let mut reader = Reader::new(body);
            let page = SpaceId(reader.varint()?).page(PageNumber(reader.varint()?));
            // A run takes its same-page records with it, so here the flag can only mark a file record.
            if first & SAME_PAGE != 0 {
                ensure(page.number.0 == 0, "a file record has a page number")?;
                return Ok(Some(Item::File(page.space, FileRecord::parse(first, reader.rest())?)));
            }
            let kind = RunKind::of(first, reader.rest());
            while rest.first().is_some_and(|byte| byte & SAME_PAGE != 0) {
                ensure(
                    matches!(kind, RunKind::Change | RunKind::Initialise),
                    "a record follows a freed page",
                )?;
                rest = split_record(rest)?.2;
            }
            self.rest = rest;
            let lsn = Lsn(self.records_end.0 - all.len() as u64);
            return Ok(Some(Item::Run { page, kind, lsn, records: &all[..all.len() - rest.len()] }));
        }
        Ok(None)
    }
}

impl<'a> Iterator for Items<'a> {
    type Item = Result<Item<'a>, Malformed>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        self.read().inspect_err(|_| self.rest = &[]).transpose()
    }
}
