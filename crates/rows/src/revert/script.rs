//! The statements for one change.

use std::collections::BTreeSet;

use recover_dictionary::ForeignKey;
use recover_schema::names::quoted_name;
use recover_schema::sql::{identifier, printable, write_quoted};

use super::conditions::{all_of, equals, has_key, is_row, key_columns};
use super::definitions::{has_its_columns, has_no_other_columns, has_no_other_keys};
use crate::cell::RowView;
use crate::changes::Change;
use crate::error::Result;
use crate::format::sql::Literals;
use crate::show::describe_column;
use crate::sink::Sink;
use crate::table::Table;

/// `SIGNAL` takes no longer a message, with some room for what is wrong.
const LONGEST_NAME: usize = 400;

const DISTURBED: &str = "would not get its old values, as a trigger may cause";

pub(super) struct Script<'a> {
    pub sink: Sink<'a>,
    foreign_keys: &'a [ForeignKey],
    checks: &'a mut u64,
    literals: Literals,
    has_triggers: bool,
    /// The tables from which it deletes.
    shrinking: BTreeSet<usize>,
}

fn has_no_key(row: RowView<'_>) -> bool {
    key_columns(row.table).is_empty()
}

/// It locks, and so sees the latest commits.
fn exists(table: &str, condition: &[u8]) -> Vec<u8> {
    [format!("EXISTS (SELECT 1 FROM {table} WHERE ").as_bytes(), condition, b" FOR UPDATE)"].concat()
}

fn is_there(row: RowView<'_>) -> Result<Vec<u8>> {
    Ok(exists(&row.table.qualified(), &is_row(row)?))
}

fn is_gone(row: RowView<'_>) -> Result<Vec<u8>> {
    Ok([b"NOT ", &exists(&row.table.qualified(), &has_key(row)?)[..]].concat())
}

/// The end of a statement that changes just this row.
fn only(row: RowView<'_>) -> Result<Vec<u8>> {
    let (condition, limit) = if has_no_key(row) { (is_row(row)?, " LIMIT 1") } else { (has_key(row)?, "") };
    Ok([b" WHERE ", &condition[..], limit.as_bytes()].concat())
}

impl<'a> Script<'a> {
    pub(super) fn new(
        sink: Sink<'a>,
        foreign_keys: &'a [ForeignKey],
        checks: &'a mut u64,
        has_triggers: bool,
    ) -> Self {
        Self {
            sink,
            foreign_keys,
            checks,
            literals: Literals::default(),
            has_triggers,
            shrinking: BTreeSet::new(),
        }
    }

    fn write(&mut self, parts: &[&[u8]]) -> Result<()> {
        self.sink.statement(parts.concat());
        self.sink.relieve()
    }

    /// Notes the first `condition` that does not hold, with the row that it is about.
    fn require(&mut self, condition: &[u8], row: RowView<'_>, otherwise: &str) -> Result<()> {
        let positions = if has_no_key(row) { row.table.written_columns() } else { key_columns(row.table) };
        let values = positions
            .into_iter()
            .map(|position| describe_column(row, position))
            .collect::<Result<Vec<_>>>()?;
        self.require_of(
            condition,
            &format!("row {} ({})", row.table.sql_name(), values.join(", ")),
            otherwise,
        )
    }

    fn require_of_table(&mut self, condition: &str, table: &Table<'_>, otherwise: &str) -> Result<()> {
        self.require_of(condition.as_bytes(), &format!("table {}", table.sql_name()), otherwise)
    }

    fn require_of(&mut self, condition: &[u8], subject: &str, otherwise: &str) -> Result<()> {
        let name = printable(subject);
        // The server's messages have no room for wider characters.
        let name: String =
            name.chars().map(|it| if it.len_utf8() > 3 { '?' } else { it }).take(LONGEST_NAME).collect();
        let mut message = Vec::new();
        write_quoted(
            &mut message,
            printable(&format!("The {name} {otherwise}. Nothing is changed")).as_bytes(),
        );
        *self.checks += 1;
        self.write(&[
            b"SET @problem = IF(",
            condition,
            b", @problem, IFNULL(@problem, ",
            &message,
            b")), @checks = @checks + 1",
        ])
    }

    /// That a row is as `side` has it. `other` is the same row on the other side of its change.
    fn require_side(
        &mut self,
        side: Option<RowView<'_>>,
        other: Option<RowView<'_>>,
        otherwise: &str,
    ) -> Result<()> {
        match (side, other) {
            (Some(row), _) => self.require(&is_there(row)?, row, otherwise),
            (None, Some(row)) if !has_no_key(row) => self.require(&is_gone(row)?, row, otherwise),
            _ => Ok(()),
        }
    }

    pub(super) fn check_table(&mut self, table: &Table<'_>) -> Result<()> {
        if key_columns(table).is_empty() {
            let name = table.sql_name();
            self.sink.comment(&format!(
                "{name} has no key, so nothing tells whether this has run before. Run it once."
            ));
        }
        self.require_of_table(&has_its_columns(table), table, "is gone, or its columns have changed since")?;
        let otherwise = "has a newer foreign key. Run recover revert again, with log up to now";
        self.require_of_table(&has_no_other_keys(table, self.foreign_keys), table, otherwise)
    }

    /// For the last change to a row.
    pub(super) fn check(&mut self, change: Change<'_>) -> Result<()> {
        self.require_side(change.after, change.before, "has changed since")
    }

