//! Statements that read a table through one of its indexes.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};

use super::table::quote;
use crate::server::Connection;

const WHOLE_PLANE: &str = "LINESTRING(POINT(-1e150, -1e150), POINT(1e150, 1e150))";

/// Each group is one FULLTEXT search, for the words that begin with one of its characters.
const INITIALS: [&str; 8] = ["08gow", "19hpx", "2aiqy", "3bjrz", "4cks", "5dlt", "6emu", "7fnv"];

/// Coordinates of the points from which a vector index is searched.
const CORNERS: [i32; 4] = [-300, 7, 500, 1200];

pub(super) struct Index {
    name: String,
    kind: String,
    parts: Vec<KeyPart>,
}

/// One column of an index.
struct KeyPart {
    column: String,
    whole: bool,
}

/// The statements for all indexes of one table.
#[derive(Default)]
pub(super) struct Reads {
    /// They read the clustered index, then each other tree.
    pub(super) scans: Vec<String>,
    /// They would wait for the rows of a prepared transaction.
    pub(super) locking_scans: Vec<String>,
    /// They use FULLTEXT and vector indexes.
    pub(super) searches: Vec<String>,
}

impl Index {
    /// `source` is the table as a FROM clause names it, and `columns` lists all that it has.
    pub(super) fn read_all(
        connection: &mut Connection,
        table: &str,
        source: &str,
        columns: &str,
    ) -> Result<Reads> {
        let mut indexes = Self::list(connection, table)?;
        let primary = indexes.remove("PRIMARY").map(|index| index.parts).unwrap_or_default();
        let mut reads = Reads::default();
        reads.scans.push(format!("SELECT {columns} FROM {source} USE INDEX ()"));
        for index in indexes.values() {
            let from = format!("FROM {source} FORCE INDEX ({})", quote(&index.name));
            let key = index.parts.iter().map(|part| part.column.as_str()).collect::<Vec<_>>().join(", ");
            let (list, statements) = match index.kind.as_str() {
                "BTREE" => {
                    // Select only what the index holds: a visit to the row would hide an entry that has none.
                    let covered = index.parts.iter().chain(&primary).filter(|part| part.whole);
                    let covered: Vec<_> = covered.map(|part| part.column.as_str()).chain(["1"]).collect();
                    let scan = format!("SELECT {} {from}", covered.join(", "));
                    if index.is_used_by(connection, &scan)? {
                        reads.scans.push(scan);
                    } else {
                        // The server answers no query from some indexes alone, such as those with a prefix.
                        let read =
                            format!("HANDLER opened READ {} FIRST LIMIT {}", quote(&index.name), u32::MAX);
                        reads
                            .locking_scans
                            .push(format!("HANDLER {table} OPEN AS opened; {read}; HANDLER opened CLOSE"));
                    }
                    continue;
                }
                "SPATIAL" => {
                    let scan = format!("SELECT {columns} {from} WHERE MBRIntersects({key}, {WHOLE_PLANE})");
                    (&mut reads.scans, vec![scan])
                }
                "FULLTEXT" => {
                    let search = |initials: &str| {
                        let words: String =
                            initials.chars().flat_map(|initial| [initial, '*', ' ']).collect();
                        format!(
                            "SELECT {columns} {from} WHERE MATCH ({key}) AGAINST ('{words}' IN BOOLEAN MODE)"
                        )
                    };
                    (&mut reads.searches, INITIALS.map(search).to_vec())
                }
                "VECTOR" => {
                    // A search skips a few nodes by chance, and other ones when it comes from elsewhere.
                    let dimensions = dimensions(connection, table, &key)?;
                    let search = |corner: usize| {
                        let point: Vec<_> =
                            (0..dimensions).map(|axis| CORNERS[(corner >> (axis % 2 * 2)) % 4]).collect();
                        let distance = format!("VEC_DISTANCE({key}, VEC_FromText('{point:?}'))");
                        format!("(SELECT {columns} {from} ORDER BY {distance} LIMIT 10000)")
                    };
                    (&mut reads.searches, vec![(0..16).map(search).collect::<Vec<_>>().join(" UNION ")])
                }
                // No query can use a long UNIQUE. CHECK TABLE reads it, and deleting a row looks its entry up.
                "HASH" => continue,
                kind => bail!("the judge cannot read the {kind} index {} of {table}", index.name),
            };
            for statement in statements {
                index.check_plan(connection, source, &statement)?;
                list.push(statement);
            }
        }
        Ok(reads)
    }

    fn list(connection: &mut Connection, table: &str) -> Result<BTreeMap<String, Self>> {
        let mut indexes = BTreeMap::new();
        for row in connection.text_rows(&format!("SHOW INDEX FROM {table}"))? {
            let (name, column, prefix, kind) = (&row[2], &row[4], &row[7], &row[10]);
            let new = || Self { name: name.clone(), kind: kind.clone(), parts: Vec::new() };
            let part = KeyPart { column: quote(column), whole: prefix == "NULL" };
            indexes.entry(name.clone()).or_insert_with(new).parts.push(part);
        }
        Ok(indexes)
    }

    fn is_used_by(&self, connection: &mut Connection, statement: &str) -> Result<bool> {
        Ok(connection.text_rows(&format!("EXPLAIN {statement}"))?.iter().any(|step| step[5] == self.name))
    }

    fn check_plan(&self, connection: &mut Connection, source: &str, statement: &str) -> Result<()> {
        // The server never chooses an R-tree of an empty table. CHECK TABLE still counts its entries.
        if self.kind == "SPATIAL" && connection.rows(&format!("SELECT 1 FROM {source} LIMIT 1"))?.is_empty() {
            return Ok(());
        }
        ensure!(self.is_used_by(connection, statement)?, "`{statement}` does not use the index");
        Ok(())
    }
}

fn dimensions(connection: &mut Connection, table: &str, column: &str) -> Result<usize> {
    let columns = connection.text_rows(&format!("SHOW COLUMNS FROM {table}"))?;
    let sql_type = columns.iter().find(|row| quote(&row[0]) == column).map(|row| row[1].as_str());
    let number = sql_type.and_then(|it| it.strip_prefix("vector(")?.strip_suffix(')')?.parse().ok());
    number.with_context(|| format!("{column} of {table} is no vector"))
}
