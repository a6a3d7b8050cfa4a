//! A table as the server describes it, and the statements that read and write all of it.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};

use crate::server::Connection;

pub(super) struct Table {
    /// Qualified and quoted.
    pub(super) name: String,
    /// The columns that can be written, as a list.
    stored_columns: String,
    /// Statements that read the clustered index, then each other index.
    pub(super) scans: Vec<String>,
}

/// One column of an index.
struct KeyPart {
    column: String,
    whole: bool,
}

/// The InnoDB tables, and those that the server cannot open, outside `mysql`, where it writes by itself.
pub(super) const LIST_TABLES: &str = "SELECT table_schema, table_name FROM information_schema.tables
    WHERE table_schema NOT IN ('mysql', 'information_schema', 'performance_schema')
    AND table_type <> 'VIEW' AND IFNULL(engine, 'InnoDB') = 'InnoDB'";

impl Table {
    pub(super) fn discover(connection: &mut Connection) -> Result<Vec<Self>> {
        let names = connection.text_rows(LIST_TABLES)?;
        ensure!(!names.is_empty(), "there is no table to judge by");
        names
            .iter()
            .map(|row| Self::describe(connection, format!("{}.{}", quote(&row[0]), quote(&row[1]))))
            .collect()
    }

    fn describe(connection: &mut Connection, name: String) -> Result<Self> {
        let columns = connection.text_rows(&format!("SHOW COLUMNS FROM {name}"))?;
        let stored = columns.iter().filter(|row| !row[5].contains("GENERATED")).map(|row| quote(&row[0]));
        let stored_columns = stored.collect::<Vec<_>>().join(", ");

        let mut indexes = BTreeMap::<String, Vec<KeyPart>>::new();
        for row in connection.text_rows(&format!("SHOW INDEX FROM {name}"))? {
            let (index, column, prefix, kind) = (&row[2], &row[4], &row[7], &row[10]);
            ensure!(kind == "BTREE", "the judge cannot read the {kind} index {index} of {name}");
            indexes
                .entry(index.clone())
                .or_default()
                .push(KeyPart { column: quote(column), whole: prefix == "NULL" });
        }
        let primary = indexes.remove("PRIMARY").unwrap_or_default();

        let mut scans = vec![format!("SELECT * FROM {name} USE INDEX ()")];
        for (index, parts) in &indexes {
            // Select only what the index holds: a visit to the row would hide an entry that has none.
            let covered =
                parts.iter().chain(&primary).filter(|part| part.whole).map(|part| part.column.as_str());
            let list = covered.chain(["1"]).collect::<Vec<_>>().join(", ");
            let scan = format!("SELECT {list} FROM {name} FORCE INDEX ({})", quote(index));
            let plan = connection.text_rows(&format!("EXPLAIN {scan}"))?;
            ensure!(plan.iter().any(|step| step[5] == *index), "`{scan}` does not use the index: {plan:?}");
            scans.push(scan);
        }
        Ok(Self { name, stored_columns, scans })
    }

    /// Deletes, purges and inserts every row, which visits every index entry and frees and allocates pages.
    pub(super) fn rewrite(tables: &[Self], connection: &mut Connection) -> Result<()> {
        for (number, Self { name, stored_columns, .. }) in tables.iter().enumerate() {
            connection.run(&format!(
                "CREATE TEMPORARY TABLE saved_{number} ENGINE = MyISAM SELECT {stored_columns} FROM {name};
                 DELETE FROM {name}"
            ))?;
        }
        connection.purge()?;
        for (number, Self { name, stored_columns, .. }) in tables.iter().enumerate() {
            connection.run(&format!("INSERT INTO {name} ({stored_columns}) SELECT * FROM saved_{number}"))?;
        }
        Ok(())
    }
}

fn quote(identifier: &str) -> String {
    format!("`{}`", identifier.replace('`', "``"))
}
