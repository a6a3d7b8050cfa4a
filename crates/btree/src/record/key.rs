//! Keys: byte strings that compare as the server compares the fields they were made from.

use recover_collation::Collation;
use recover_format::page::RecordFormat;
use recover_format::{Malformed, ensure};

use super::{Order, Record, RecordLayout, Span, Value};

impl RecordLayout {
    fn key_orders(&self) -> impl Iterator<Item = Order> {
        self.fields[..self.key_fields].iter().map(|field| field.order)
    }

    /// Whether keys sort as the records do. If not, they still tell which records are equal.
    pub fn is_ordered(&self) -> bool {
        self.key_orders().all(|order| match order {
            Order::Opaque => false,
            Order::Text(collation) => collation.is_varchar_ordered(),
            Order::Char(collation, _) => collation.is_ordered(),
            _ => true,
        })
    }

    /// Whether [`Self::ambiguous_collation`] can find one for any values.
    pub fn may_be_ambiguous(&self) -> bool {
        self.key_orders().any(|order| matches!(order, Order::Char(collation, _) if !collation.is_ordered()))
    }

    /// A collation in which the server may find these values equal to others that have another key.
    pub fn ambiguous_collation<'v>(&self, values: impl IntoIterator<Item = Value<'v>>) -> Option<Collation> {
        self.key_orders().zip(values).find_map(|(order, value)| match order {
            Order::Char(collation, _) if !collation.is_char_key_exact(value.bytes()) => Some(collation),
            _ => None,
        })
    }

    /// Whether the order rests on tables of weights.
    pub(crate) fn is_collated(&self) -> bool {
        self.key_orders().any(|order| order.collation().is_some())
    }

    /// Whether records with equal keys have equal bytes.
    pub fn has_exact_keys(&self) -> bool {
        self.key_orders().all(|order| matches!(order, Order::Bytes | Order::Binary | Order::Opaque))
    }

    /// The length of a key, if every key is simply the first bytes of its record's data.
    pub fn verbatim_key_length(&self) -> Option<usize> {
        let mut length = 0;
        for field in &self.fields[..self.key_fields] {
            if self.format != RecordFormat::Compact
                || !matches!(field.order, Order::Bytes)
                || field.is_descending
            {
                return None;
            }
            length += field.constant_length()?;
        }
        Some(length)
    }

    /// Appends the key of the leading fields. No key is a prefix of another with as many fields.
    pub fn append_key<'v>(&self, values: impl IntoIterator<Item = Value<'v>>, key: &mut Vec<u8>) {
        for (field, value) in self.fields[..self.key_fields].iter().zip(values) {
            let start = key.len();
            if field.is_nullable {
                key.push(u8::from(value != Value::Null));
            }
            if value != Value::Null {
                field.order.append(value.bytes(), key);
            }
            if field.is_descending {
                for byte in &mut key[start..] {
                    *byte = !*byte;
                }
            }
        }
    }

    /// Sets `key` to that of a leaf record, or of a node pointer of a B-tree.
    pub fn read_key(
        &self,
        record: Record<'_>,
        spans: &mut Vec<Span>,
        key: &mut Vec<u8>,
    ) -> Result<(), Malformed> {
        key.clear();
        self.append_record_key(record, spans, key)
    }

    pub(crate) fn append_record_key(
        &self,
        record: Record<'_>,
        spans: &mut Vec<Span>,
        key: &mut Vec<u8>,
    ) -> Result<(), Malformed> {
        self.split(record, spans)?;
        ensure(spans.len() >= self.key_fields, "a record has fewer fields than its key")?;
        self.append_key(spans.iter().map(|span| span.value(record.data())), key);
        Ok(())
    }
}
