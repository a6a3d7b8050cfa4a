//! A clustered record that can be changed field by field.

use recover_format::{Malformed, RollPointer, TrxId, ensure};

use super::layout::has_field_map;
use super::{DELETE_MARK, Kind, MINIMUM_RECORD, Record, RecordLayout, Span, Value};
use crate::BlobReference;

/// Beyond this, the values that have been replaced are dropped.
const CLUTTER_LIMIT: usize = 1 << 20;

/// Every field of the index, those that the record leaves to their defaults included. It keeps its
/// buffers from one record to the next.
#[derive(Clone, Debug, Default)]
pub struct Row {
    pub info_bits: u8,
    bytes: Vec<u8>,
    spans: Vec<Span>,
    key_fields: usize,
    limit: usize,
}

impl Row {
    #[inline]
    pub fn load(&mut self, layout: &RecordLayout, record: Record<'_>) -> Result<(), Malformed> {
        layout.split(record, &mut self.spans)?;
        (self.info_bits, self.key_fields, self.limit) =
            (layout.info_bits(record), layout.key_fields, CLUTTER_LIMIT);
        self.bytes.clear();
        self.bytes.extend_from_slice(record.data());
        let stored = self.spans.len().saturating_sub(usize::from(has_field_map(self.info_bits)));
        ensure(
            (layout.core_fields..=layout.fields.len()).contains(&stored),
            "a record has the wrong number of fields",
        )?;
        for default in layout
            .defaults
            .iter()
            .skip(stored - layout.core_fields)
            .filter(|_| self.info_bits & MINIMUM_RECORD == 0)
        {
            let span = Self::store(&mut self.bytes, default.as_deref().map_or(Value::Null, Value::Inline));
            self.spans.push(span);
        }
        Ok(())
    }

    #[inline]
    fn store(bytes: &mut Vec<u8>, value: Value<'_>) -> Span {
        let kind = match value {
            Value::Null => Kind::Null,
            Value::Inline(_) => Kind::Inline,
            Value::External(_) => Kind::External,
        };
        let span = Span { start: bytes.len() as u32, length: value.bytes().len() as u32, kind };
        bytes.extend_from_slice(value.bytes());
        span
    }

    pub fn field_count(&self) -> usize {
        self.spans.len()
    }

    /// NULL for a position past the last field.
    #[inline]
    pub fn get(&self, position: usize) -> Value<'_> {
        self.spans.get(position).map_or(Value::Null, |span| span.value(&self.bytes))
    }

    #[inline]
    pub fn set(&mut self, position: usize, value: Value<'_>) -> Result<(), Malformed> {
        if self.bytes.len() > self.limit {
            let old = std::mem::take(&mut self.bytes);
            self.spans.iter_mut().for_each(|span| *span = Self::store(&mut self.bytes, span.value(&old)));
            self.limit = self.bytes.len() + CLUTTER_LIMIT;
        }
        let span = self
            .spans
            .get_mut(position)
            .ok_or(Malformed("an undo record names a field that does not exist"))?;
        *span = Self::store(&mut self.bytes, value);
        Ok(())
    }

    pub fn remove_field(&mut self, position: usize) {
        if position < self.spans.len() {
            self.spans.remove(position);
        }
    }

    pub fn truncate(&mut self, count: usize) {
        self.spans.truncate(count);
    }

    #[inline]
    pub fn is_delete_marked(&self) -> bool {
        self.info_bits == DELETE_MARK
    }

    #[inline]
    pub fn trx_id(&self) -> TrxId {
        TrxId(self.get(self.key_fields).integer())
    }

    #[inline]
    pub fn roll_pointer(&self) -> RollPointer {
        RollPointer(self.get(self.key_fields + 1).integer())
    }

    #[inline]
    pub fn set_version(&mut self, trx_id: TrxId, roll_pointer: RollPointer) -> Result<(), Malformed> {
        self.set(self.key_fields, Value::Inline(&trx_id.0.to_be_bytes()[2..]))?;
        self.set(self.key_fields + 1, Value::Inline(&roll_pointer.0.to_be_bytes()[1..]))
    }

    /// The references of all off-page fields.
    #[inline]
    pub fn references(&self) -> impl Iterator<Item = BlobReference> {
        let external = self.spans.iter().filter(|span| span.kind == Kind::External);
        external.filter_map(|span| BlobReference::of(span.value(&self.bytes)))
    }

    /// Makes the row the owner of all its BLOBs again.
    #[inline]
    pub fn reclaim_blobs(&mut self) {
        for span in self.spans.iter().filter(|span| span.kind == Kind::External) {
            let field = self.bytes.get_mut(span.start as usize..(span.start + span.length) as usize);
            BlobReference::reclaim(field.unwrap_or_default());
        }
    }

    /// Appends the row as a record to `out`, and returns the position of its origin there. Trailing
    /// fields that equal their defaults are left out, as the server left them out: else it might not fit.
    #[inline]
    pub fn encode(&self, layout: &RecordLayout, out: &mut Vec<u8>) -> Result<usize, Malformed> {
        let is_implied = |position: usize| match (
            self.get(position),
            layout.defaults.get(position - layout.core_fields),
        ) {
            (Value::External(_), _) | (_, None) => false,
            (value, Some(default)) => {
                value == default.as_deref().map_or(Value::Null, Value::Inline)
                    || layout.dropped.contains(&position)
            }
        };
        let mut count = self.spans.len();
        while count > layout.core_fields && self.info_bits & MINIMUM_RECORD == 0 && is_implied(count - 1) {
            count -= 1;
        }
        layout.encode(count, |position| self.get(position), self.info_bits, out)
    }
}
