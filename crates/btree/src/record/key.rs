//! Keys: byte strings that compare as the server compares the fields they were made from.

use recover_collation::{Collation, append_binary_key, append_padded_binary_key};
use recover_format::page::RecordFormat;
use recover_format::{Malformed, ensure};

use super::{FieldType, Record, RecordLayout, Span, Value};

/// How the values of a field compare.
#[derive(Clone, Copy, Debug)]
pub enum Order {
    /// All of one length.
    Bytes,
    /// The shorter is lower.
    Binary,
    /// The shorter is padded with spaces.
    PaddedBinary,
    /// FLOAT or DOUBLE, little-endian.
    Floating,
    Text(Collation),
    /// CHAR of so many characters.
    Char(Collation, u16),
    /// The box of an R-tree entry.
    BoundingBox,
    /// Equal if the bytes are, in an order that is not known here.
    Opaque,
}

impl Order {
    fn collation(self) -> Option<Collation> {
        match self {
            Self::Text(collation) | Self::Char(collation, _) => Some(collation),
            _ => None,
        }
    }

    fn append(self, bytes: &[u8], key: &mut Vec<u8>) {
        match self {
            // A copy of a known size needs no call.
            Self::Bytes if bytes.len() == 4 => key.extend_from_slice(&bytes[..4]),
            Self::Bytes if bytes.len() == 8 => key.extend_from_slice(&bytes[..8]),
            Self::Bytes => key.extend_from_slice(bytes),
            Self::Binary | Self::Opaque => append_binary_key(bytes, key),
            Self::PaddedBinary => append_padded_binary_key(bytes, key),
            Self::Floating => append_floating(bytes, key),
            Self::Text(collation) => collation.append_key(bytes, key),
            Self::Char(collation, characters) => collation.append_char_key(bytes, characters.into(), key),
            // Stored as xmin, xmax, ymin, ymax, and compared with the two minima first.
            Self::BoundingBox => {
                [0, 16, 8, 24]
                    .iter()
                    .for_each(|at| append_floating(bytes.get(*at..at + 8).unwrap_or_default(), key));
            }
        }
    }
}

fn append_floating(bytes: &[u8], key: &mut Vec<u8>) {
    let number = match bytes.try_into() {
        Ok(single) => f32::from_le_bytes(single).into(),
        Err(_) => f64::from_le_bytes(bytes.try_into().unwrap_or_default()),
    };
    // Adding zero turns -0 into +0.
    let bits = (number + 0.0).to_bits();
    key.extend_from_slice(&(if bits >> 63 == 0 { bits | 1 << 63 } else { !bits }).to_be_bytes());
}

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
        let length = |field: &FieldType| {
            let is_verbatim = matches!(field.order, Order::Bytes) && !field.is_descending;
            field.constant_length().filter(|_| is_verbatim && self.format == RecordFormat::Compact)
        };
        self.fields[..self.key_fields].iter().map(length).sum()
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
                key[start..].iter_mut().for_each(|byte| *byte = !*byte);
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
