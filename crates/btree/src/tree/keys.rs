//! The keys of all records of a node.

use recover_format::Malformed;

use crate::{Record, RecordLayout};

/// The keys of the records of one node, as [`RecordLayout::append_key`] makes them.
pub struct Keys {
    bytes: Vec<u8>,
    /// Where each key starts, and where the last one ends.
    bounds: Vec<usize>,
}

impl Keys {
    /// Room for `count` keys of `bytes` in all.
    pub(super) fn with_capacity(count: usize, bytes: usize) -> Self {
        let mut bounds = Vec::with_capacity(count + 1);
        bounds.push(0);
        Self { bytes: Vec::with_capacity(bytes), bounds }
    }

    /// Adds the key of a minimum record.
    pub(super) fn push_empty(&mut self) {
        self.bounds.push(self.bytes.len());
    }

    /// Adds the key of each of `records`.
    pub(super) fn extend<'r>(
        &mut self,
        layout: &RecordLayout,
        records: impl Iterator<Item = Record<'r>>,
    ) -> Result<(), Malformed> {
        let mut spans = Vec::new();
        for record in records {
            layout.append_record_key(record, &mut spans, &mut self.bytes)?;
            self.bounds.push(self.bytes.len());
        }
        Ok(())
    }

    /// The key of the record at `position`. A minimum record has an empty one.
    pub fn get(&self, position: usize) -> &[u8] {
        &self.bytes[self.bounds[position]..self.bounds[position + 1]]
    }

    /// Whether each key is above the one before it.
    pub(super) fn ascend(&self) -> bool {
        (2..self.bounds.len()).all(|end| compare_keys(self.get(end - 2), self.get(end - 1)).is_lt())
    }
}

/// The order of `cmp`. Most keys differ in their first eight bytes, and are spared the call to `memcmp`.
pub fn compare_keys(left: &[u8], right: &[u8]) -> std::cmp::Ordering {
    match (left.split_first_chunk(), right.split_first_chunk()) {
        (Some((ours, left)), Some((theirs, right))) => {
            match u64::from_be_bytes(*ours).cmp(&u64::from_be_bytes(*theirs)) {
                order if order.is_ne() || (left.is_empty() && right.is_empty()) => order,
                _ => left.cmp(right),
            }
        }
        _ => left.cmp(right),
    }
}
