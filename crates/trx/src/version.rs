//! Taking one row back through its undo records.

use std::sync::Arc;

use recover_btree::{BlobReference, Result, Row, Value};
use recover_buffer_pool::{BufferPool, Page};
use recover_dictionary::{Source, Table};
use recover_format::{Malformed, PageId, RollPointer, TableId, ensure};

use crate::TransactionSystem;
use crate::record::undo_page;
use crate::record::{Field, IndexPlaces, Kind, Logged, OldVersion, Section, Step, UndoRecord, Update};

/// A set of a table's secondary indexes, by position.
pub(crate) type IndexSet = u128;

/// One version of a row, with what is known of its virtual columns.
#[derive(Default)]
pub(crate) struct Version {
    pub row: Row,
    virtuals: Vec<VirtualValue>,
}

#[derive(Clone, Default)]
struct VirtualValue {
    is_known: bool,
    is_null: bool,
    bytes: Vec<u8>,
}

impl Version {
    #[inline]
    pub(crate) fn forget_virtuals(&mut self) {
        self.virtuals.iter_mut().for_each(|value| value.is_known = false);
    }

    /// `None` for a virtual column that the undo log has said nothing of.
    #[inline]
    pub(crate) fn value(&self, source: Source) -> Option<Value<'_>> {
        match source {
            Source::Stored(position) => Some(self.row.get(position)),
            Source::Virtual(number) => {
                let value = self.virtuals.get(number).filter(|value| value.is_known)?;
                Some(if value.is_null { Value::Null } else { Value::Inline(&value.bytes) })
            }
        }
    }

    fn set_virtual(&mut self, number: usize, logged: Logged<'_>) {
        if self.virtuals.len() <= number {
            self.virtuals.resize(number + 1, VirtualValue::default());
        }
        let (slot, Logged::Whole(value @ (Value::Null | Value::Inline(_)))) =
            (&mut self.virtuals[number], logged)
        else {
            return;
        };
        (slot.is_known, slot.is_null) = (true, value == Value::Null);
        slot.bytes.clear();
        slot.bytes.extend_from_slice(value.bytes());
    }
}

/// Finds undo records by their roll pointers. Neighbouring rows tend to share an undo page.
pub(crate) struct UndoReader<'a> {
    pool: &'a BufferPool<'a>,
    system: &'a TransactionSystem,
    /// The latest first. The versions of one row may lie on several.
    recent: [Option<(PageId, Arc<Page>)>; 4],
}

impl<'a> UndoReader<'a> {
    pub(crate) fn new(pool: &'a BufferPool<'a>, system: &'a TransactionSystem) -> Self {
        Self { pool, system, recent: Default::default() }
    }

    /// The record that a row on page `holder` of `table` points to, and the page that it is on.
    #[inline]
    pub(crate) fn follow(
        &mut self,
        holder: PageId,
        table: TableId,
        pointer: RollPointer,
    ) -> Result<(UndoRecord<'_>, PageId)> {
        let segment = self.system.segments.get(pointer.rollback_segment()).copied().flatten();
        let id = segment
            .ok_or_else(|| self.pool.damaged(holder, "a roll pointer names no rollback segment"))?
            .space
            .page(pointer.page());
        let is_it = |recent: &Option<(PageId, _)>| recent.as_ref().is_some_and(|(known, _)| *known == id);
        match self.recent.iter().position(is_it) {
            Some(0) => {}
            Some(position) => self.recent[..=position].rotate_right(1),
            None => {
                self.recent.rotate_right(1);
                self.recent[0] = None;
            }
        }
        let page = match &mut self.recent[0] {
            Some((_, page)) => &*page,
            empty => &empty.insert((id, self.pool.get_sparingly(id)?)).1,
        };
        let found = undo_page(page).and_then(|page| UndoRecord::at(page, pointer.offset())).and_then(
            |(record, _)| {
                let is_insert = matches!(record.kind, Kind::Insert | Kind::InsertMetadata);
                let is_of_row = record.kind.is_of_record();
                let fits = record.table == table && is_insert == pointer.is_insert() && is_of_row;
                ensure(fits, "an undo record is not that of the row that leads to it").map(|()| record)
            },
        );
        Ok((found.map_err(|problem| self.pool.damaged(id, problem))?, id))
    }
}

/// Which secondary indexes depend on which fields.
pub(crate) struct Dependencies<'a> {
    table: &'a Table,
    stored: Vec<IndexSet>,
    virtuals: Vec<IndexSet>,
    pub all: IndexSet,
    /// Those whose entries can be built without a virtual column.
    all_stored: IndexSet,
}

