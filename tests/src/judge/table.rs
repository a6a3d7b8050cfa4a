//! A table as the server describes it, and the statements that read and write all of it.

use anyhow::{Result, ensure};

use super::index::{Index, Reads};
use crate::server::Connection;

pub(super) struct Table {
    /// Qualified and quoted.
    pub(super) name: String,
    kind: Kind,
    /// The columns that can be written, as a list.
    stored_columns: String,
    pub(super) reads: Reads,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Plain,
    Versioned,
    /// It has an `FTS_DOC_ID` column, whose values cannot be used twice.
    Documents,
    Sequence,
}

/// The InnoDB tables, and those that the server cannot open, outside `mysql`, where it writes by itself.
pub(super) const LIST_TABLES: &str =
    "SELECT table_schema, table_name, table_type FROM information_schema.tables
    WHERE table_schema NOT IN ('mysql', 'information_schema', 'performance_schema')
    AND table_type NOT IN ('VIEW', 'TEMPORARY') AND IFNULL(engine, 'InnoDB') = 'InnoDB'";

impl Table {
    pub(super) fn discover(connection: &mut Connection) -> Result<Vec<Self>> {
        let names = connection.text_rows(LIST_TABLES)?;
        ensure!(!names.is_empty(), "there is no table to judge by");
        let describe = |row: &Vec<String>| {
            let kind = match row[2].as_str() {
                "SYSTEM VERSIONED" => Kind::Versioned,
                "SEQUENCE" => Kind::Sequence,
                _ => Kind::Plain,
            };
            Self::describe(connection, format!("{}.{}", quote(&row[0]), quote(&row[1])), kind)
        };
        names.iter().map(describe).collect()
    }

    fn describe(connection: &mut Connection, name: String, mut kind: Kind) -> Result<Self> {
        let columns = connection.text_rows(&format!("SHOW COLUMNS FROM {name}"))?;
        let stored = columns.iter().filter(|row| !row[5].contains("GENERATED")).map(|row| quote(&row[0]));
        let stored_columns = stored.collect::<Vec<_>>().join(", ");

        // By name, because `*` leaves out invisible columns.
        let mut all: Vec<_> = columns.iter().map(|row| quote(&row[0])).collect();
        let mut source = name.clone();
        if kind == Kind::Versioned {
            source += " FOR SYSTEM_TIME ALL";
            let definition = connection.text_rows(&format!("SHOW CREATE TABLE {name}"))?.concat().concat();
            if !definition.contains("PERIOD FOR SYSTEM_TIME") {
                all.extend(["row_start", "row_end"].map(quote));
            }
        }
        if all.contains(&quote("FTS_DOC_ID")) {
            kind = Kind::Documents;
        }
        let reads = Index::read_all(connection, &name, &source, &all.join(", "))?;
        Ok(Self { name, kind, stored_columns, reads })
    }

    pub(super) fn is_sequence(&self) -> bool {
        self.kind == Kind::Sequence
    }

    pub(super) fn is_versioned(&self) -> bool {
        self.kind == Kind::Versioned
    }

    /// Deletes, purges and inserts every row, which visits every index entry and frees and allocates pages.
    pub(super) fn rewrite(tables: &[Self], connection: &mut Connection) -> Result<()> {
        let of_kind = |kind| tables.iter().filter(move |table| table.kind == kind).enumerate();
        // These could not get their rows back as they were.
        for (_, Self { name, .. }) in of_kind(Kind::Versioned).chain(of_kind(Kind::Documents)) {
            connection.run(&format!("BEGIN; DELETE FROM {name}; ROLLBACK"))?;
        }
        for (number, Self { name, stored_columns, .. }) in of_kind(Kind::Plain) {
            connection.run(&format!(
                "CREATE TEMPORARY TABLE saved_{number} ENGINE = MyISAM SELECT {stored_columns} FROM {name};
                 DELETE FROM {name}"
            ))?;
        }
        connection.purge()?;
        for (number, Self { name, stored_columns, .. }) in of_kind(Kind::Plain) {
            connection.run(&format!(
                "INSERT INTO {name} ({stored_columns}) SELECT {stored_columns} FROM saved_{number};
                 DROP TEMPORARY TABLE saved_{number}"
            ))?;
        }
        Ok(())
    }
}

pub(super) fn quote(identifier: &str) -> String {
    format!("`{}`", identifier.replace('`', "``"))
}
