//! Conditions that a table on the live server is still what the script takes it for.

use recover_dictionary::ForeignKey;
use recover_schema::sql::write_quoted;

use crate::table::{Table, own_name_of, schema_of};

fn quoted(text: &str) -> String {
    let mut literal = Vec::new();
    write_quoted(&mut literal, text.as_bytes());
    String::from_utf8_lossy(&literal).into_owned()
}

fn written_names<'a>(table: &'a Table<'_>) -> Vec<&'a str> {
    table.written_columns().into_iter().map(|position| &*table.column(position).name).collect()
}

/// The end of a query for the live columns that the script knows, or with `operator` as `NOT IN` for the others.
fn live_columns(table: &Table<'_>, operator: &str) -> String {
    let names: Vec<_> = written_names(table).into_iter().chain([""]).map(quoted).collect();
    format!(
        "FROM information_schema.columns WHERE table_schema = {} AND table_name = {} AND column_name {operator} ({})",
        quoted(&schema_of(&table.name)),
        quoted(&own_name_of(&table.name)),
        names.join(", ")
    )
}

/// That none has been dropped, and no two have exchanged their names.
pub(super) fn has_its_columns(table: &Table<'_>) -> String {
    format!(
        "(SELECT IFNULL(GROUP_CONCAT(column_name ORDER BY ordinal_position), '') {}) = {}",
        live_columns(table, "IN"),
        quoted(&written_names(table).join(","))
    )
}

/// That a deletion loses no values of which the script knows nothing.
pub(super) fn has_no_other_columns(table: &Table<'_>) -> String {
    format!("NOT EXISTS (SELECT 1 {} AND is_generated = 'NEVER')", live_columns(table, "NOT IN"))
}

/// That the script checks every foreign key from or to the table.
pub(super) fn has_no_other_keys(table: &Table<'_>, keys: &[ForeignKey]) -> String {
    let known: Vec<_> =
        keys.iter().filter(|key| key.child == table.name || key.parent == table.name).collect();
    let mut pairs: Vec<_> =
        known.iter().map(|key| format!("({}, {})", quoted(&key.child), quoted(&key.parent))).collect();
    pairs.push("('', '')".to_owned());
    format!(
        "(SELECT COUNT(*) <= {} AND IFNULL(MIN((for_name, ref_name) IN ({})), TRUE) FROM \
         information_schema.innodb_sys_foreign WHERE BINARY {} IN (for_name, ref_name))",
        known.len(),
        pairs.join(", "),
        quoted(&table.name)
    )
}
