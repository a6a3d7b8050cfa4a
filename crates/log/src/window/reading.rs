//! Finding the mini-transactions in a window.

use std::ops::Range;

use recover_format::{Lsn, prefetch};

use super::Window;
use crate::mini_transaction::MiniTransaction;
use crate::record::{LONGEST_RECORD, is_end_byte, split_record};
use crate::source::{Bytes, Framing};

const READ_AHEAD: usize = 2048;
const CACHE_LINE: usize = 64;
/// A page of the largest size, and a little more.
const LONGEST_GUESS: usize = 66 << 10;
/// A search passes over mini-transactions with more records than this: the next short one serves as well,
/// and bytes that are no log would otherwise be walked at length from every offset.
const MOST_RECORDS: usize = 12;

/// Reads mini-transactions from the start of `window` up to the first invalid or incomplete one.
pub fn parse_mmap(window: &Window) -> MiniTransactions<'_> {
    let Window { start, framing, .. } = *window;
    MiniTransactions { bytes: window.bytes(), start, framing, offset: 0, verify: true }
}

impl Window {
    /// The valid mini-transactions that it starts with, as stored. This is [`parse_mmap`].
    pub fn mini_transactions(&self) -> MiniTransactions<'_> {
        parse_mmap(self)
    }

    /// The same from `start` on.
    pub(crate) fn mini_transactions_from(&self, start: Lsn) -> MiniTransactions<'_> {
        MiniTransactions { offset: self.offset_of(start), ..parse_mmap(self) }
    }

    /// Whether a valid mini-transaction starts at `lsn` and ends within the window.
    pub(crate) fn has_boundary_at(&self, lsn: Lsn) -> bool {
        self.mini_transactions_from(lsn).next().is_some()
    }

    /// Whether it starts where a mini-transaction may. Only blocks can rule that out.
    pub(crate) fn may_start_at_boundary(&self) -> bool {
        match &self.bytes {
            Bytes::Joined(joined) => joined.first_start(0) == Some(0) && self.lsn_at(0) == self.start,
            _ => true,
        }
    }

    /// Where the first short, valid mini-transaction starts, among `starts`. Blocks tell that themselves.
    pub(crate) fn find_boundary(&self, starts: Range<Lsn>) -> Option<Lsn> {
        let bytes = self.bytes();
        let limit = self.offset_of(starts.end).min(bytes.len());
        let mut start = self.offset_of(starts.start);
        if let Bytes::Joined(joined) = &self.bytes {
            return joined.first_start(start).filter(|found| *found < limit).map(|found| self.lsn_at(found));
        }
        while start < limit {
            match find_short_end(bytes, start) {
                Some(end) if self.framing.is_intact(bytes, start, end) => {
                    if self.framing.is_of_this_lap(bytes, end) {
                        return Some(self.lsn_at(start));
                    }
                    // Nothing of this lap has overwritten it, so nothing of this lap starts in it.
                    start = end + self.framing.trailer();
                }
                _ => start += 1,
            }
        }
        None
    }

    /// The end of the verified mini-transaction that has a record at `offset`.
    pub fn end_after(&self, offset: usize) -> Lsn {
        let end_byte = Framing::find_end_byte(self.bytes(), offset).unwrap_or(offset);
        self.lsn_at(end_byte + self.framing.trailer())
    }

    /// The end of the mini-transaction that it starts with, if that is one of this lap in all but its checksum.
    pub(crate) fn framed_end(&self) -> Option<Lsn> {
        let end_byte = Framing::find_end_byte(self.bytes(), 0)?;
        if !self.framing.is_of_this_lap(self.bytes(), end_byte) {
            return None;
        }
        Some(self.lsn_at(end_byte + self.framing.trailer()))
    }

    /// Whether `range` has the size and the first byte of what ends a mini-transaction.
    pub(crate) fn looks_like_trailer(&self, range: Range<Lsn>) -> bool {
        self.bytes_in(range)
            .is_some_and(|bytes| bytes.len() == self.framing.trailer() && is_end_byte(bytes[0]))
    }

    /// Whether a mini-transaction starts at `lsn`, and may end beyond the window.
    pub(crate) fn is_cut_short(&self, lsn: Lsn) -> bool {
        let starts_with_record = |bytes: &[u8]| bytes.first().is_some_and(|first| !is_end_byte(*first));
        let mut rest = self.bytes_from(lsn);
        if !starts_with_record(rest) {
            return false;
        }
        while starts_with_record(rest) {
            match split_record(rest) {
                Ok(record) => rest = record.rest,
                Err(_) => return rest.len() < LONGEST_RECORD as usize,
            }
        }
        rest.len() < self.framing.trailer()
    }

    /// If it is encrypted: a copy of `range`, which holds verified mini-transactions, with their records
    /// decrypted. Their checksums then no longer hold.
    pub(crate) fn decrypted(&self, range: Range<Lsn>) -> Option<Self> {
        let cipher = self.cipher()?;
        let mut bytes = self.bytes_in(range.clone()).unwrap_or_default().to_vec();
        cipher.decrypt_many(|decrypt| {
            let all = self.mini_transactions_from(range.start).verified_before();
            for stored in all.take_while(|stored| stored.end <= range.end) {
                let offset = stored.bytes_since(range.start, stored.start);
                if let Some(records) = bytes.get_mut(offset..offset + stored.records().len()) {
                    decrypt(records, stored.nonce());
                }
            }
        });
        Some(Self::new(range.start, Bytes::Copied(bytes), self.framing, None))
    }
}

/// The end byte of a mini-transaction of few records that starts at `start`.
fn find_short_end(bytes: &[u8], start: usize) -> Option<usize> {
    let near = &bytes[..bytes.len().min(start + LONGEST_GUESS)];
    let mut rest = &near[start..];
    if is_end_byte(rest[0]) {
        return None;
    }
    for _ in 0..MOST_RECORDS {
        rest = split_record(rest).ok()?.rest;
        if is_end_byte(*rest.first()?) {
            return Some(near.len() - rest.len());
        }
    }
    None
}

/// The valid mini-transactions at the start of a window.
pub struct MiniTransactions<'a> {
    bytes: &'a [u8],
    start: Lsn,
    framing: Framing,
    offset: usize,
    verify: bool,
}

impl MiniTransactions<'_> {
    /// Skips the checksums, for a stretch that a scan has verified.
    pub fn verified_before(self) -> Self {
        Self { verify: false, ..self }
    }

    /// The end of the last mini-transaction read.
    pub fn lsn(&self) -> Lsn {
        self.framing.spacing.advance(self.start, self.offset)
    }
}

impl<'a> Iterator for MiniTransactions<'a> {
    type Item = MiniTransaction<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        let Self { bytes, framing, offset, .. } = *self;
        // Each length leads to the next, and the processor's own look-ahead stops at every 4 KiB.
        for line in 0..3 {
            prefetch(bytes, offset + READ_AHEAD + CACHE_LINE * line);
        }
        let end = match Framing::find_end_byte(bytes, offset) {
            Some(end) => end,
            None if framing.has_blocks() && bytes.get(offset) == Some(&0) => offset,
            None => return None,
        };
        if self.verify && !(framing.is_of_this_lap(bytes, end) && framing.is_intact(bytes, offset, end)) {
            return None;
        }
        let start = self.lsn();
        self.offset = end + framing.trailer();
        let trailer = bytes.get(end..self.offset)?;
        Some(MiniTransaction::new(start..self.lsn(), framing.spacing, &bytes[offset..end], trailer))
    }
}
