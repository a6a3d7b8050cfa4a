//! All that DDL can leave behind: the dictionary, rows, files and pages.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use anyhow::{Result, ensure};

use super::definitions::Definitions;
use crate::Crash;
use crate::files::list_files;
use crate::judge::pages::allocated;
use crate::server::{Connection, Server, server_error_code};

const DICTIONARY: [&str; 7] =
    ["tables", "columns", "indexes", "fields", "foreign", "foreign_cols", "virtual"];
const STATISTICS: &str = "SELECT * FROM mysql.innodb_table_stats; SELECT * FROM mysql.innodb_index_stats";
const SESSION: &str = "SET SESSION TRANSACTION ISOLATION LEVEL READ UNCOMMITTED; SET max_statement_time = 30";

const INSTANT_ROOT: u16 = 18;
const SPATIAL: u16 = 17854;
const INDEX: u16 = 17855;
const BLOB: u16 = 10;

/// What a server finds in a directory, as lines of text.
pub struct Aftermath {
    facts: BTreeSet<String>,
    complaints: BTreeSet<String>,
    /// The server's error log.
    pub log: String,
}

impl Aftermath {
    /// Runs a server on `datadir`, and so changes it.
    pub(super) fn of(crash: &Crash, datadir: &Path, definitions: Option<&Definitions>) -> Result<Self> {
        crash.note_server(crash.setup(), datadir)?;
        definitions.map_or(Ok(()), |definitions| definitions.guess(datadir))?;
        let mut server = Server::start(crash.setup(), datadir)?;
        server.wait_for_rollback()?;
        let mut connection = server.connect()?;
        connection.run(SESSION)?;
        definitions.map_or(Ok(()), |definitions| definitions.fit(&mut connection, datadir))?;
        connection.purge()?;
        let mut facts = BTreeSet::new();
        for table in DICTIONARY {
            ask(
                &mut connection,
                &format!("SELECT * FROM information_schema.innodb_sys_{table}"),
                &mut facts,
            )?;
        }
        ask(&mut connection, STATISTICS, &mut facts)?;
        for row in connection.text_rows("SHOW TABLES")? {
            let table = format!("`{}`", row[0]);
            let read = format!("CHECKSUM TABLE {table} EXTENDED; CHECK TABLE {table} EXTENDED");
            ask(&mut connection, &read, &mut facts)?;
            // The next instant ALTER builds on whatever the last one has left in the root and the first row.
            let alter = format!("ALTER TABLE {table} ADD later INT DEFAULT 7 FIRST, ALGORITHM = INSTANT");
            ask(&mut connection, &format!("{alter}; FLUSH TABLES {table}; {read}"), &mut facts)?;
        }
        connection.purge()?;
        drop(connection);
        let log = server.stop()?;
        count_pages(datadir, &mut facts)?;
        let complaint =
            |line: &str| Some(line[line.find("[ERROR]").or(line.find("[Warning] InnoDB"))?..].into());
        Ok(Self { facts, complaints: log.lines().filter_map(complaint).collect(), log })
    }

    pub(super) fn has_corrupt_table(&self) -> bool {
        self.facts.iter().any(|fact| fact.ends_with("check error Corrupt"))
    }

    /// MariaDB 10.5 destroys trees and files before the commit, and its rollback brings back only their rows.
    pub(super) fn has_half_dropped_table(&self) -> bool {
        self.log.contains("MariaDB 10.5")
            && ["but the index tree has been freed", "Could not find a valid tablespace file"]
                .iter()
                .any(|complaint| self.log.contains(complaint))
    }

    /// Having rolled back the drop of a work table, 10.5 fails to load its indexes. It then drops that table without
    /// the `FTS_` tables of those indexes. After our rollback it drops them too.
    pub(super) fn excuse_orphans(&mut self, expected: &Self) {
        let is_work_table = |line: &str| line.contains("`#sql") && line.contains("index tree has been freed");
        let count_parts = |aftermath: &Self| {
            aftermath.facts.iter().filter(|fact| fact.starts_with("file test/FTS_")).count()
        };
        if expected.log.lines().any(is_work_table) && count_parts(self) < count_parts(expected) {
            let is_leftover = |fact: &&String| fact.contains("innodb_sys_") || fact.contains("test/FTS_");
            self.facts.extend(expected.facts.iter().filter(is_leftover).cloned());
            self.complaints.retain(|complaint| !complaint.contains("`FTS_"));
        }
    }

    /// Purge frees an index only if its file is open, and a server opens at its start only the files that have redo.
    pub(super) fn excuse_unfreed(&mut self, dropped_indexes: &[u64], expected: &Self) {
        for id in dropped_indexes {
            let ending = format!(".ibd: index {:x?}: 1", id.to_be_bytes());
            self.facts.retain(|fact| !fact.ends_with(&ending) || expected.facts.contains(fact));
        }
    }

    pub(super) fn compare(&self, expected: &Self) -> Result<()> {
        let surplus = |left: &BTreeSet<String>, right| -> String {
            left.difference(right).take(12).map(|line| format!("  {line}\n")).collect()
        };
        let (ours, theirs) = (surplus(&self.facts, &expected.facts), surplus(&expected.facts, &self.facts));
        ensure!(self.facts == expected.facts, "only ours:\n{ours}only the server's:\n{theirs}");
        let complaints = surplus(&self.complaints, &expected.complaints);
        ensure!(complaints.is_empty(), "the server's error log complains:\n{complaints}");
        Ok(())
    }
}

/// A refusal is an answer too: not every table can be altered instantly.
fn ask(connection: &mut Connection, sql: &str, facts: &mut BTreeSet<String>) -> Result<()> {
    match connection.text_rows(sql) {
        Ok(rows) => facts.extend(rows.iter().map(|row| format!("{sql}: {}", row.join(" ")))),
        Err(error) => facts.extend([format!("{sql}: error {}", server_error_code(&error).ok_or(error)?)]),
    }
    Ok(())
}

/// Notes each file, the indexes that own pages in it, and how many BLOB pages it has.
fn count_pages(datadir: &Path, facts: &mut BTreeSet<String>) -> Result<()> {
    let files = list_files(datadir)?.into_iter();
    for name in files.filter(|name| name.starts_with("test") || name.starts_with("ibdata1")) {
        let mut owners = BTreeMap::new();
        if name.starts_with("ibdata1") || name.extension().is_some_and(|extension| extension == "ibd") {
            for (number, page) in allocated(&datadir.join(&name))? {
                // The second and third extents are the doublewrite buffer.
                let extent = number / ((1 << 20) / page.len()).max(64);
                match u16::from_be_bytes([page[24], page[25]]) {
                    _ if name.starts_with("ibdata1") && matches!(extent, 1 | 2) => {}
                    INDEX | INSTANT_ROOT | SPATIAL => {
                        owners.insert(format!("index {:x?}", &page[66..74]), 1);
                    }
                    BLOB => *owners.entry("BLOB pages".to_owned()).or_default() += 1,
                    _ => {}
                }
            }
        }
        facts.insert(format!("file {}", name.display()));
        facts.extend(owners.iter().map(|(owner, count)| format!("{}: {owner}: {count}", name.display())));
    }
    Ok(())
}
