//! From fields to the bytes of a record. Links and heap numbers are left for the page to fill in.

use recover_format::page::RecordFormat;
use recover_format::{Malformed, PageNumber, ensure};

use super::layout::{has_field_map, null_bytes};
use super::{FieldType, NODE_POINTER, RecordLayout, Value, WITH_FIELD_COUNT};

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
        let fields = self.fields.get(..count - usize::from(map_position < count));
        let fields = fields.filter(|fields| fields.len() >= self.core_fields);
        let fields = fields.ok_or(Malformed("a record has the wrong number of fields"))?;
        let status = if count > self.core_fields { WITH_FIELD_COUNT } else { 0 };
        self.encode_as(Shape { fields, extra: map_position, count, status, info_bits }, value, out)
    }

    /// Appends a node pointer to `out`, and returns the position of its origin there.
    pub(crate) fn encode_pointer<'v>(
        &self,
        key: impl Fn(usize) -> Value<'v>,
        child: PageNumber,
        out: &mut Vec<u8>,
    ) -> Result<usize, Malformed> {
        let (count, child) = (self.pointer_fields, child.0.to_be_bytes());
        let shape = Shape {
            fields: &self.fields[..count],
            extra: count,
            count: count + 1,
            status: NODE_POINTER,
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
        out.extend_from_slice(&[0, 0, shape.status, 0, shape.info_bits]);
        let mut bitmap_size = self.core_null_bytes;
        if shape.status == WITH_FIELD_COUNT {
            match shape.count - self.core_fields - 1 {
                added @ 0..0x80 => out.push(added as u8),
                added => out.extend_from_slice(&[added as u8 | 0x80, (added >> 7) as u8]),
            }
            bitmap_size = null_bytes(shape.fields);
        }
        let (bitmap, mut nullable) = (out.len(), 0);
        out.resize(bitmap + bitmap_size, 0);
        for (position, field) in
            (0..shape.count).filter_map(|position| Some((position, shape.field(position)?)))
        {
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
                Value::Inline(_) if length < if field.is_long { 0x80 } else { 0x100 } => {
                    out.push(length as u8)
                }
                _ => {
                    ensure(field.is_long && length <= LONGEST, "a value is too long for its field")?;
                    let flags = if matches!(value, Value::External(_)) { 0xC0 } else { 0x80 };
                    out.extend_from_slice(&[flags | (length >> 8) as u8, length as u8]);
                }
            }
        }
        Ok(())
    }
}

struct Shape<'a> {
    fields: &'a [FieldType],
    /// The position of a field that the index does not describe: a child page, or the field map.
    extra: usize,
    count: usize,
    status: u8,
    info_bits: u8,
}

impl Shape<'_> {
    fn field(&self, position: usize) -> Option<&FieldType> {
        self.fields.get(position - usize::from(position > self.extra)).filter(|_| position != self.extra)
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
    let measure = |position| match value(position) {
        Value::Null => (shape.null_length(position), 0x8000),
        Value::Inline(bytes) => (bytes.len(), 0),
        Value::External(bytes) => (bytes.len(), 0x4000),
    };
    let (size, flags) =
        (0..shape.count).map(measure).fold((0, 0), |all, field| (all.0 + field.0, all.1 | field.1));
    ensure(size <= LONGEST && shape.count < 1024, "a record is too long")?;
    let is_short = size <= 127 && flags & 0x4000 == 0;
    let packed = shape.count << 1 | usize::from(is_short);
    out.extend_from_slice(&[0, 0, packed as u8, (packed >> 8) as u8, 0, shape.info_bits]);
    let mut end = 0;
    for (length, flags) in (0..shape.count).map(measure) {
        end += length;
        if is_short {
            out.push((end | flags >> 8) as u8);
        } else {
            out.extend_from_slice(&((end | flags) as u16).to_le_bytes());
        }
    }
    Ok(())
}
