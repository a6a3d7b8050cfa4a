//! All that a client can see of a directory: tables, prepared transactions, and rows through every index.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail};

use super::table::{LIST_TABLES, Table};
use crate::files::content_hash;
use crate::server::{Connection, Row};

const LIST_PREPARED: &str = "XA RECOVER FORMAT = 'SQL'";
const LIST_DICTIONARY: &str = "SELECT name, table_id, space FROM information_schema.innodb_sys_tables";

/// The sorted rows that each statement returned.
pub(super) struct Contents(BTreeMap<String, Vec<Row>>);

impl Contents {
    pub(super) fn read(connection: &mut Connection, tables: &[Table]) -> Result<Self> {
        // Otherwise those scans have their turn once the prepared transactions are rolled back.
        let can_lock = connection.rows(LIST_PREPARED)?.is_empty();
        let scans = tables.iter().map(|table| &table.reads).flat_map(|reads| {
            reads.scans.iter().chain(&reads.searches).chain(reads.locking_scans.iter().filter(|_| can_lock))
        });
        let mut results = BTreeMap::new();
        for sql in [LIST_TABLES, LIST_DICTIONARY, LIST_PREPARED].into_iter().chain(scans.map(String::as_str))
        {
            let mut rows = connection.rows(sql)?;
            rows.sort_unstable();
            results.insert(sql.to_owned(), rows);
        }
        Ok(Self(results))
    }

    /// What must survive writing every row anew. A vector graph is built at random, and the server's
    /// FULLTEXT index can miss words after a crash that it then gains.
    pub(super) fn without_searches(&self, tables: &[Table]) -> Self {
        let mut results = self.0.clone();
        results.retain(|sql, _| !tables.iter().any(|table| table.reads.searches.contains(sql)));
        Self(results)
    }

    pub(super) fn prepared(&self) -> u64 {
        self.0[LIST_PREPARED].len() as u64
    }

    /// Rolls back the prepared transactions listed here, and returns whether there were any.
    pub(super) fn roll_back_prepared(&self, connection: &mut Connection) -> Result<bool> {
        for xid in self.0[LIST_PREPARED].iter().filter_map(|row| row.last()?.as_deref()) {
            connection.run(&format!("XA ROLLBACK {}", String::from_utf8_lossy(xid)))?;
        }
        Ok(self.prepared() > 0)
    }

    /// Like [`Self::compare`] without the dictionary, in which a later release has fewer tables of its own.
    pub(super) fn compare_rows(mut self, expected: &Self, tables: &[Table]) -> Result<()> {
        self.0.insert(LIST_DICTIONARY.to_owned(), expected.0[LIST_DICTIONARY].clone());
        self.compare(expected, tables)
    }

    pub(super) fn compare(&self, expected: &Self, tables: &[Table]) -> Result<()> {
        for (sql, theirs) in &expected.0 {
            let ours = self.0.get(sql).with_context(|| format!("a prepared transaction prevents `{sql}`"))?;
            if ours != theirs && !self.is_lost_by_server(sql, theirs, tables) {
                bail!(
                    "rows differ in `{sql}`: we have {}, the server has {}\nonly ours:\n{}only the server's:\n{}",
                    ours.len(),
                    theirs.len(),
                    surplus(ours, theirs),
                    surplus(theirs, ours)
                );
            }
        }
        Ok(())
    }

    /// Whether the server's result lacks a row in an index of a system-versioned table, and ours has them all.
    /// A DELETE there marks and unmarks each entry, and the server's rollback overlooks a crash in between.
    fn is_lost_by_server(&self, sql: &String, theirs: &[Row], tables: &[Table]) -> bool {
        let ours = &self.0[sql];
        tables.iter().filter(|table| table.is_versioned()).any(|table| {
            let (rows, indexes) = (&table.reads.scans[0], &table.reads.scans[1..]);
            (indexes.contains(sql) || table.reads.locking_scans.contains(sql))
                && ours.len() == self.0[rows].len()
                && theirs.len() < ours.len()
                && theirs.iter().all(|row| ours.binary_search(row).is_ok())
        })
    }
}

/// The first few rows that `others` lacks.
fn surplus(rows: &[Row], others: &[Row]) -> String {
    let missing = rows.iter().filter(|row| others.binary_search(row).is_err());
    missing
        .take(5)
        .map(|row| format!("  {}\n", row.iter().map(abbreviate).collect::<Vec<_>>().join(" | ")))
        .collect()
}

fn abbreviate(value: &Option<Vec<u8>>) -> String {
    match value {
        None => "NULL".to_owned(),
        Some(bytes) if bytes.len() <= 40 => format!("'{}'", bytes.escape_ascii()),
        Some(bytes) => {
            format!(
                "'{}'… ({} bytes, hash {:x})",
                bytes[..20].escape_ascii(),
                bytes.len(),
                content_hash(bytes)
            )
        }
    }
}
