//! The payloads of consecutive blocks, joined.

use super::framing::Framing;

/// Payload bytes, and the places in them where a mini-transaction is known to start. Nothing else tells a
/// boundary, since these mini-transactions have no checksums.
#[derive(Default)]
pub(crate) struct Joined {
    bytes: Vec<u8>,
    /// How many of them precede what is wanted.
    skipped: usize,
    /// Ascending offsets in `bytes`, none below `skipped`.
    starts: Vec<usize>,
}

impl Joined {
    pub(super) fn with_capacity(capacity: usize) -> Self {
        Self { bytes: Vec::with_capacity(capacity), ..Self::default() }
    }

    /// Adds what one block holds. Its first mini-transaction starts at `first_start` in that.
    pub(super) fn push(&mut self, payload: &[u8], first_start: Option<usize>) {
        if let Some(start) = first_start.filter(|start| *start <= payload.len()) {
            self.starts.push(self.bytes.len() + start);
        }
        self.bytes.extend_from_slice(payload);
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        self.bytes.get(self.skipped..).unwrap_or_default()
    }

    /// Drops `count` bytes from the front. The first boundary after them stays known.
    pub(crate) fn skip(&mut self, count: usize) {
        self.skipped += count;
        let passed = self.starts.partition_point(|start| *start < self.skipped);
        let mut boundary = self.starts.drain(..passed).next_back();
        while let Some(start) = boundary.filter(|start| *start < self.skipped) {
            boundary = match self.bytes.get(start) {
                Some(0) => Some(start + 1),
                _ => Framing::find_end_byte(&self.bytes, start).map(|end| end + 1),
            };
        }
        if let Some(boundary) = boundary
            && self.starts.first().is_none_or(|next| boundary < *next)
        {
            self.starts.insert(0, boundary);
        }
    }

    /// Keeps at most `length` bytes.
    pub(crate) fn truncate(&mut self, length: usize) {
        self.bytes.truncate(self.skipped + length);
    }

    /// The first known boundary from `offset` on.
    pub(crate) fn first_start(&self, offset: usize) -> Option<usize> {
        let index = self.starts.partition_point(|start| *start < self.skipped + offset);
        Some(self.starts.get(index)? - self.skipped)
    }

    /// Frees all that only a search for boundaries needs.
    pub(crate) fn shrink(&mut self) {
        self.starts = Vec::new();
        self.bytes.shrink_to_fit();
    }
}
