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
/// A FULLTEXT index never has a root.
const DESTROYED_INDEXES: &str = "SELECT COUNT(*) FROM information_schema.innodb_sys_indexes WHERE type & 32 = 0 AND IFNULL(page_no, -1) < 0";
const SESSION: &str = "SET SESSION TRANSACTION ISOLATION LEVEL READ UNCOMMITTED; SET max_statement_time = 30";

const SPACE_SIZE: std::ops::Range<usize> = 46..50;
const INSTANT_ROOT: u16 = 18;
const SPATIAL: u16 = 17854;
const INDEX: u16 = 17855;
const BLOB: u16 = 10;

/// What a server finds in a directory, as lines of text.
pub struct Aftermath {
    facts: BTreeSet<String>,
    complaints: BTreeSet<String>,
    is_older: bool,
    has_destroyed_index: bool,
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
        let has_destroyed_index = connection.value(DESTROYED_INDEXES)? != "0";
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
        let complaints = log.lines().filter_map(complaint).collect();
        Ok(Self { facts, complaints, is_older: crash.setup().is_older(), has_destroyed_index, log })
    }

    pub(super) fn has_corrupt_table(&self) -> bool {
        self.facts.iter().any(|fact| fact.ends_with("check error Corrupt"))
    }

    /// MariaDB 10.5 destroys trees and files before the commit, and its rollback brings back only their rows.
    pub(super) fn has_half_dropped_table(&self) -> bool {
        let complaints = ["but the index tree has been freed", "Could not find a valid tablespace file"];
        self.is_older && (self.has_destroyed_index || complaints.iter().any(|words| self.log.contains(words)))
    }

    /// When 10.5 rolls back the creation of a table, it leaves the file. We delete it, as later releases do.
    pub(super) fn excuse_stray_files(&mut self, expected: &Self) {
        let files = expected.facts.iter().filter_map(|fact| fact.strip_prefix("file ")?.strip_suffix(".ibd"));
        for name in files.filter(|_| expected.is_older) {
            let is_in_dictionary =
                |fact: &String| fact.contains("_sys_tables") && fact.contains(&format!(" {name} "));
            if !expected.facts.iter().any(is_in_dictionary) {
                let file = format!("{name}.ibd");
                self.facts.extend(expected.facts.iter().filter(|fact| fact.contains(&file)).cloned());
            }
        }
    }

    /// Nor does it always free the root of an index whose creation it rolls back.
    pub(super) fn excuse_stray_roots(&mut self, expected: &Self) {
        let listed = "SELECT * FROM information_schema.innodb_sys_indexes: ";
        let ids = expected.facts.iter().filter_map(|fact| fact.strip_prefix(listed)?.split(' ').next());
        let known: Vec<_> =
            ids.flat_map(str::parse).map(|id: u64| format!("index {:x?}", id.to_be_bytes())).collect();
        let is_stray = |fact: &&String| {
            expected.is_older
                && fact.contains(".ibd: index ")
                && !known.iter().any(|index| fact.contains(index))
        };
        self.facts.extend(expected.facts.iter().filter(is_stray).cloned());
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
        let is_table = name.extension().is_some_and(|extension| extension == "ibd");
        // 10.5 leaves the file of a table that it had only begun to create. That has no size in its header yet.
        if name.starts_with("ibdata1")
            || (is_table && std::fs::read(datadir.join(&name))?[SPACE_SIZE] != [0; 4])
        {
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
