//! A mini-transaction, and its records as file records and runs of page records.

use std::ops::Range;

use recover_format::{Lsn, Malformed, PageId, PageNumber, Reader, SpaceId, ensure};

use crate::cipher::{LogCipher, Scratch};
use crate::record::{
    CRC_SIZE, Change, Changes, FileRecord, Record, RunKind, SAME_PAGE, is_binlog_space, split_record,
};
use crate::source::Spacing;
use crate::window::Window;

const LARGEST_PAGE: usize = 64 << 10;

/// Changes that are applied together or not at all.
#[derive(Clone, Copy, Debug)]
pub struct MiniTransaction<'a> {
    /// The LSN of its first byte.
    pub start: Lsn,
    /// The LSN after its last byte, which the pages that it changes get.
    pub end: Lsn,
    spacing: Spacing,
    records: &'a [u8],
    /// The end byte, the nonce and the CRC.
    trailer: &'a [u8],
}

/// A part of a mini-transaction.
#[derive(Clone, Copy, Debug)]
pub enum Item<'a> {
    /// A record about the file of this tablespace.
    File(SpaceId, FileRecord<'a>),
    /// Consecutive records for one page.
    Run {
        /// The page that they are for.
        page: PageId,
        /// What the first of them does to it.
        kind: RunKind,
        /// Where the first of them starts.
        lsn: Lsn,
        /// Their bytes, which [`Changes`] reads.
        records: &'a [u8],
    },
}

impl<'a> MiniTransaction<'a> {
    #[inline(always)]
    pub(crate) fn new(range: Range<Lsn>, spacing: Spacing, records: &'a [u8], trailer: &'a [u8]) -> Self {
        Self { start: range.start, end: range.end, spacing, records, trailer }
    }

    /// How many bytes of its log lie between `earlier` and `lsn`.
    pub(crate) fn bytes_since(&self, earlier: Lsn, lsn: Lsn) -> usize {
        self.spacing.distance(earlier, lsn)
    }

    pub(crate) fn records(&self) -> &'a [u8] {
        self.records
    }

    /// Its checksum, as stored.
    pub(crate) fn sum(&self) -> u32 {
        self.trailer.last_chunk().map_or(0, |sum| u32::from_be_bytes(*sum))
    }

    pub(crate) fn nonce(&self) -> &'a [u8] {
        &self.trailer[1..self.trailer.len() - CRC_SIZE]
    }

    /// With plain records. `window` is the one that this was read from.
    pub fn revealed(self, window: &Window, scratch: &'a mut Scratch) -> Self {
        window.cipher().map_or(self, |cipher| self.decrypted(cipher, scratch))
    }

    pub(crate) fn decrypted(self, cipher: &LogCipher, scratch: &'a mut Scratch) -> Self {
        scratch.records.clear();
        scratch.records.extend_from_slice(self.records);
        cipher.decrypt(&mut scratch.records, self.nonce(), &mut scratch.bodies);
        Self { records: &scratch.records, ..self }
    }

    /// Its parts, in order. Those of an encrypted log make sense only once it is [revealed](Self::revealed).
    pub fn items(&self) -> Items<'a> {
        Items { rest: self.records, length: self.records.len(), start: self.start, spacing: self.spacing }
    }

    /// Fails unless its records are ones that a server could have written.
    pub(crate) fn check_sense(&self) -> Result<(), Malformed> {
        for item in self.items() {
            let Item::Run { page, records, .. } = item? else { continue };
            if is_binlog_space(page.space) {
                continue;
            }
            for change in Changes::new(records) {
                let end = match change? {
                    Change::Write { offset, bytes } => offset + bytes.len(),
                    Change::Fill { offset, length, .. } => offset + length,
                    Change::Move { offset, length, source } => offset.max(source) + length,
                    Change::Insert(insert) => insert.predecessor + insert.shared_data,
                    _ => 0,
                };
                ensure(end <= LARGEST_PAGE, "a record reaches beyond any page")?;
            }
        }
        Ok(())
    }
}

/// The parts of one mini-transaction. A malformed one is the last.
pub struct Items<'a> {
    rest: &'a [u8],
    /// That of all the records, in bytes.
    length: usize,
    start: Lsn,
    spacing: Spacing,
}

impl<'a> Items<'a> {
    #[inline(always)]
    fn read(&mut self) -> Result<Option<Item<'a>>, Malformed> {
        while !self.rest.is_empty() {
            let all = self.rest;
            let Record { first, body, mut rest } = split_record(all)?;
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
                rest = split_record(rest)?.rest;
            }
            self.rest = rest;
            let lsn = self.spacing.advance(self.start, self.length - all.len());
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
