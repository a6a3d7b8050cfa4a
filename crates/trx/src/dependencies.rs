//! What one undo record means for a version of a row, and for which of the table's indexes.

use recover_btree::{BlobReference, Value};
use recover_dictionary::{Source, Table};
use recover_format::Malformed;

use crate::record::{Field, IndexPlaces, Logged, OldVersion, Section, Step, Update};
use crate::version::Version;

/// A set of a table's secondary indexes: one bit for each, by position.
pub(crate) type IndexSet = u128;

/// Which secondary indexes depend on which fields.
pub(crate) struct Dependencies<'a> {
    table: &'a Table,
    /// By position in the clustered index.
    stored: Vec<IndexSet>,
    /// By number among the virtual columns.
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
                let old = old.value(&mut scratch);
                // An update may list a field whose chain it left alone.
                if let Some(current) = BlobReference::of(version.row.get(position))
                    && current.first_page != BlobReference::of(old).and_then(|old| old.first_page)
                {
                    replaced.push(current);
                }
                version.row.set(position, old)
            }
            Update::Virtual { places, old, .. } => {
                if let Some(number) = self.virtual_column(places)? {
                    version.set_virtual(number, old);
                }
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
