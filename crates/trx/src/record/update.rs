//! The update vector: the old values of the fields that a change overwrote.

use recover_format::{Malformed, Reader};

use super::field::{Field, FieldList, IndexPlaces};
use super::frame::{Kind, OldVersion, UndoRecord};
use super::value::Logged;

/// One step back in the history of a row: an undo record, read as far as its update vector (`upd_t`).
///
/// ```text
/// │ count: c32 │ stored field │ old value │ … │ virtual field │ old value │ new value │ …
/// ```
///
/// The fields come in no particular order. An insert or a delete has no vector, which reads as an empty one.
pub struct Step<'a> {
    /// `None` for an insert.
    pub old: Option<OldVersion>,
    count: u32,
    vector: Reader<'a>,
}

/// One entry of an update vector.
pub enum Update<'a> {
    /// A field of the clustered record. Its new value is in the row, or in the next newer undo record.
    Stored {
        /// As in [`Field::Stored`].
        position: usize,
        /// What rollback puts back.
        old: Logged<'a>,
    },
    /// An indexed virtual column. No row holds it, so both values are logged.
    Virtual {
        /// As in [`Field::Virtual`].
        places: IndexPlaces<'a>,
        /// What the entries had before the change, perhaps cut to the longest prefix that is indexed.
        old: Logged<'a>,
        /// The same after the change.
        new: Logged<'a>,
    },
}

impl<'a> Step<'a> {
    /// Reads the old version of an unread `record`, and passes over its key of `key_fields` values.
    pub fn new(mut record: UndoRecord<'a>, key_fields: usize) -> Result<Self, Malformed> {
        let old = record.old_version()?;
        let mut vector = record.body;
        if record.kind != Kind::InsertMetadata {
            for _ in 0..key_fields {
                Logged::read(&mut vector)?;
            }
        }
        let count = if record.kind.has_update_vector() { vector.compressed()? } else { 0 };
        Ok(Self { old, count, vector })
    }

    /// Hands each entry of the update vector to `visit`. Returns what follows the vector: a
    /// [`Section`](super::Section), or nothing.
    pub fn each_update(
        &self,
        mut visit: impl FnMut(Update<'a>) -> Result<(), Malformed>,
    ) -> Result<Reader<'a>, Malformed> {
        let mut list = FieldList::new(self.vector);
        for _ in 0..self.count {
            let field = list.field()?;
            let old = list.value()?;
            visit(match field {
                Field::Stored(position) => Update::Stored { position, old },
                Field::Virtual(places) => Update::Virtual { places, old, new: list.value()? },
            })?;
        }
        Ok(list.reader)
    }
}
