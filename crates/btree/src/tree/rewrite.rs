//! Changing the list of records of a [`Node`].

use super::Node;
use super::node::Entry;
use crate::{DELETE_MARK, Record, RecordLayout, Result};

impl Node {
    /// Makes a new list of records from the old one. `step` gets each old record, then `None`, and says
    /// what comes in its place; a record that it does not [keep](Rewriter::keep) is removed.
    pub fn rewrite(
        &mut self,
        mut step: impl FnMut(Option<Record<'_>>, &mut Rewriter<'_>) -> Result<()>,
    ) -> Result<()> {
        let old = std::mem::take(&mut self.entries);
        let mut entries = Vec::with_capacity(old.len());
        let mut added = Vec::with_capacity(self.page.len());
        let mut rewriter = Rewriter {
            entries: &mut entries,
            added: &mut added,
            base: self.added.len(),
            current: None,
            kept: 0,
            has_inserts: false,
        };
        for entry in old.iter().map(Some).chain([None]) {
            rewriter.current = entry.copied();
            step(entry.map(|entry| self.resolve(*entry)), &mut rewriter)?;
        }
        let kept = rewriter.kept;
        self.has_inserts |= rewriter.has_inserts;
        self.is_changed |= kept != old.len() || kept != entries.len();
        self.entries = entries;
        if self.added.is_empty() {
            self.added = added
        } else {
            self.added.append(&mut added)
        }
        Ok(())
    }
}

/// Whether a record counts as deleted. It stays in its page until purge removes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DeleteMark {
    /// It is deleted.
    Set,
    /// It is live.
    Clear,
}

/// Collects the new list of records in [`Node::rewrite`].
pub struct Rewriter<'a> {
    entries: &'a mut Vec<Entry>,
    added: &'a mut Vec<u8>,
    /// Where `added` will start among the bytes that the node has added before.
    base: usize,
    current: Option<Entry>,
    kept: usize,
    has_inserts: bool,
}

impl Rewriter<'_> {
    /// Keeps the current record as it is.
    pub fn keep(&mut self) {
        if let Some(entry) = self.current.take() {
            self.entries.push(entry);
            self.kept += 1;
        }
    }

    /// Adds a new version of the current record, with an equal key. `encode` appends it to a buffer and
    /// returns the position of its origin there.
    pub fn replace<E>(&mut self, encode: impl FnOnce(&mut Vec<u8>) -> Result<usize, E>) -> Result<(), E> {
        let start = self.added.len();
        let origin = encode(self.added)?;
        let [start, origin, end] =
            [start, origin, self.added.len()].map(|position| (self.base + position) as u32);
        self.entries.push(Entry { start, origin, end, is_added: true });
        Ok(())
    }

    /// Like [`Self::replace`], with a record that is already encoded.
    pub fn replace_with(&mut self, record: Record<'_>) {
        let Ok(()) = self.replace(|out| {
            out.extend_from_slice(record.bytes);
            Ok::<_, std::convert::Infallible>(out.len() - record.data().len())
        });
    }

    /// Like [`Self::replace_with`], setting or clearing the delete mark.
    pub fn replace_marked(&mut self, layout: &RecordLayout, record: Record<'_>, mark: DeleteMark) {
        let position = self.added.len() + record.origin - layout.format.header_size();
        self.replace_with(record);
        match mark {
            DeleteMark::Set => self.added[position] |= DELETE_MARK,
            DeleteMark::Clear => self.added[position] &= !DELETE_MARK,
        }
    }

    /// Adds a record with a key that was not there.
    pub fn insert(&mut self, record: Record<'_>) {
        self.has_inserts = true;
        self.replace_with(record);
    }
}