    pub(super) fn undo(&mut self, change: Change<'_>) -> Result<()> {
        let Some(row) = change.before.filter(|row| self.has_triggers && has_no_key(*row)) else {
            return self.write_reverse(change);
        };
        // A row that a trigger has disturbed must not pass for one that is alike.
        let table = row.table.qualified();
        let count =
            [format!("(SELECT COUNT(*) FROM {table} WHERE ").as_bytes(), &is_row(row)?, b" FOR UPDATE)"]
                .concat();
        let gain = if change.after.map(is_row).transpose()? == Some(is_row(row)?) { "" } else { " + 1" };
        self.write(&[b"SET @alike = ", &count, gain.as_bytes()])?;
        self.write_reverse(change)?;
        self.require(&[&count[..], b" >= @alike"].concat(), row, DISTURBED)
    }

    fn write_reverse(&mut self, change: Change<'_>) -> Result<()> {
        let changed = match (change.before, change.after) {
            (None, None) => return Ok(()),
            (Some(row), None) => return self.insert(row),
            (None, Some(row)) => {
                if self.shrinking.insert(change.table) {
                    let otherwise =
                        "has newer columns, whose values would be lost with the rows that are deleted";
                    self.require_of_table(&has_no_other_columns(row.table), row.table, otherwise)?;
                }
                self.write(&[format!("DELETE FROM {}", row.table.qualified()).as_bytes(), &only(row)?])?;
                row
            }
            (Some(old), Some(new)) => {
                let differs = |position: &usize| old.cell(*position).value != new.cell(*position).value;
                let mut positions = old.table.written_columns();
                if !positions.iter().any(differs) {
                    return Ok(());
                }
                // The server gives such a column the time, unless the statement gives it a value.
                positions.retain(|position| differs(position) || old.table.column(*position).follows_updates);
                self.update(old, &positions, &only(new)?)?;
                new
            }
        };
        // Without a key, one row can pass the check for several that are alike.
        if has_no_key(changed) {
            self.require(b"ROW_COUNT() = 1", changed, "has changed since")
        } else {
            Ok(())
        }
    }

    fn insert(&mut self, row: RowView<'_>) -> Result<()> {
        let positions = row.table.written_columns();
        self.literals.prepare(&mut self.sink, row, &positions, row.is_long(&positions)?)?;
        let mut statement =
            format!("INSERT INTO {} ({}) VALUES (", row.table.qualified(), row.table.list(&positions))
                .into_bytes();
        self.literals.write_all(&mut statement, row, &positions)?;
        self.write(&[&statement, b")"])
    }

    fn update(&mut self, row: RowView<'_>, positions: &[usize], end: &[u8]) -> Result<()> {
        self.literals.prepare(&mut self.sink, row, positions, row.is_long(positions)?)?;
        let mut statement = format!("UPDATE {} SET", row.table.qualified()).into_bytes();
        for (count, position) in positions.iter().enumerate() {
            let comma = if count > 0 { "," } else { "" };
            statement.extend(format!("{comma} {} = ", identifier(&row.table.column(*position).name)).bytes());
            self.literals.write(&mut statement, row, *position)?;
        }
        self.write(&[&statement, end])
    }

    /// For the first change to a row. Its statements do nothing unless a trigger has disturbed that.
    pub(super) fn mend(&mut self, change: Change<'_>) -> Result<()> {
        match (change.before, change.after) {
            (Some(row), _) if !has_no_key(row) => {
                let end = [&only(row)?[..], b" AND (", &is_row(row)?, b") IS NOT TRUE"].concat();
                self.update(row, &row.table.written_columns(), &end)
            }
            (None, Some(row)) if !has_no_key(row) => self.undo(change),
            _ => Ok(()),
        }
    }

    /// For the first and the last change to a row.
    pub(super) fn verify(&mut self, change: Change<'_>) -> Result<()> {
        if change.is_first {
            self.require_side(change.before, change.after, DISTURBED)?;
        }
        let Some(name) = change.before.or(change.after).map(|row| &row.table.name) else { return Ok(()) };
        let is_only = change.is_first && change.is_last;
        for key in self.foreign_keys {
            // A row that comes back needs its parent, and one that goes must leave no child behind.
            if let Some(row) = change.before.filter(|_| change.is_first && key.child == *name) {
                self.verify_reference(key, &key.child_columns, row, change.after.filter(|_| is_only))?;
            }
            if let Some(row) = change.after.filter(|_| change.is_last && key.parent == *name) {
                self.verify_reference(key, &key.parent_columns, row, change.before.filter(|_| is_only))?;
            }
        }
        Ok(())
    }

    /// That the values which `row` has in `columns` are in the parent of `key`, or not in its child. There is no
    /// need if the `other` side of the change has the same.
    fn verify_reference(
        &mut self,
        key: &ForeignKey,
        columns: &[String],
        row: RowView<'_>,
        other: Option<RowView<'_>>,
    ) -> Result<()> {
        let stored = row.table.stored_columns();
        let find = |name: &String| {
            stored
                .iter()
                .copied()
                .find(|position| row.table.column(*position).name.to_lowercase() == name.to_lowercase())
        };
        let Some(positions) = columns.iter().map(find).collect::<Option<Vec<_>>>() else { return Ok(()) };
        let is_same =
            |other: RowView<'_>| positions.iter().all(|at| other.cell(*at).value == row.cell(*at).value);
        if other.is_some_and(is_same) || positions.iter().any(|position| row.cell(*position).is_null()) {
            return Ok(());
        }
        let holds = |table: &str, names: &[String]| -> Result<Vec<u8>> {
            let conditions =
                names.iter().zip(&positions).map(|(name, position)| equals(name, row.cell(*position)));
            Ok(exists(&quoted_name(table), &all_of(conditions.collect::<Result<_>>()?)))
        };
        let condition = [holds(&key.parent, &key.parent_columns)?, holds(&key.child, &key.child_columns)?];
        self.require(
            &condition.join(&b" OR NOT "[..]),
            row,
            &format!("would break the foreign key {}", key.name),
        )
    }
}
