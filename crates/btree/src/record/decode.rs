//! From the bytes of a record to its fields. The two formats are drawn in [`compact`] and [`redundant`].

use std::ops::Range;

use recover_format::page::compact::{self, AddedFields};
use recover_format::page::redundant::{self, FieldEnds};
use recover_format::page::{RecordFormat, RecordSizes};
use recover_format::{Malformed, TrxId, ensure, read};

use super::layout::{has_field_map, null_bytes};
use super::{CHILD_SIZE, DELETE_MARK, Kind, MINIMUM_RECORD, Record, RecordLayout, Span, TRX_ID_SIZE};
use crate::BlobReference;

impl RecordLayout {
    /// Where the record at `origin` begins and ends. Everything else relies on this having succeeded.
    /// `constant` is from [`Self::constant_sizes`].
    pub(crate) fn extent(
        &self,
        page: &[u8],
        origin: usize,
        constant: Option<RecordSizes>,
    ) -> Result<Range<usize>, Malformed> {
        let sizes = match (self.format, constant) {
            (RecordFormat::Redundant, _) => RecordFormat::redundant_sizes(page, origin)?,
            (_, Some(sizes)) if compact::status(page, origin)? == compact::LEAF => sizes,
            _ => self.walk_compact(page, origin, |_| {})?,
        };
        let start = origin.checked_sub(sizes.header).ok_or(Malformed("a record starts before its page"))?;
        Ok(start..origin + sizes.data)
    }

    /// Lists the fields that `record` stores. Their spans count from its origin.
    pub fn split(&self, record: Record<'_>, spans: &mut Vec<Span>) -> Result<(), Malformed> {
        spans.clear();
        self.walk(record, |span| spans.push(span))
    }

    /// The `DB_TRX_ID` of a record of a clustered leaf: the transaction that last changed the row.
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
        // `DB_ROLL_PTR` follows, so a whole word can be read.
        let surplus_bits = 8 * (size_of::<u64>() - TRX_ID_SIZE);
        Ok(TrxId(read::<u64>(record.data(), start)? >> surplus_bits))
    }

    fn walk(&self, record: Record<'_>, visit: impl FnMut(Span)) -> Result<(), Malformed> {
        match self.format {
            RecordFormat::Redundant => walk_redundant(record, visit),
            RecordFormat::Compact => self.walk_compact(record.bytes, record.origin, visit).map(drop),
        }
    }

    fn walk_compact(
        &self,
        bytes: &[u8],
        origin: usize,
        mut visit: impl FnMut(Span),
    ) -> Result<RecordSizes, Malformed> {
        let byte_below = |distance: usize| read::<u8>(bytes, origin.wrapping_sub(distance)).map(usize::from);
        let status = compact::status(bytes, origin)?;
        let mut before_bitmap = compact::HEADER_SIZE;
        let mut map_position = usize::MAX;
        let (fields, bitmap_size) = match status {
            compact::LEAF => (&self.fields[..self.core_fields], self.core_null_bytes),
            compact::NODE_POINTER => (&self.fields[..self.pointer_fields], self.core_null_bytes),
            compact::WITH_FIELD_COUNT => {
                let added = AddedFields::read(bytes, origin)?;
                before_bitmap += added.size;
                let info_bits = RecordFormat::Compact.info_bits(bytes, origin)?;
                let has_map = has_field_map(info_bits & (MINIMUM_RECORD | DELETE_MARK));
                if has_map {
                    map_position = self.first_user_field();
                }
                let fields = self.fields.get(..self.core_fields + added.count - usize::from(has_map));
                let fields = fields.ok_or(Malformed("a record has more fields than its index"))?;
                (fields, null_bytes(fields))
            }
            _ => return Err(Malformed("a record has an invalid status")),
        };
        let mut header = before_bitmap + bitmap_size;
        let mut data = 0;
        let mut nullable = 0;
        let mut emit = |length: usize, kind| {
            visit(Span { start: data as u32, length: length as u32, kind });
            data += length;
        };
        for (position, field) in fields.iter().enumerate() {
            if position == map_position {
                emit(BlobReference::SIZE, Kind::External);
            }
            if field.is_nullable {
                let is_null = byte_below(before_bitmap + 1 + nullable / 8)? >> (nullable % 8) & 1 == 1;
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
            let first = byte_below(header)?;
            if field.is_long && first >= compact::TWO_BYTES {
                header += 1;
                let length = (first & !(compact::TWO_BYTES | compact::OFF_PAGE)) << 8 | byte_below(header)?;
                emit(length, if first & compact::OFF_PAGE == 0 { Kind::Inline } else { Kind::External });
            } else {
                emit(first, Kind::Inline);
            }
        }
        if map_position == fields.len() {
            emit(BlobReference::SIZE, Kind::External);
        }
        if status == compact::NODE_POINTER {
            emit(CHILD_SIZE, Kind::Inline);
        }
        Ok(RecordSizes { header, data })
    }
}

fn walk_redundant(
    Record { bytes, origin }: Record<'_>,
    mut visit: impl FnMut(Span),
) -> Result<(), Malformed> {
    let ends = FieldEnds::read(bytes, origin)?;
    let mut start = 0;
    for position in 0..ends.count {
        let word = ends.get(bytes, origin, position)?;
        let end = u32::from(word & redundant::OFFSET);
        ensure(end >= start, "the fields of a record overlap")?;
        let kind = match word & !redundant::OFFSET {
            0 => Kind::Inline,
            redundant::OFF_PAGE => Kind::External,
            _ => Kind::Null,
        };
        visit(Span { start, length: end - start, kind });
        start = end;
    }
    Ok(())
}
