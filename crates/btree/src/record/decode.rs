//! From the bytes of a record to its fields.

use std::ops::Range;

use recover_format::page::RecordFormat;
use recover_format::{Malformed, TrxId, ensure, read};

use super::layout::{has_field_map, null_bytes};
use super::{FieldType, Kind, NODE_POINTER, Record, RecordLayout, Span, WITH_FIELD_COUNT};
use crate::BlobReference;

const CHILD: FieldType = FieldType::fixed(4);

impl RecordLayout {
    /// Where the record at `origin` begins and ends. Everything else relies on this having succeeded.
    /// `constant` is from [`Self::constant_sizes`].
    pub(crate) fn extent(
        &self,
        page: &[u8],
        origin: usize,
        constant: Option<(usize, usize)>,
    ) -> Result<Range<usize>, Malformed> {
        let (header, data) = match (self.format, constant) {
            (RecordFormat::Redundant, _) => RecordFormat::redundant_sizes(page, origin)?,
            (_, Some(sizes)) if read::<u8>(page, origin.wrapping_sub(3))? & 7 == 0 => sizes,
            _ => self.walk_compact(page, origin, |_| {})?,
        };
        let start = origin.checked_sub(header).ok_or(Malformed("a record starts before its page"))?;
        Ok(start..origin + data)
    }

    /// Lists the fields that `record` stores. Their spans count from its origin.
    pub fn split(&self, record: Record<'_>, spans: &mut Vec<Span>) -> Result<(), Malformed> {
        spans.clear();
        self.walk(record, |span| spans.push(span))
    }

    /// The `DB_TRX_ID` of a record of a clustered leaf.
    pub fn trx_id(&self, record: Record<'_>) -> Result<TrxId, Malformed> {
        let key = &self.fields[..self.key_fields];
        let mut start = 0;
        if self.format == RecordFormat::Compact && key.iter().all(|field| field.fixed_length > 0) {
            start = key.iter().map(|field| usize::from(field.fixed_length)).sum();
        } else {
            let mut position = 0;
            self.walk(record, |span| {
                if position == self.key_fields {
                    start = span.start as usize;
                }
                position += 1;
            })?;
        }
        Ok(TrxId(read::<u64>(record.data(), start)? >> 16))
    }

    fn walk(&self, record: Record<'_>, visit: impl FnMut(Span)) -> Result<(), Malformed> {
        match self.format {
            RecordFormat::Redundant => walk_redundant(record, visit),
            RecordFormat::Compact => self.walk_compact(record.bytes, record.origin, visit).map(drop),
        }
    }

    /// Returns the sizes of the header and of the data.
    fn walk_compact(
        &self,
        bytes: &[u8],
        origin: usize,
        mut visit: impl FnMut(Span),
    ) -> Result<(usize, usize), Malformed> {
        let byte = |distance: usize| read::<u8>(bytes, origin.wrapping_sub(distance));
        let status = byte(3)? & 7;
        let mut bitmap = 5;
        let mut map_position = usize::MAX;
        let (fields, bitmap_size) = match status {
            0 => (&self.fields[..self.core_fields], self.core_null_bytes),
            NODE_POINTER => (&self.fields[..self.pointer_fields], self.core_null_bytes),
            WITH_FIELD_COUNT => {
                let mut added = usize::from(byte(6)?);
                bitmap += 1;
                if added >= 0x80 {
                    added = added & 0x7F | usize::from(byte(7)?) << 7;
                    bitmap += 1;
                }
                let has_map = has_field_map(byte(5)? & 0x30);
                if has_map {
                    map_position = self.first_user_field();
                }
                let fields = self.fields.get(..self.core_fields + 1 + added - usize::from(has_map));
                let fields = fields.ok_or(Malformed("a record has more fields than its index"))?;
                (fields, null_bytes(fields))
            }
            _ => return Err(Malformed("a record has an invalid status")),
        };
        let (mut header, mut data, mut nullable) = (bitmap + bitmap_size, 0, 0);
        let mut emit = |length: usize, kind| {
            visit(Span { start: data as u32, length: length as u32, kind });
            data += length;
        };
        for (position, field) in fields.iter().enumerate() {
            if position == map_position {
                emit(BlobReference::SIZE, Kind::External);
            }
            if field.is_nullable {
                let is_null = byte(bitmap + 1 + nullable / 8)? >> (nullable % 8) & 1 == 1;
                nullable += 1;
                if is_null {
                    emit(0, Kind::Null);
                    continue;
                }
            }
            if field.fixed_length > 0 {
                emit(field.fixed_length.into(), Kind::Inline);
                continue;
            }
            header += 1;
            let first = usize::from(byte(header)?);
            if field.is_long && first >= 0x80 {
                header += 1;
                let length = (first & 0x3F) << 8 | usize::from(byte(header)?);
                emit(length, if first & 0x40 == 0 { Kind::Inline } else { Kind::External });
            } else {
                emit(first, Kind::Inline);
            }
        }
        if map_position == fields.len() {
            emit(BlobReference::SIZE, Kind::External);
        }
        if status == NODE_POINTER {
            emit(CHILD.fixed_length.into(), Kind::Inline);
        }
        Ok((header, data))
    }
}

fn walk_redundant(
    Record { bytes, origin }: Record<'_>,
    mut visit: impl FnMut(Span),
) -> Result<(), Malformed> {
    let packed: u16 = read(bytes, origin.wrapping_sub(4))?;
    let mut start = 0;
    for position in 1..=usize::from(packed >> 1 & 0x3FF) {
        let word = if packed & 1 == 1 {
            let byte = u16::from(read::<u8>(bytes, origin.wrapping_sub(6 + position))?);
            (byte & 0x80) << 8 | byte & 0x7F
        } else {
            read(bytes, origin.wrapping_sub(6 + 2 * position))?
        };
        let end = u32::from(word & 0x3FFF);
        ensure(end >= start, "the fields of a record overlap")?;
        let kind = match word >> 14 {
            0 => Kind::Inline,
            1 => Kind::External,
            _ => Kind::Null,
        };
        visit(Span { start, length: end - start, kind });
        start = end;
    }
    Ok(())
}
