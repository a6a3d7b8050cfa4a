//! From fields to the bytes of a record. Links and heap numbers are left for the page to fill in.

use recover_format::page::RecordFormat;
use recover_format::page::compact::{self, AddedFields};
use recover_format::page::redundant::{self, FieldEnds};
use recover_format::{Malformed, PageNumber, ensure};

use super::layout::{has_field_map, null_bytes};
use super::{FieldType, RecordLayout, Value};

/// Lengths and end offsets have 14 bits.
const LONGEST: usize = 0x3FFF;

impl RecordLayout {
    /// Appends a leaf record of `count` fields to `out`, and returns the position of its origin there.
    pub fn encode<'v>(
        &self,
        count: usize,
        value: impl Fn(usize) -> Value<'v>,
        info_bits: u8,
        out: &mut Vec<u8>,
    ) -> Result<usize, Malformed> {
        let map_position = if has_field_map(info_bits) { self.first_user_field() } else { usize::MAX };
        let described = count - usize::from(map_position < count);
        ensure(
            (self.core_fields..=self.fields.len()).contains(&described),
            "a record has the wrong number of fields",
        )?;
        let fields = &self.fields[..described];
        let status = if count > self.core_fields { compact::WITH_FIELD_COUNT } else { compact::LEAF };
        self.encode_as(Shape { fields, extra: map_position, count, status, info_bits }, value, out)
    }

    /// Appends a node pointer to `out`, and returns the position of its origin there.
    pub(crate) fn encode_pointer<'v>(
        &self,
        key: impl Fn(usize) -> Value<'v>,
        child: PageNumber,
        out: &mut Vec<u8>,
    ) -> Result<usize, Malformed> {
        let count = self.pointer_fields;
        let child = child.0.to_be_bytes();
        let shape = Shape {
            fields: &self.fields[..count],
            extra: count,
            count: count + 1,
            status: compact::NODE_POINTER,
            info_bits: 0,
        };
        self.encode_as(
            shape,
            |position| if position < count { key(position) } else { Value::Inline(&child) },
            out,
        )
    }

    fn encode_as<'v>(
        &self,
        shape: Shape<'_>,
        value: impl Fn(usize) -> Value<'v>,
        out: &mut Vec<u8>,
    ) -> Result<usize, Malformed> {
        // The header grows downwards, so it is written in field order and then turned around.
        let start = out.len();
        match self.format {
            RecordFormat::Redundant => redundant_header(&shape, &value, out)?,
            RecordFormat::Compact => self.compact_header(&shape, &value, out)?,
        }
        out[start..].reverse();
        let origin = out.len();
        for position in 0..shape.count {
            match value(position) {
                Value::Null if self.format == RecordFormat::Redundant => {
                    out.resize(out.len() + shape.null_length(position), 0)
                }
                value => out.extend_from_slice(value.bytes()),
            }
        }
        Ok(origin)
    }

    fn compact_header<'v>(
        &self,
        shape: &Shape<'_>,
        value: &impl Fn(usize) -> Value<'v>,
        out: &mut Vec<u8>,
    ) -> Result<(), Malformed> {
        out.extend_from_slice(&compact::reversed_header(shape.status, shape.info_bits));
        let mut bitmap_size = self.core_null_bytes;
        if shape.status == compact::WITH_FIELD_COUNT {
            AddedFields::append(shape.count - self.core_fields, out);
            bitmap_size = null_bytes(shape.fields);
        }
        let bitmap = out.len();
        out.resize(bitmap + bitmap_size, 0);
        let mut nullable = 0;
        for position in 0..shape.count {
            let Some(field) = shape.field(position) else { continue };
            let value = value(position);
            let length = value.bytes().len();
            nullable += usize::from(field.is_nullable);
            match value {
                Value::Null => {
                    ensure(
                        field.is_nullable && nullable <= 8 * bitmap_size,
                        "a NOT NULL field would become NULL",
                    )?;
                    out[bitmap + (nullable - 1) / 8] |= 1 << ((nullable - 1) % 8);
                }
                _ if field.fixed_length > 0 => {
                    let fits = matches!(value, Value::Inline(_)) && length == usize::from(field.fixed_length);
                    ensure(fits, "a value does not have the fixed length of its field")?;
                }
                Value::Inline(_)
                    if length < if field.is_long { compact::TWO_BYTES } else { 1 << u8::BITS } =>
                {
                    out.push(length as u8)
                }
                _ => {
                    ensure(field.is_long && length <= LONGEST, "a value is too long for its field")?;
                    let off_page = if matches!(value, Value::External(_)) { compact::OFF_PAGE } else { 0 };
                    out.extend_from_slice(&[
                        (compact::TWO_BYTES | off_page | length >> 8) as u8,
                        length as u8,
                    ]);
                }
            }
        }
        Ok(())
    }
}

/// All about a record that is to be encoded, but its values.
struct Shape<'a> {
    fields: &'a [FieldType],
    /// The position of a field that the index does not describe: a child page, or the field map.
    extra: usize,
    /// How many fields it has, that one included.
    count: usize,
    status: u8,
    info_bits: u8,
}

impl Shape<'_> {
    fn field(&self, position: usize) -> Option<&FieldType> {
        if position == self.extra {
            return None;
        }
        self.fields.get(position - usize::from(position > self.extra))
    }

    fn null_length(&self, position: usize) -> usize {
        self.field(position).map_or(0, |field| field.null_length.into())
    }
}

fn redundant_header<'v>(
    shape: &Shape<'_>,
    value: &impl Fn(usize) -> Value<'v>,
    out: &mut Vec<u8>,
) -> Result<(), Malformed> {
    let length = |position, value: Value<'_>| match value {
        Value::Null => shape.null_length(position),
        Value::Inline(bytes) | Value::External(bytes) => bytes.len(),
    };
    let mut size = 0;
    let mut has_external = false;
    for position in 0..shape.count {
        let value = value(position);
        size += length(position, value);
        has_external |= matches!(value, Value::External(_));
    }
    ensure(size <= LONGEST && shape.count <= redundant::MOST_FIELDS, "a record is too long")?;
    let ends = FieldEnds { count: shape.count, is_short: size <= redundant::LONGEST_SHORT && !has_external };
    out.extend_from_slice(&ends.reversed_header(shape.info_bits));
    let mut end = 0;
    for position in 0..shape.count {
        let value = value(position);
        end += length(position, value) as u16;
        let flags = match value {
            Value::Null => redundant::NULL,
            Value::Inline(_) => 0,
            Value::External(_) => redundant::OFF_PAGE,
        };
        ends.append(end | flags, out);
    }
    Ok(())
}
