//! A stretch of the log in memory.

use std::sync::Arc;

use memmap2::{Advice, Mmap};
use recover_format::Lsn;

use crate::encryption::LogCipher;
use crate::frame::Framing;
use crate::record::{LONGEST_RECORD, split_record};

pub(crate) enum Bytes {
    Mapped(Mmap),
    Copied(Vec<u8>),
}

/// Dropping it gives its memory back.
pub struct Window {
    pub(crate) start: Lsn,
    pub(crate) bytes: Bytes,
    pub(crate) framing: Framing,
    pub(crate) cipher: Option<Arc<LogCipher>>,
}

impl Window {
    pub fn start(&self) -> Lsn {
        self.start
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        match &self.bytes {
            Bytes::Mapped(map) => map,
            Bytes::Copied(bytes) => bytes,
        }
    }

    pub(crate) fn with_plain_bytes(&self, start: Lsn, bytes: Vec<u8>) -> Self {
        Self { start, bytes: Bytes::Copied(bytes), framing: self.framing, cipher: None }
    }

    /// The end of the verified mini-transaction that has a record at `offset`.
    pub fn end_after(&self, offset: usize) -> Lsn {
        let end_byte = Framing::find_end_byte(self.bytes(), offset).unwrap_or(offset);
        self.start + (end_byte + self.framing.trailer()) as u64
    }

    /// Whether a mini-transaction starts at `offset`, and may end beyond it.
    pub(crate) fn is_cut_short(&self, offset: usize) -> bool {
        let mut rest = self.bytes().get(offset..).unwrap_or_default();
        if rest.first().is_none_or(|first| *first <= 1) {
            return false;
        }
        while rest.first().is_some_and(|first| *first > 1) {
            match split_record(rest) {
                Ok((.., following)) => rest = following,
                Err(_) => return rest.len() < LONGEST_RECORD as usize,
            }
        }
        rest.len() < self.framing.trailer()
    }

    /// Faults in the first `length` bytes with one call. Without it they come in on first use.
    pub(crate) fn populate(&self, length: usize) {
        if let Bytes::Mapped(map) = &self.bytes {
            let _ = map.advise_range(Advice::PopulateRead, 0, length.min(map.len()));
        }
    }
}
