//! A stretch of the log in memory, addressed by LSN.

mod reading;

use std::ops::Range;
use std::sync::Arc;

use recover_format::Lsn;

pub use self::reading::{MiniTransactions, parse_mmap};
use crate::cipher::LogCipher;
use crate::error::Error;
use crate::source::{Bytes, Framing};

/// A stretch of the log in memory, which need not start or end with a mini-transaction. Dropping it gives its
/// memory back.
pub struct Window {
    start: Lsn,
    bytes: Bytes,
    framing: Framing,
    /// Set if the records are encrypted and the key is at hand.
    cipher: Option<Arc<LogCipher>>,
}

impl Window {
    pub(crate) fn new(start: Lsn, bytes: Bytes, framing: Framing, cipher: Option<Arc<LogCipher>>) -> Self {
        Self { start, bytes, framing, cipher }
    }

    /// The LSN of its first byte.
    pub fn start(&self) -> Lsn {
        self.start
    }

    /// The LSN after its last byte.
    pub fn end(&self) -> Lsn {
        self.lsn_at(self.bytes().len())
    }

    /// Its records and their trailers, without anything that the container adds.
    pub fn bytes(&self) -> &[u8] {
        match &self.bytes {
            Bytes::Mapped(mapping) => mapping.bytes(),
            Bytes::Copied(bytes) => bytes,
            Bytes::Joined(joined) => joined.bytes(),
        }
    }

    pub(crate) fn lsn_at(&self, offset: usize) -> Lsn {
        self.framing.spacing.advance(self.start, offset)
    }

    pub(crate) fn offset_of(&self, lsn: Lsn) -> usize {
        self.framing.spacing.distance(self.start, lsn)
    }

    /// `None` if `range` goes beyond its end.
    pub(crate) fn bytes_in(&self, range: Range<Lsn>) -> Option<&[u8]> {
        self.bytes().get(self.offset_of(range.start)..self.offset_of(range.end))
    }

    pub(crate) fn bytes_before(&self, end: Lsn) -> &[u8] {
        self.bytes().get(..self.offset_of(end)).unwrap_or(self.bytes())
    }

    pub(crate) fn bytes_from(&self, start: Lsn) -> &[u8] {
        self.bytes().get(self.offset_of(start)..).unwrap_or_default()
    }

    pub(crate) fn cipher(&self) -> Option<&LogCipher> {
        self.cipher.as_deref()
    }

    /// The same bytes, in which now only what a ring's previous lap has left is valid.
    pub(crate) fn into_previous_lap(self) -> Self {
        Self { framing: self.framing.of_previous_lap(), ..self }
    }

    /// If it is joined from blocks: itself, cut down to `range`. Reading that again would cost as much as at first.
    pub(crate) fn into_joined(self, range: Range<Lsn>) -> Option<Self> {
        let (start, end) = (self.offset_of(range.start), self.offset_of(range.end));
        let Bytes::Joined(mut joined) = self.bytes else { return None };
        joined.truncate(end);
        joined.skip(start);
        joined.shrink();
        Some(Self { start: range.start, bytes: Bytes::Joined(joined), ..self })
    }

    /// If it is mapped, brings in all before `end` with one call.
    pub(crate) fn populate(&self, end: Lsn) {
        if let Bytes::Mapped(mapping) = &self.bytes {
            mapping.populate(self.offset_of(end));
        }
    }

    /// If it is mapped, nothing that was read from it counts until this has passed: what could not be read
    /// shows as zeros, and those look like the end of the log.
    pub(crate) fn check(&self) -> Result<(), Error> {
        match &self.bytes {
            Bytes::Mapped(mapping) => Ok(mapping.check()?),
            Bytes::Copied(_) | Bytes::Joined(_) => Ok(()),
        }
    }
}
