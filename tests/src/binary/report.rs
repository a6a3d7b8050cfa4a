//! The JSON report, read without any type of the product.

#![allow(missing_docs, reason = "docs/usage.md describes each field")]

use serde::Deserialize;

#[derive(Clone, Debug, Deserialize)]
pub struct Report {
    pub dry_run: bool,
    pub already_done: bool,
    pub checkpoint_lsn: u64,
    pub reached_lsn: u64,
    pub redo: Redo,
    pub rolled_back: Vec<RolledBack>,
    pub prepared: Vec<Prepared>,
    pub left_for_server: Vec<LeftForServer>,
    pub binlog: Option<BinlogPosition>,
    pub binlog_caveat: Option<String>,
    pub gtid_position: Option<String>,
    pub problems: Vec<Problem>,
    pub warnings: Vec<String>,
    pub seconds: Seconds,
}

impl Report {
    /// Undo records applied, over all transactions.
    pub fn rows_rolled_back(&self) -> u64 {
        self.rolled_back.iter().map(|transaction| transaction.rows).sum()
    }

    /// Undo records applied to one table, named like `test/t`.
    pub fn rows_rolled_back_in(&self, table: &str) -> u64 {
        let tables = self.rolled_back.iter().flat_map(|transaction| &transaction.tables);
        tables.filter(|entry| entry.name == table).map(|entry| entry.rows).sum()
    }
}

#[derive(Clone, Debug, Deserialize, PartialEq, Eq)]
pub struct Redo {
    pub records: u64,
    pub pages: u64,
    pub batches: u64,
}

#[derive(Clone, Debug, Deserialize, PartialEq, Eq)]
pub struct RolledBack {
    pub id: u64,
    pub rows: u64,
    pub tables: Vec<TableRows>,
}

#[derive(Clone, Debug, Deserialize, PartialEq, Eq)]
pub struct TableRows {
    pub name: String,
    pub rows: u64,
}

#[derive(Clone, Debug, Deserialize, PartialEq, Eq)]
pub struct Prepared {
    pub id: u64,
    pub xid: String,
    pub outcome: String,
}

#[derive(Clone, Debug, Deserialize, PartialEq, Eq)]
pub struct LeftForServer {
    pub id: u64,
    pub reason: String,
}

#[derive(Clone, Debug, Deserialize, PartialEq, Eq)]
pub struct BinlogPosition {
    pub file: String,
    pub offset: u64,
}

#[derive(Clone, Debug, Deserialize, PartialEq, Eq)]
pub struct Problem {
    pub table: Option<String>,
    pub file: Option<String>,
    pub problem: String,
    pub remedy: String,
    pub prevents_start: bool,
}

#[derive(Clone, Debug, Deserialize)]
pub struct Seconds {
    pub survey: f64,
    pub redo: f64,
    pub rollback: f64,
    pub write: f64,
    pub total: f64,
}
