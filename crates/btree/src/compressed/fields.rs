//! The description of the fields that starts each stream. It tells just enough to find the end of a record.

use recover_format::{Malformed, Reader, ensure};

use super::{Apart, FORMAT};
use crate::{FieldType, RecordLayout};

const NOT_NULL: usize = 1;
const LONG_VARIABLE: usize = 0x7E;
/// Neighbouring fixed NOT NULL fields count as one, up to this length.
const LONGEST_SUM: usize = 768;

pub(super) fn describe(layout: &RecordLayout, apart: Apart) -> Vec<u8> {
    let fields =
        &layout.fields[..if apart == Apart::Child { layout.pointer_fields } else { layout.fields.len() }];
    let (mut merged, mut last) = (Vec::<FieldType>::new(), 0);
    for (position, field) in fields.iter().enumerate() {
        let is_plain = |field: &FieldType| field.fixed_length > 0 && !field.is_nullable;
        let starts_system_fields = apart == Apart::SystemFields(position);
        if starts_system_fields {
            last = merged.len();
        }
        match merged.last_mut().filter(|sum| is_plain(sum) && is_plain(field) && !starts_system_fields) {
            Some(sum) if usize::from(sum.fixed_length + field.fixed_length) <= LONGEST_SUM => {
                sum.fixed_length += field.fixed_length
            }
            _ => merged.push(*field),
        }
    }
    if apart == Apart::Child {
        last = layout.fields.iter().filter(|field| field.is_nullable).count();
    }
    let mut bytes = Vec::new();
    let mut push = |code: usize, is_wide: bool| {
        bytes.extend(is_wide.then_some(0x80 | (code >> 8) as u8).into_iter().chain([code as u8]))
    };
    for field in merged {
        let not_null = if field.is_nullable { 0 } else { NOT_NULL };
        match usize::from(field.fixed_length) << 1 {
            0 => push(if field.is_long { LONG_VARIABLE } else { 0 } | not_null, false),
            code => push(code | not_null, code >= LONG_VARIABLE),
        }
    }
    push(last, last >= 0x80);
    bytes
}

pub(super) fn parse(description: &[u8], is_leaf: bool) -> Result<(RecordLayout, Apart), Malformed> {
    let (mut reader, mut codes) = (Reader::new(description), Vec::new());
    while !reader.is_empty() {
        let first = usize::from(reader.fixed::<u8>()?);
        codes.push(if first < 0x80 {
            (first, false)
        } else {
            ((first & 0x7F) << 8 | usize::from(reader.fixed::<u8>()?), true)
        });
    }
    let (last, _) = codes.pop().ok_or(Malformed("its stream describes no fields"))?;
    let fields: Vec<_> = codes
        .into_iter()
        .map(|(code, is_wide)| {
            let is_long = !is_wide && code >= LONG_VARIABLE;
            FieldType {
                is_nullable: code & NOT_NULL == 0,
                is_long,
                ..FieldType::fixed(if is_long { 0 } else { (code >> 1) as u16 })
            }
        })
        .collect();
    let count = fields.len();
    let mut layout = RecordLayout::new(FORMAT, fields, count);
    let apart = match last {
        _ if !is_leaf => {
            ensure(last.div_ceil(8) >= layout.core_null_bytes, "its stream describes impossible fields")?;
            layout.core_null_bytes = last.div_ceil(8);
            Apart::Child
        }
        0 => Apart::Nothing,
        position => {
            let is_there = layout
                .fields
                .get(position)
                .is_some_and(|field| usize::from(field.fixed_length) >= super::SYSTEM_FIELDS);
            ensure(is_there, "its stream describes impossible fields")
                .map(|()| Apart::SystemFields(position))?
        }
    };
    Ok((layout, apart))
}
