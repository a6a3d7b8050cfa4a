//! The description of the fields that starts each stream. It tells just enough to find the end of a record.
//!
//! It is a list of numbers. The lowest bit of each field's number is set for NOT NULL; without it:
//!
//! | Number | Field |
//! |---|---|
//! | 0 | Of variable length, up to 255 bytes |
//! | 0x7E, in one byte | Of variable length, and longer |
//! | Any other | Of half that many bytes. From 0x7E on the number takes two bytes |
//!
//! A last number is, on a clustered leaf, the position of the field that starts with `DB_TRX_ID`; on a
//! secondary leaf, 0; and above the leaves, how many fields of the whole index are nullable.

use recover_format::{Malformed, Reader, ensure};

use super::frame::{Apart, FORMAT, SYSTEM_FIELDS, TWO_BYTES};
use crate::{FieldType, RecordLayout};

const NOT_NULL: usize = 1;
const LONG_VARIABLE: usize = 0x7E;
/// Neighbouring fixed NOT NULL fields count as one, up to this length.
const LONGEST_SUM: usize = 768;
const IMPOSSIBLE: &str = "its stream describes impossible fields";

/// A number of the description or of the log.
#[derive(Clone, Copy)]
pub(super) struct Number {
    pub value: usize,
    /// Whether it takes two bytes.
    is_wide: bool,
}

impl Number {
    pub(super) fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let first = usize::from(reader.fixed::<u8>()?);
        if first < TWO_BYTES {
            return Ok(Self { value: first, is_wide: false });
        }
        Ok(Self { value: (first & !TWO_BYTES) << 8 | usize::from(reader.fixed::<u8>()?), is_wide: true })
    }

    fn append(self, bytes: &mut Vec<u8>) {
        if self.is_wide {
            bytes.push((TWO_BYTES | self.value >> 8) as u8);
        }
        bytes.push(self.value as u8);
    }

    fn of_field(field: FieldType) -> Self {
        let not_null = if field.is_nullable { 0 } else { NOT_NULL };
        match usize::from(field.fixed_length) << 1 {
            0 if field.is_long => Self { value: LONG_VARIABLE | not_null, is_wide: false },
            twice => Self { value: twice | not_null, is_wide: twice >= LONG_VARIABLE },
        }
    }

    fn to_field(self) -> FieldType {
        let is_long = !self.is_wide && self.value >= LONG_VARIABLE;
        let length = if is_long { 0 } else { (self.value >> 1) as u16 };
        FieldType { is_nullable: self.value & NOT_NULL == 0, is_long, ..FieldType::fixed(length) }
    }
}

/// The description of a page of an index with this layout.
pub(super) fn describe(layout: &RecordLayout, apart: Apart) -> Vec<u8> {
    let count = if apart == Apart::Child { layout.pointer_fields } else { layout.fields.len() };
    let mut merged = Vec::<FieldType>::new();
    let mut last = 0;
    for (position, field) in layout.fields[..count].iter().enumerate() {
        if apart == Apart::SystemFields(position) {
            last = merged.len();
        } else if let Some(sum) = merged.last_mut()
            && let (Some(so_far), Some(length)) = (sum.constant_length(), field.constant_length())
            && so_far + length <= LONGEST_SUM
        {
            sum.fixed_length += field.fixed_length;
            continue;
        }
        merged.push(*field);
    }
    if apart == Apart::Child {
        last = layout.fields.iter().filter(|field| field.is_nullable).count();
    }
    let mut bytes = Vec::new();
    for field in merged {
        Number::of_field(field).append(&mut bytes);
    }
    Number { value: last, is_wide: last >= TWO_BYTES }.append(&mut bytes);
    bytes
}

/// A layout that finds the ends of the records on a page of `level`, and what is kept apart there.
pub(super) fn parse(description: &[u8], level: u16) -> Result<(RecordLayout, Apart), Malformed> {
    let mut reader = Reader::new(description);
    let mut numbers = Vec::new();
    while !reader.is_empty() {
        numbers.push(Number::read(&mut reader)?);
    }
    let last = numbers.pop().ok_or(Malformed("its stream describes no fields"))?.value;
    let count = numbers.len();
    let mut layout = RecordLayout::new(FORMAT, numbers.into_iter().map(Number::to_field).collect(), count);
    let apart = if level > 0 {
        ensure(last.div_ceil(8) >= layout.core_null_bytes, IMPOSSIBLE)?;
        layout.core_null_bytes = last.div_ceil(8);
        Apart::Child
    } else if last == 0 {
        Apart::Nothing
    } else {
        let field = layout.fields.get(last);
        ensure(field.is_some_and(|field| usize::from(field.fixed_length) >= SYSTEM_FIELDS), IMPOSSIBLE)?;
        Apart::SystemFields(last)
    };
    Ok((layout, apart))
}
