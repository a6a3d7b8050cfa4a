//! Encoding against decoding, and keys against the order of their values.

use std::cmp::Ordering;

use proptest::prelude::*;
use proptest::sample::Index;
use recover_format::PageNumber;
use recover_format::page::RecordFormat;

use super::{noise, seeded};
use crate::{BlobReference, DELETE_MARK, FieldType, Order, Record, RecordLayout, Row, Value};

/// A field with a value that suits it.
#[derive(Clone, Debug)]
struct Field {
    of_type: FieldType,
    bytes: Option<Vec<u8>>,
    is_external: bool,
}

impl Field {
    fn value(&self) -> Value<'_> {
        match &self.bytes {
            None => Value::Null,
            Some(bytes) if self.is_external => Value::External(bytes),
            Some(bytes) => Value::Inline(bytes),
        }
    }
}

fn field() -> impl Strategy<Value = Field> {
    // Most are short, so that 300 fit a record. The others lie around the limits of one-byte lengths.
    let length = prop_oneof![24 => 0..12usize, 1 => 125..131usize, 1 => 253..259usize];
    (0..4, length, any::<[bool; 2]>(), any::<u32>()).prop_map(
        |(kind, length, [is_nullable, is_null], seed)| {
            let long = FieldType { is_long: true, ..FieldType::fixed(0) };
            let (of_type, length) = match kind {
                0 => (FieldType::fixed(length as u16 + 1), length + 1),
                1 => (FieldType::fixed(0), length.min(255)),
                2 => (long, length),
                _ => (long, length + BlobReference::SIZE),
            };
            let bytes = if is_nullable && is_null { None } else { Some(noise(seed, length)) };
            Field { of_type: FieldType { is_nullable, ..of_type }, bytes, is_external: kind == 3 }
        },
    )
}

fn fields() -> impl Strategy<Value = Vec<Field>> {
    prop_oneof![3 => prop::collection::vec(field(), 1..12), 1 => prop::collection::vec(field(), 200..300)]
}

fn format() -> impl Strategy<Value = RecordFormat> {
    prop_oneof![Just(RecordFormat::Redundant), Just(RecordFormat::Compact)]
}

fn layout_of(format: RecordFormat, fields: &[Field], key_fields: usize) -> RecordLayout {
    RecordLayout::new(format, fields.iter().map(|field| field.of_type).collect(), key_fields)
}

/// The values of a record, which must take exactly its bytes.
fn decode<'a>(layout: &RecordLayout, record: Record<'a>) -> Vec<Value<'a>> {
    let extent = layout.extent(record.bytes, record.origin, layout.constant_sizes());
    assert_eq!(extent, Ok(0..record.bytes.len()));
    let mut spans = Vec::new();
    layout.split(record, &mut spans).unwrap();
    spans.iter().map(|span| span.value(record.data())).collect()
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn a_record_decodes_to_its_values(
        format in format(),
        fields in fields(),
        [core, count] in any::<[Index; 2]>(),
        info_bits in prop_oneof![Just(0), Just(DELETE_MARK)],
    ) {
        let mut layout = layout_of(format, &fields, 1);
        layout.set_core_fields(1 + core.index(fields.len()));
        let stored = &fields[..fields.len() - count.index(fields.len() - layout.core_fields + 1)];
        let mut bytes = Vec::new();
        let origin = layout.encode(stored.len(), |position| stored[position].value(), info_bits, &mut bytes)?;
        let record = Record { bytes: &bytes, origin };
        prop_assert_eq!(decode(&layout, record), Vec::from_iter(stored.iter().map(Field::value)));
        prop_assert_eq!(layout.info_bits(record), info_bits);
    }

    #[test]
    fn a_node_pointer_decodes_to_its_key_and_child(
        format in format(),
        fields in fields(),
        key_fields in any::<Index>(),
        child in any::<u32>(),
    ) {
        let key = &fields[..=key_fields.index(fields.len())];
        let layout = layout_of(format, &fields, key.len());
        let mut bytes = Vec::new();
        let origin = layout.encode_pointer(|position| key[position].value(), PageNumber(child), &mut bytes)?;
        let child = child.to_be_bytes();
        let expected = Vec::from_iter(key.iter().map(Field::value).chain([Value::Inline(&child)]));
        prop_assert_eq!(decode(&layout, Record { bytes: &bytes, origin }), expected);
    }

    #[test]
    fn a_row_gains_the_defaults_that_its_record_lacks_and_drops_them_again(
        format in format(),
        fields in fields(),
        core in any::<Index>(),
    ) {
        let mut layout = layout_of(format, &fields, 1);
        layout.set_core_fields(1 + core.index(fields.len()));
        let (core, added) = fields.split_at(layout.core_fields);
        layout.defaults = added.iter().map(|field| field.bytes.clone()).collect();
        let mut bytes = Vec::new();
        let origin = layout.encode(core.len(), |position| core[position].value(), 0, &mut bytes)?;

        let mut row = Row::default();
        row.load(&layout, Record { bytes: &bytes, origin })?;
        prop_assert_eq!(row.field_count(), fields.len());
        for (position, field) in fields.iter().enumerate() {
            prop_assert_eq!(row.get(position).bytes(), field.value().bytes());
            prop_assert_eq!(row.get(position) == Value::Null, field.bytes.is_none());
        }
        let mut again = Vec::new();
        prop_assert_eq!(row.encode(&layout, &mut again)?, origin);
        prop_assert_eq!(again, bytes);
    }

    #[test]
    fn keys_sort_as_their_values_do(
        fields in prop::collection::vec(
            (any::<bool>(), [0; 2].map(|_| prop::option::of(prop::collection::vec(0..3u8, 0..3)))),
            1..4,
        ),
    ) {
        let types = fields.iter().map(|&(is_descending, _)| {
            FieldType { is_nullable: true, order: Order::Binary, is_descending, ..FieldType::fixed(0) }
        });
        let layout = RecordLayout::new(RecordFormat::Compact, types.collect(), fields.len());
        let [left, right] = [0, 1].map(|side| {
            let mut key = Vec::new();
            let values = fields.iter().map(|(_, pair)| pair[side].as_deref().map_or(Value::Null, Value::Inline));
            layout.append_key(values, &mut key);
            key
        });
        let mut expected = Ordering::Equal;
        for (is_descending, [left, right]) in &fields {
            expected = expected.then(if *is_descending { right.cmp(left) } else { left.cmp(right) });
        }
        prop_assert_eq!(crate::compare_keys(&left, &right), expected);
    }
}

/// The bytes are worked out from the drawings, so that an error that both directions share still shows.
#[test]
fn both_headers_are_laid_out_as_drawn() {
    let nullable = |field| FieldType { is_nullable: true, ..field };
    let fields = vec![FieldType::fixed(1), nullable(FieldType::fixed(2)), nullable(FieldType::fixed(0))];
    let values = [Value::Inline(b"k"), Value::Null, Value::Inline(b"abc")];
    let encode = |format| {
        let mut bytes = Vec::new();
        let layout = RecordLayout::new(format, fields.clone(), 1);
        layout.encode(3, |position| values[position], DELETE_MARK, &mut bytes).unwrap();
        bytes
    };
    assert_eq!(encode(RecordFormat::Compact), b"\x03\x01\x20\0\0\0\0kabc");
    assert_eq!(encode(RecordFormat::Redundant), b"\x06\x83\x01\x20\0\0\x07\0\0k\0\0abc");
}
