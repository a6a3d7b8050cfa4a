//! Random statements that change rows.

use std::ops::Range;

use fastrand::Rng;

use super::column::Column;
use super::schema::Table;
use super::{chance, pick};

/// A change to some of the rows numbered in `rows`.
pub(super) fn change(random: &mut Rng, table: &Table, rows: Range<u32>) -> String {
    let first = random.u32(rows.clone());
    let rows = first..rows.end.min(first + pick(random, &[1, 5, 30, 30, 150]));
    let name = &table.name;
    let mut condition = format!("n >= {} AND n < {}", rows.start, rows.end);
    if chance(random, 25) {
        condition += &format!(" AND n % {} = 0", random.u8(2..5));
    }
    match random.u8(..20) {
        0..=3 => insert(random, "INSERT IGNORE", table, rows),
        // Often fails half-way on a duplicate, and is then rolled back by itself.
        4 => insert(random, "INSERT", table, rows),
        5 => insert(random, "REPLACE", table, rows),
        6 => format!(
            "{} ON DUPLICATE KEY UPDATE {}",
            insert(random, "INSERT", table, rows),
            assignments(random, table)
        ),
        7..=9 => format!("DELETE FROM {name} WHERE {condition}"),
        10 | 11 => {
            format!("DELETE FROM {name} WHERE {condition}; {}", insert(random, "INSERT IGNORE", table, rows))
        }
        12 => format!("UPDATE IGNORE {name} SET n = n + {} WHERE {condition}", random.i32(-40..40)),
        13 => format!("UPDATE {name} SET {} WHERE {condition}", assignments(random, table)),
        _ => format!("UPDATE IGNORE {name} SET {} WHERE {condition}", assignments(random, table)),
    }
}

pub(super) fn insert(random: &mut Rng, verb: &str, table: &Table, rows: Range<u32>) -> String {
    insert_columns(random, verb, table, &table.columns, rows)
}

/// A row's primary key depends only on its number, so an insert after a delete reuses the record.
pub(super) fn insert_columns(
    random: &mut Rng,
    verb: &str,
    table: &Table,
    columns: &[Column],
    rows: Range<u32>,
) -> String {
    let version = random.u32(..4);
    let names: Vec<_> = columns.iter().map(|column| column.name.as_str()).collect();
    let values: Vec<_> = columns
        .iter()
        .enumerate()
        .map(|(index, column)| column.value("seq", if index < table.key_columns { 0 } else { version }))
        .collect();
    format!(
        "{verb} INTO {} (n, {}) SELECT seq, {} FROM seq_{}_to_{}",
        table.name,
        names.join(", "),
        values.join(", "),
        rows.start,
        rows.end - 1
    )
}

fn assignments(random: &mut Rng, table: &Table) -> String {
    let mut columns: Vec<_> = table.columns.iter().collect();
    random.shuffle(&mut columns);
    columns.truncate(random.usize(1..=3));
    let assignments: Vec<_> =
        columns.iter().map(|column| format!("{} = {}", column.name, column.changed(random))).collect();
    assignments.join(", ")
}
