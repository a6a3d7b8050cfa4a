//! Rows as `INSERT` statements.

use recover_schema::sql::{is_harmless, write_digits};
use recover_schema::value::write_literal;

use super::can_insert_history;
use crate::cell::{Cell, RowView};
use crate::error::Result;
use crate::sink::Sink;
use crate::table::Table;

/// A statement ends with the row that takes it beyond this, which leaves room in a packet of 16 MiB.
const LONGEST_STATEMENT: usize = 512 << 10;
/// In a long row, a value of more than this goes into variables, so many bytes into each.
const LONGEST_LITERAL: u64 = 4 << 10;
const BYTES_IN_VARIABLE: usize = 2 << 20;

/// What every script sets first. The values are exact under these, whatever the server's own settings.
pub(crate) const SESSION: &str = "SET NAMES utf8mb4;\n\
    SET time_zone = '+00:00', sql_mode = 'NO_AUTO_VALUE_ON_ZERO,ALLOW_INVALID_DATES', foreign_key_checks = 0;\n";
/// And what one that creates tables does.
pub(crate) const FOR_CREATING: &str = "SET autocommit = 1, check_constraint_checks = 0, innodb_strict_mode = 0;\n\
    /*M!100517 SET explicit_defaults_for_timestamp = 1 */;\n";

/// Gives the values of a row as SQL.
#[derive(Clone, Default)]
pub(crate) struct Literals {
    scratch: Vec<u8>,
    /// By position, the expressions that stand for long values.
    long: Vec<(usize, String)>,
}

impl Literals {
    /// Must come before the statement of each row. No packet would take a statement with all of a long row, so
    /// its values go into variables first.
    pub(crate) fn prepare(
        &mut self,
        sink: &mut Sink<'_>,
        row: RowView<'_>,
        positions: &[usize],
        is_long: bool,
    ) -> Result<()> {
        self.long.clear();
        let mut variables = 0;
        for position in positions.iter().filter(|_| is_long) {
            let cell = row.cell(*position);
            if cell.length()? > LONGEST_LITERAL {
                self.long.push((*position, write_variables(sink, cell, &mut variables)?));
            }
        }
        Ok(())
    }

    pub(crate) fn write(&mut self, out: &mut Vec<u8>, row: RowView<'_>, position: usize) -> Result<()> {
        let cell = row.cell(position);
        if cell.is_null() {
            out.extend_from_slice(b"NULL");
        } else if let Some((_, expression)) = self.long.iter().find(|(long, _)| *long == position) {
            out.extend_from_slice(expression.as_bytes());
        } else {
            write_literal(out, cell.column, cell.whole(&mut self.scratch)?)
                .map_err(|problem| cell.damaged(problem))?;
        }
        Ok(())
    }

    /// With commas between them.
    pub(crate) fn write_all(
        &mut self,
        out: &mut Vec<u8>,
        row: RowView<'_>,
        positions: &[usize],
    ) -> Result<()> {
        for (count, position) in positions.iter().enumerate() {
            if count > 0 {
                out.push(b',');
            }
            self.write(out, row, *position)?;
        }
        Ok(())
    }
}

/// Returns the expression that joins them again. `count` is how many variables the row has used.
fn write_variables(sink: &mut Sink<'_>, cell: Cell<'_>, count: &mut usize) -> Result<String> {
    // A longer result of CONCAT would be NULL, with no more than a warning.
    let length = cell.length()?;
    sink.text(&format!(
        "EXECUTE IMMEDIATE IF(@@max_allowed_packet >= {length}, 'DO 0', 'BEGIN NOT ATOMIC SIGNAL SQLSTATE ''45000'' \
         SET MESSAGE_TEXT = ''The next value needs a max_allowed_packet of {length} bytes''; END');\n"
    ));
    let (mut names, mut filled) = (Vec::new(), BYTES_IN_VARIABLE);
    cell.each_piece(&mut |piece| {
        if filled >= BYTES_IN_VARIABLE {
            *count += 1;
            sink.text(&format!("{}SET @piece{count} = X'", if names.is_empty() { "" } else { "';\n" }));
            names.push(format!("@piece{count}"));
            filled = 0;
        }
        write_digits(&mut sink.bytes, piece);
        filled += piece.len();
        sink.relieve().map(|()| true)
    })?;
    sink.text("';\n");
    Ok(format!("CONCAT({})", names.join(", ")))
}

/// Joins rows into statements.
#[derive(Clone)]
pub(crate) struct InsertWriter {
    /// Up to `VALUES`.
    head: String,
    positions: Vec<usize>,
    /// That of `row_end`, if history is written.
    end_of_version: Option<usize>,
    literals: Literals,
    /// Where in the sink the statement that is under way starts.
    start: Option<usize>,
}

impl InsertWriter {
    pub(crate) fn new(table: &Table<'_>) -> Self {
        let mut positions = table.written_columns();
        let period = table.definition.versioning.filter(|_| can_insert_history(table));
        positions.extend(period.map(|period| period.start));
        let end_of_version = period.map(|period| period.end);
        let names = table.list(&[&positions[..], end_of_version.as_slice()].concat());
        let head = format!("INSERT INTO {} ({names}) VALUES\n", table.unqualified());
        Self { head, positions, end_of_version, literals: Literals::default(), start: None }
    }

    pub(crate) fn write(&mut self, sink: &mut Sink<'_>, row: RowView<'_>, is_long: bool) -> Result<bool> {
        if self.end_of_version.is_none() && !row.is_current() {
            return Ok(false);
        }
        if is_long {
            self.finish(sink);
        }
        self.literals.prepare(sink, row, &self.positions, is_long)?;
        sink.text(if self.start.is_some() { ",\n(" } else { "" });
        let start = *self.start.get_or_insert_with(|| {
            let start = sink.bytes.len();
            sink.text(&self.head);
            sink.text("(");
            start
        });
        self.literals.write_all(&mut sink.bytes, row, &self.positions)?;
        match self.end_of_version {
            // The last moment differs from one release to the next.
            Some(_) if row.is_current() => sink.text(",DEFAULT"),
            Some(end) => {
                sink.text(",");
                self.literals.write(&mut sink.bytes, row, end)?;
            }
            None => {}
        }
        sink.text(")");
        if is_long || sink.bytes.len() - start > LONGEST_STATEMENT {
            self.finish(sink);
            sink.relieve()?;
        }
        Ok(true)
    }

    pub(crate) fn finish(&mut self, sink: &mut Sink<'_>) {
        let Some(start) = self.start.take() else { return };
        // Only names can have control characters.
        if is_harmless(self.head.as_bytes()) {
            sink.text(";\n");
        } else {
            let statement = sink.bytes.split_off(start);
            sink.statement(statement);
        }
    }
}
