//! The value of one column in one row, wherever it lies and however long it is.

use recover_btree::{BlobReference, PageSource, Row, Value, read_blob};
use recover_format::{Malformed, PageId};
use recover_schema::definition::Column;
use recover_schema::value::Inflater;

use crate::error::{Error, Result};
use crate::table::{Part, Table};

/// No more of a row's values is held in memory at once.
pub(crate) const LONGEST_WHOLE: u64 = 1 << 20;

/// A record of a table, by the columns of its definition.
#[derive(Clone, Copy)]
pub(crate) struct RowView<'a> {
    pub table: &'a Table<'a>,
    pub part: &'a Part<'a>,
    pub leaf: PageId,
    pub row: &'a Row,
}

impl<'a> RowView<'a> {
    pub(crate) fn cell(&self, position: usize) -> Cell<'a> {
        let value = self.part.fields[position].map_or(Value::Null, |field| self.row.get(field));
        Cell { column: self.table.column(position), value, source: self.part.source(), leaf: self.leaf }
    }

    /// Whether the values that are longer than their place in the record are too long together.
    pub(crate) fn is_long(&self, positions: &[usize]) -> Result<bool> {
        let mut length = 0;
        for cell in positions.iter().map(|position| self.cell(*position)).filter(|cell| !cell.is_in_record())
        {
            length += cell.length()?;
        }
        Ok(length > LONGEST_WHOLE)
    }

    /// False for a row that a system-versioned table keeps as history. A current one ends at the last moment that
    /// the type has: in 2038, in 2106 from 11.5 on, or with the highest transaction id.
    pub(crate) fn is_current(&self) -> bool {
        let Some(period) = self.table.definition.versioning else { return true };
        let end = self.cell(period.end).value.bytes();
        matches!(end, [0x7F | 0xFF, 0xFF, 0xFF, 0xFF, 0x0F, 0x42, 0x3F]) || end == [0xFF; 8]
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Cell<'a> {
    pub column: &'a Column,
    pub value: Value<'a>,
    source: &'a dyn PageSource,
    leaf: PageId,
}

impl<'a> Cell<'a> {
    pub(crate) fn is_null(&self) -> bool {
        self.value == Value::Null
    }

    fn is_in_record(&self) -> bool {
        !self.column.is_compressed && !matches!(self.value, Value::External(_))
    }

    #[cold]
    pub(crate) fn damaged(&self, problem: Malformed) -> Error {
        self.source.damage(self.leaf, &format_args!("in column {}, {problem}", self.column.name)).into()
    }

    fn stored_length(&self) -> u64 {
        let in_record = self.value.bytes().len() as u64;
        match BlobReference::of(self.value) {
            Some(reference) => in_record - BlobReference::SIZE as u64 + u64::from(reference.length),
            None => in_record,
        }
    }

    /// In bytes.
    pub(crate) fn length(&self) -> Result<u64> {
        let mut start = Vec::new();
        if self.column.is_compressed {
            self.each_stored_piece(&mut |piece| {
                start.extend(piece.iter().take(Inflater::LONGEST_HEADER));
                Ok(start.len() < Inflater::LONGEST_HEADER)
            })?;
        }
        let header = u64::from(!start.is_empty());
        Ok(Inflater::inflated_length(&start).unwrap_or(self.stored_length().saturating_sub(header)))
    }

    /// All its bytes. The caller has made sure that they are not too many.
    pub(crate) fn whole<'s>(&self, scratch: &'s mut Vec<u8>) -> Result<&'s [u8]>
    where
        'a: 's,
    {
        if self.is_in_record() {
            return Ok(self.value.bytes());
        }
        scratch.clear();
        self.each_piece(&mut |piece| {
            scratch.extend_from_slice(piece);
            Ok(true)
        })?;
        Ok(scratch)
    }

    /// Hands `visit` its bytes, for as long as that returns true.
    pub(crate) fn each_piece(&self, visit: &mut dyn FnMut(&[u8]) -> Result<bool>) -> Result<()> {
        if !self.column.is_compressed {
            return self.each_stored_piece(visit);
        }
        let (mut inflater, mut wants_more) = (Inflater::default(), Ok(true));
        self.each_stored_piece(&mut |stored| {
            let mut pass_on = |piece: &[u8]| {
                if let Ok(true) = wants_more {
                    wants_more = visit(piece);
                }
            };
            inflater.push(stored, &mut pass_on).map_err(|problem| self.damaged(problem))?;
            Ok(matches!(wants_more, Ok(true)))
        })?;
        if wants_more? { inflater.finish().map_err(|problem| self.damaged(problem)) } else { Ok(()) }
    }

    fn each_stored_piece(&self, visit: &mut dyn FnMut(&[u8]) -> Result<bool>) -> Result<()> {
        if !matches!(self.value, Value::External(_)) {
            return visit(self.value.bytes()).map(drop);
        }
        let (expected, mut length, mut wants_more) = (self.stored_length(), 0, Ok(true));
        let is_written = read_blob(self.source, self.leaf.space, self.value, |piece| {
            length += piece.len() as u64;
            if length <= expected {
                wants_more = visit(piece);
            }
            length <= expected && matches!(wants_more, Ok(true))
        })?;
        if wants_more? && (!is_written || length != expected) {
            return Err(self
                .damaged(Malformed("the pages of a long value do not hold as many bytes as its row says")));
        }
        Ok(())
    }
}
