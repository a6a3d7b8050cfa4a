//! One page of a tree as a list of records that can be edited.

use recover_format::page::IndexPage;
use recover_format::{PageId, PageNumber, Stored};

use super::Keys;
use crate::record::CHILD_SIZE;
use crate::{MINIMUM_RECORD, PageBytes, Record, RecordLayout};

/// A record in the page, or among those added since.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub start: u32,
    pub origin: u32,
    pub end: u32,
    pub is_added: bool,
}

/// One page of a tree as a list of records, in key order. Edits change only the list; the page stays as it
/// was read.
pub struct Node {
    /// Where it was read from.
    pub id: PageId,
    pub(super) page: PageBytes,
    pub(super) entries: Vec<Entry>,
    /// The bytes of the records that edits have added.
    pub(super) added: Vec<u8>,
    /// Of the records as they were read, if checking their order has made them anyway.
    pub(super) keys: Option<Keys>,
    pub(super) is_changed: bool,
    /// Whether it has got a key that it did not have.
    pub(super) has_inserts: bool,
}

impl Node {
    pub(super) fn new(id: PageId, page: PageBytes, entries: Vec<Entry>) -> Self {
        Self { id, page, entries, added: Vec::new(), keys: None, is_changed: false, has_inserts: false }
    }

    /// The page as it was read, uncompressed.
    pub fn page(&self) -> &[u8] {
        &self.page
    }

    /// The height above the leaves, which have 0.
    pub fn level(&self) -> u16 {
        IndexPage(self.page()).level()
    }

    /// How many records it has now, delete-marked ones included.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// As read, only a root can be.
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub(super) fn resolve(&self, entry: Entry) -> Record<'_> {
        let bytes = if entry.is_added { &self.added[..] } else { self.page() };
        Record {
            bytes: &bytes[entry.start as usize..entry.end as usize],
            origin: (entry.origin - entry.start) as usize,
        }
    }

    /// The record at `position`, which is below [`Self::len`].
    pub fn record(&self, position: usize) -> Record<'_> {
        self.resolve(self.entries[position])
    }

    /// All its records, in key order.
    pub fn records(&self) -> impl Iterator<Item = Record<'_>> {
        self.entries.iter().map(|entry| self.resolve(*entry))
    }

    /// The records without the minimum record, which in a leaf is the hidden one of instant `ALTER TABLE`.
    pub(super) fn rows(&self, layout: &RecordLayout) -> impl Iterator<Item = Record<'_>> {
        self.records().skip(self.starts_with_minimum(layout).into())
    }

    /// Whether the first record sorts below all keys, whatever its bytes.
    pub fn starts_with_minimum(&self, layout: &RecordLayout) -> bool {
        self.records().next().is_some_and(|record| layout.info_bits(record) & MINIMUM_RECORD != 0)
    }

    /// The page that the node pointer at `position` leads to.
    pub fn child(&self, position: usize) -> PageNumber {
        PageNumber::load(self.record(position).bytes.last_chunk().unwrap_or(&[0; CHILD_SIZE]))
    }
}
