//! Holding an `.frm` file against what InnoDB's dictionary has for its table.

use recover_dictionary::{Dictionary, TableRow};
use recover_schema::frm::Frm;
use recover_schema::{Shape, frm};

use crate::error::Result;

/// What InnoDB has under one of the names that the user knows.
pub(super) struct Stored {
    pub shape: Shape,
    pub partitions: usize,
    pub vector_indexes: usize,
}

impl Stored {
    /// `rows` are the table's, or those of its partitions.
    pub(super) fn read(dictionary: &Dictionary<'_>, rows: &[TableRow]) -> Result<Option<Self>> {
        let has = |row: &TableRow, mark: &[u8; 3]| {
            row.name.windows(3).any(|window| window.eq_ignore_ascii_case(mark))
        };
        let Some(first) = rows.iter().find(|row| !has(row, b"#i#")) else { return Ok(None) };
        let count = |mark| rows.iter().filter(|row| has(row, mark)).count();
        let shape = dictionary.shape(first)?;
        Ok(Some(Self { shape, partitions: count(b"#P#"), vector_indexes: count(b"#i#") }))
    }

    /// `None` if the file is no definition of this table.
    pub(super) fn distance(&self, frm: &[u8]) -> Option<Distance> {
        Some(Distance {
            columns: Frm::parse(frm)?.distance(&self.shape, self.vector_indexes)?,
            partitions_differ: frm::declared_partitions(frm) != self.partitions,
        })
    }

    pub(super) fn fits(&self, frm: &[u8]) -> bool {
        self.distance(frm).is_some_and(|distance| distance.columns == 0)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Distance {
    /// How many differ in type.
    pub columns: usize,
    /// Only a hint, since they are counted in text.
    pub partitions_differ: bool,
}

/// Whether an `.frm` file has the columns and indexes of the table that `rows` are for.
pub fn fits_dictionary(dictionary: &Dictionary<'_>, rows: &[TableRow], frm: &[u8]) -> Result<bool> {
    Ok(Stored::read(dictionary, rows)?.is_none_or(|stored| stored.fits(frm)))
}

/// False only if the file can be read, and no server would open that table with it.
pub fn describes_columns(dictionary: &Dictionary<'_>, rows: &[TableRow], frm: &[u8]) -> Result<bool> {
    let Some(frm) = Frm::parse(frm) else { return Ok(true) };
    Ok(Stored::read(dictionary, rows)?.is_none_or(|stored| frm.has_columns(&stored.shape)))
}
