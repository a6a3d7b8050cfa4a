//! A clustered record that can be changed field by field.

use recover_format::{Malformed, RollPointer, TrxId, ensure};

use super::layout::has_field_map;
use super::{
    DELETE_MARK, Kind, MINIMUM_RECORD, ROLL_POINTER_SIZE, Record, RecordLayout, Span, TRX_ID_SIZE, Value,
};
use crate::BlobReference;

/// Beyond this, the values that have been replaced are dropped.
const CLUTTER_LIMIT: usize = 1 << 20;

/// Every field of the index, those that the record leaves to their defaults included. It keeps its
/// buffers from one record to the next.
#[derive(Clone, Debug, Default)]
pub struct Row {
    /// [`DELETE_MARK`] and [`MINIMUM_RECORD`].
    pub info_bits: u8,
    /// The data of the record, and then any values that did not fit there.
    bytes: Vec<u8>,
    /// The header of the record, for as long as it describes the row.
    header: Vec<u8>,
    spans: Vec<Span>,
    key_fields: usize,
    /// The length of `bytes` at which replaced values are next dropped.
    limit: usize,
}

impl Row {
    /// Makes this the row that `record` stores.
    pub fn load(&mut self, layout: &RecordLayout, record: Record<'_>) -> Result<(), Malformed> {
        layout.split(record, &mut self.spans)?;
        self.info_bits = layout.info_bits(record);
        self.key_fields = layout.key_fields;
        self.limit = CLUTTER_LIMIT;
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
        if self.is_metadata() {
            return Ok(());
        }
        for default in layout.defaults.iter().skip(stored - layout.core_fields) {
            let span = Self::store(&mut self.bytes, default.as_deref().map_or(Value::Null, Value::Inline));
            self.spans.push(span);
        }
        Ok(())
    }

    fn is_metadata(&self) -> bool {
        self.info_bits & MINIMUM_RECORD != 0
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

    /// In a metadata record, the reference to the field map counts too.
    pub fn field_count(&self) -> usize {
        self.spans.len()
    }

    /// NULL for a position past the last field.
    pub fn get(&self, position: usize) -> Value<'_> {
        self.spans.get(position).map_or(Value::Null, |span| span.value(&self.bytes))
    }

    /// Replaces the value of a field. Whether it suits the field shows only in [`Self::encode`].
    #[inline(always)]
    pub fn set(&mut self, position: usize, value: Value<'_>) -> Result<(), Malformed> {
        if let Some(span) = self.spans.get(position)
            && span.kind == Kind::Inline
            && let Value::Inline(new) = value
            && let Some(old) = self.bytes.get_mut(span.range())
            && old.len() == new.len()
        {
            old.copy_from_slice(new);
            return Ok(());
        }
        self.set_elsewhere(position, value)
    }

    fn set_elsewhere(&mut self, position: usize, value: Value<'_>) -> Result<(), Malformed> {
        self.header.clear();
        if self.bytes.len() > self.limit {
            let old = std::mem::take(&mut self.bytes);
            for span in &mut self.spans {
                *span = Self::store(&mut self.bytes, span.value(&old));
            }
            self.limit = self.bytes.len() + CLUTTER_LIMIT;
        }
        let span = self
            .spans
            .get_mut(position)
            .ok_or(Malformed("an undo record names a field that does not exist"))?;
        *span = Self::store(&mut self.bytes, value);
        Ok(())
    }

    /// Takes a field out, so that the later ones move up.
    pub fn remove_field(&mut self, position: usize) {
        self.header.clear();
        if position < self.spans.len() {
            self.spans.remove(position);
        }
    }

    /// Keeps only the first `count` fields.
    pub fn truncate(&mut self, count: usize) {
        self.header.clear();
        self.spans.truncate(count);
    }

    /// False for a metadata record, on which that bit means something else.
    pub fn is_delete_marked(&self) -> bool {
        self.info_bits == DELETE_MARK
    }

    /// `DB_TRX_ID`: the transaction that wrote this version of the row.
    pub fn trx_id(&self) -> TrxId {
        TrxId(self.integer::<TRX_ID_SIZE>(self.key_fields))
    }

    /// `DB_ROLL_PTR`: the undo record that leads to the version before.
    pub fn roll_pointer(&self) -> RollPointer {
        RollPointer(self.integer::<ROLL_POINTER_SIZE>(self.key_fields + 1))
    }

    /// A field that should have `LENGTH` bytes, which spares a loop.
    fn integer<const LENGTH: usize>(&self, position: usize) -> u64 {
        match self.get(position).bytes() {
            bytes if bytes.len() == LENGTH => Value::Inline(&bytes[..LENGTH]).integer(),
            bytes => Value::Inline(bytes).integer(),
        }
    }

    /// Overwrites [`Self::trx_id`] and [`Self::roll_pointer`].
    pub fn set_version(&mut self, trx_id: TrxId, roll_pointer: RollPointer) -> Result<(), Malformed> {
        self.set(self.key_fields, Value::Inline(&trx_id.0.to_be_bytes()[size_of::<u64>() - TRX_ID_SIZE..]))?;
        self.set(
            self.key_fields + 1,
            Value::Inline(&roll_pointer.0.to_be_bytes()[size_of::<u64>() - ROLL_POINTER_SIZE..]),
        )
    }

    /// The references of all off-page fields.
    pub fn references(&self) -> impl Iterator<Item = BlobReference> {
        let external = self.spans.iter().filter(|span| span.kind == Kind::External);
        external.filter_map(|span| BlobReference::of(span.value(&self.bytes)))
    }

    /// Makes the row the owner of all its BLOBs again.
    pub fn reclaim_blobs(&mut self) {
        for span in self.spans.iter().filter(|span| span.kind == Kind::External) {
            BlobReference::reclaim(self.bytes.get_mut(span.range()).unwrap_or_default());
        }
    }

    /// Appends the row as a record to `out`, and returns the position of its origin there. Trailing
    /// fields that equal their defaults are left out, as the server left them out: else it might not fit.
    pub fn encode(&self, layout: &RecordLayout, out: &mut Vec<u8>) -> Result<usize, Malformed> {
        if !self.header.is_empty() && !self.is_metadata() {
            out.extend_from_slice(&self.header);
            let origin = out.len();
            out[origin - layout.format.header_size()] = self.info_bits;
            out.extend_from_slice(&self.bytes);
            return Ok(origin);
        }
        let mut count = self.spans.len();
        while count > layout.core_fields && !self.is_metadata() && self.is_implied(layout, count - 1) {
            count -= 1;
        }
        layout.encode(count, |position| self.get(position), self.info_bits, out)
    }

    /// Whether a record may leave out the field at `position`, which is no core field.
    fn is_implied(&self, layout: &RecordLayout, position: usize) -> bool {
        let Some(default) = layout.defaults.get(position - layout.core_fields) else { return false };
        match self.get(position) {
            Value::External(_) => false,
            value => {
                value == default.as_deref().map_or(Value::Null, Value::Inline)
                    || layout.dropped.contains(&position)
            }
        }
    }
}
