//! The keys of all records of a node.

use recover_format::Malformed;

use super::{Node, Tree};

pub struct Keys {
    bytes: Vec<u8>,
    /// Where each key starts, and where the last one ends.
    bounds: Vec<usize>,
}

impl Keys {
    /// The key of the record at `position`. A minimum record has an empty one.
    pub fn get(&self, position: usize) -> &[u8] {
        &self.bytes[self.bounds[position]..self.bounds[position + 1]]
    }

    pub(super) fn ascend(&self) -> bool {
        (2..self.bounds.len()).all(|end| compare_keys(self.get(end - 2), self.get(end - 1)).is_lt())
    }
}

/// Like `cmp`, which is a call. Most keys differ early.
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

impl Tree {
    pub(super) fn keys(&self, node: &Node) -> Result<Keys, Malformed> {
        let mut keys =
            Keys { bytes: Vec::with_capacity(node.page().len()), bounds: Vec::with_capacity(node.len() + 1) };
        let (mut spans, skipped) = (Vec::new(), usize::from(node.starts_with_minimum(&self.layout)));
        keys.bounds.resize(1 + skipped, 0);
        for record in node.records().skip(skipped) {
            self.layout.append_record_key(record, &mut spans, &mut keys.bytes)?;
            keys.bounds.push(keys.bytes.len());
        }
        Ok(keys)
    }

    /// The keys of a node that has not been rewritten yet.
    pub fn take_keys(&self, node: &mut Node) -> Result<Keys, Malformed> {
        node.keys.take().map_or_else(|| self.keys(node), Ok)
    }
}
