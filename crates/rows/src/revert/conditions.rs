//! Conditions that find a row.

use recover_schema::definition::ColumnType;
use recover_schema::sql::{identifier, write_digits};
use recover_schema::value::{self, Form};
use sha1::{Digest, Sha1};

use crate::cell::{Cell, RowView};
use crate::error::Result;
use crate::table::Table;

/// A longer string is compared by its digest. No index holds more of one than the second.
const LONGEST_COMPARED: u64 = 256;
const LONGEST_KEY: u64 = 3072;

/// The positions of the columns that tell a table's current rows apart. It may have none.
pub(super) fn key_columns(table: &Table<'_>) -> Vec<usize> {
    let parts = table.definition.clustered_key().into_iter().flat_map(|key| &key.parts);
    parts.map(|part| part.column).filter(|position| !table.definition.is_version_column(*position)).collect()
}

fn is_string(cell: Cell<'_>) -> bool {
    matches!(Form::of(cell.column), Form::Text | Form::Bytes)
}

/// That the column `name` has the value of `cell` under its collation, in a form for which an index is used.
pub(super) fn equals(name: &str, cell: Cell<'_>) -> Result<Vec<u8>> {
    let mut condition = identifier(name).into_bytes();
    if cell.is_null() {
        condition.extend(b" IS NULL");
        return Ok(condition);
    }
    if cell.length()? > LONGEST_KEY {
        return has_digest(name, cell);
    }
    let (mut scratch, damaged) = (Vec::new(), |problem| cell.damaged(problem));
    let bytes = cell.whole(&mut scratch)?;
    condition.extend(b" = ");
    // The short form of a FLOAT stores the same value, but does not equal it.
    match value::floating(cell.column, bytes).map_err(damaged)? {
        Some(number) => condition.extend(format!("{number:e}").bytes()),
        None => value::write_literal(&mut condition, cell.column, bytes).map_err(damaged)?,
    }
    Ok(condition)
}

fn has_digest(name: &str, cell: Cell<'_>) -> Result<Vec<u8>> {
    let mut digest = Sha1::new();
    if let ColumnType::Char = cell.column.kind {
        digest.update(value::string(cell.column, cell.whole(&mut Vec::new())?));
    } else {
        cell.each_piece(&mut |piece| {
            digest.update(piece);
            Ok(true)
        })?;
    }
    let name = identifier(name);
    let argument =
        if let ColumnType::Geometry = cell.column.kind { format!("CAST({name} AS BINARY)") } else { name };
    let mut condition = format!("UNHEX(SHA1({argument})) = X'").into_bytes();
    write_digits(&mut condition, &digest.finalize());
    condition.push(b'\'');
    Ok(condition)
}

/// That a column has the very bytes of `cell`.
fn is_exactly(cell: Cell<'_>) -> Result<Vec<u8>> {
    let (name, mut scratch) = (&cell.column.name, Vec::new());
    let is_listed = Form::of(cell.column) == Form::Listed;
    if cell.is_null() || !(is_string(cell) || is_listed) {
        return equals(name, cell);
    }
    if cell.length()? > LONGEST_COMPARED {
        return has_digest(name, cell);
    }
    let kind = if is_listed { "UNSIGNED" } else { "BINARY" };
    let write = if is_listed { value::write_plain } else { value::write_literal };
    let mut condition = format!("CAST({} AS {kind}) = ", identifier(name)).into_bytes();
    write(&mut condition, cell.column, cell.whole(&mut scratch)?).map_err(|problem| cell.damaged(problem))?;
    Ok(condition)
}

pub(super) fn all_of(conditions: Vec<Vec<u8>>) -> Vec<u8> {
    if conditions.is_empty() { b"TRUE".to_vec() } else { conditions.join(&b" AND "[..]) }
}

/// That a row has the key of `row`.
pub(super) fn has_key(row: RowView<'_>) -> Result<Vec<u8>> {
    let cells = key_columns(row.table).into_iter().map(|position| row.cell(position));
    Ok(all_of(cells.map(|cell| equals(&cell.column.name, cell)).collect::<Result<_>>()?))
}

/// That a row has all the values of `row`.
pub(super) fn is_row(row: RowView<'_>) -> Result<Vec<u8>> {
    let key = key_columns(row.table);
    let mut conditions = if key.is_empty() { Vec::new() } else { vec![has_key(row)?] };
    // A generated column among them may depend on the time zone.
    let stored = row.table.stored_columns().into_iter();
    for position in stored.filter(|position| !row.table.definition.is_version_column(*position)) {
        let cell = row.cell(position);
        if is_string(cell) || !key.contains(&position) {
            conditions.push(is_exactly(cell)?);
        }
    }
    Ok(all_of(conditions))
}
