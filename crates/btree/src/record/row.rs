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
    /// The data of the record, and then any values that did not fit there.
    bytes: Vec<u8>,
    /// The header of the record, for as long as it describes the row.
    header: Vec<u8>,
    spans: Vec<Span>,
    key_fields: usize,
    limit: usize,
}

impl Row {
    pub fn load(&mut self, layout: &RecordLayout, record: Record<'_>) -> Result<(), Malformed> {
        layout.split(record, &mut self.spans)?;
        (self.info_bits, self.key_fields, self.limit) =
            (layout.info_bits(record), layout.key_fields, CLUTTER_LIMIT);
        self.bytes.clear();
        self.bytes.extend_from_slice(record.data());
        self.header.clear();
        if self.spans.len() == layout.fields.len() && layout.core_fields == layout.fields.len() {
            self.header.extend_from_slice(&record.bytes[..record.origin]);
        }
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
    pub fn get(&self, position: usize) -> Value<'_> {
        self.spans.get(position).map_or(Value::Null, |span| span.value(&self.bytes))
    }

    pub fn set(&mut self, position: usize, value: Value<'_>) -> Result<(), Malformed> {
        let span = self.spans.get(position).filter(|span| span.kind == Kind::Inline);
        match (span.and_then(|span| self.bytes.get_mut(span.range())), value) {
            (Some(old), Value::Inline(new)) if old.len() == new.len() => old.copy_from_slice(new),
            _ => self.set_elsewhere(position, value)?,
        }
        Ok(())
    }

    fn set_elsewhere(&mut self, position: usize, value: Value<'_>) -> Result<(), Malformed> {
        self.header.clear();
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
        self.header.clear();
        if position < self.spans.len() {
            self.spans.remove(position);
        }
    }

    pub fn truncate(&mut self, count: usize) {
        self.header.clear();
        self.spans.truncate(count);
    }

    pub fn is_delete_marked(&self) -> bool {
        self.info_bits == DELETE_MARK
    }

    pub fn trx_id(&self) -> TrxId {
        TrxId(self.integer::<6>(self.key_fields))
    }

    pub fn roll_pointer(&self) -> RollPointer {
        RollPointer(self.integer::<7>(self.key_fields + 1))
    }

    /// A field that should have `LENGTH` bytes, which spares a loop.
    fn integer<const LENGTH: usize>(&self, position: usize) -> u64 {
        match self.get(position).bytes() {
            bytes if bytes.len() == LENGTH => Value::Inline(&bytes[..LENGTH]).integer(),
            bytes => Value::Inline(bytes).integer(),
        }
    }

    pub fn set_version(&mut self, trx_id: TrxId, roll_pointer: RollPointer) -> Result<(), Malformed> {
        self.set(self.key_fields, Value::Inline(&trx_id.0.to_be_bytes()[2..]))?;
        self.set(self.key_fields + 1, Value::Inline(&roll_pointer.0.to_be_bytes()[1..]))
    }

    /// The references of all off-page fields.
    pub fn references(&self) -> impl Iterator<Item = BlobReference> {
        let external = self.spans.iter().filter(|span| span.kind == Kind::External);
        external.filter_map(|span| BlobReference::of(span.value(&self.bytes)))
    }

    /// Makes the row the owner of all its BLOBs again.
    pub fn reclaim_blobs(&mut self) {
        for span in self.spans.iter().filter(|span| span.kind == Kind::External) {
            let field = self.bytes.get_mut(span.start as usize..(span.start + span.length) as usize);
            BlobReference::reclaim(field.unwrap_or_default());
        }
    }

    /// Appends the row as a record to `out`, and returns the position of its origin there. Trailing
    /// fields that equal their defaults are left out, as the server left them out: else it might not fit.
    pub fn encode(&self, layout: &RecordLayout, out: &mut Vec<u8>) -> Result<usize, Malformed> {
        if !self.header.is_empty() && self.info_bits & MINIMUM_RECORD == 0 {
            out.extend_from_slice(&self.header);
            let origin = out.len();
            out[origin - layout.format.header_size()] = self.info_bits;
            out.extend_from_slice(&self.bytes);
            return Ok(origin);
        }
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