impl<'a> Dependencies<'a> {
    /// `None` if the table has more indexes than a set can hold, which no server allows.
    pub(crate) fn new(table: &'a Table) -> Option<Self> {
        let mut dependencies =
            Self { table, stored: Vec::new(), virtuals: Vec::new(), all: 0, all_stored: 0 };
        for (position, index) in table.secondary.iter().enumerate() {
            let bit = IndexSet::checked_shl(1, position as u32)?;
            dependencies.all |= bit;
            if index.fields.iter().all(|field| matches!(field.source, Source::Stored(_))) {
                dependencies.all_stored |= bit;
            }
            for field in &index.fields {
                let (sets, at) = match field.source {
                    Source::Stored(at) => (&mut dependencies.stored, at),
                    Source::Virtual(at) => (&mut dependencies.virtuals, at),
                };
                sets.resize(sets.len().max(at + 1), 0);
                sets[at] |= bit;
            }
        }
        Some(dependencies)
    }

    /// The indexes in which an update may have left a delete mark, although it changed no key of theirs.
    ///
    /// A DELETE from a system-versioned table only updates `row_end`. But the server then marks each entry of
    /// the row, and unmarks it in a second step. Its own rollback overlooks a crash between the two.
    #[inline]
    pub(crate) fn marked_in_passing(&self, step: &Step<'_>) -> Result<IndexSet, Malformed> {
        let Some(row_end) = self.table.row_end else { return Ok(0) };
        let mut ends_row = false;
        step.each_update(|update| {
            ends_row |= matches!(update, Update::Stored { position, .. } if position == row_end);
            Ok(())
        })?;
        Ok(if ends_row { self.all_stored } else { 0 })
    }

    /// The virtual column that one of `places` holds, if any of those indexes still exists.
    fn virtual_column(&self, mut places: IndexPlaces<'_>) -> Result<Option<usize>, Malformed> {
        while let Some(place) = places.next_place()? {
            let index = self.table.secondary.iter().find(|index| index.tree.id == place.index);
            if let Some(Source::Virtual(number)) =
                index.and_then(|index| index.fields.get(place.position)).map(|field| field.source)
            {
                return Ok(Some(number));
            }
        }
        Ok(None)
    }

    /// Gives `version` the virtual columns that it had after the change, and returns the indexes whose
    /// fields the update vector names.
    #[inline]
    pub(crate) fn look_ahead(&self, step: &Step<'_>, version: &mut Version) -> Result<IndexSet, Malformed> {
        let mut changed = 0;
        let rest = step.each_update(|update| {
            if let Update::Stored { position, .. } = update {
                changed |= self.stored.get(position).unwrap_or(&0);
            }
            Ok(())
        })?;
        if self.virtuals.is_empty() {
            return Ok(changed);
        }
        let mut section = Section::read_if_any(rest)?;
        while let Some((field, value)) = section.next_entry()? {
            if let Field::Virtual(places) = field
                && let Some(number) = self.virtual_column(places)?
            {
                // A cascade logs NULL for the columns that it has no need to compute. A true NULL tells
                // nothing new either, unless the vector has the column too.
                let is_known = version.value(Source::Virtual(number)).is_some();
                if !(is_known && matches!(value, Logged::Whole(Value::Null))) {
                    version.set_virtual(number, value);
                }
            }
        }
        step.each_update(|update| {
            if let Update::Virtual { places, new, .. } = update
                && let Some(number) = self.virtual_column(places)?
            {
                version.set_virtual(number, new);
                changed |= self.virtuals[number];
            }
            Ok(())
        })?;
        Ok(changed)
    }

    /// Turns `version` into the one before `step`. `replaced` gets the BLOBs that it then no longer has.
    #[inline]
    pub(crate) fn undo(
        &self,
        step: &Step<'_>,
        old: OldVersion,
        version: &mut Version,
        replaced: &mut Vec<BlobReference>,
    ) -> Result<(), Malformed> {
        let mut scratch = Vec::new();
        step.each_update(|update| match update {
            Update::Stored { position, old } => {
                let (current, old) = (BlobReference::of(version.row.get(position)), old.value(&mut scratch));
                // An update may list a field whose chain it left alone.
                let old_page = BlobReference::of(old).and_then(|old| old.first_page);
                replaced.extend(current.filter(|current| current.first_page != old_page));
                version.row.set(position, old)
            }
            Update::Virtual { places, old, .. } => {
                self.virtual_column(places)?.into_iter().for_each(|number| version.set_virtual(number, old));
                Ok(())
            }
        })?;
        version.row.info_bits = old.info_bits;
        if !version.row.is_delete_marked() {
            // A change of the primary key gives the BLOBs away without an undo entry for that.
            version.row.reclaim_blobs();
        }
        version.row.set_version(old.trx_id, old.roll_pointer)
    }
}
