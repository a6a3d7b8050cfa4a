//! The questions that the real server answers about a result. `docs/contributing/testing.md` lists them.

mod contents;
mod index;
pub mod pages;
pub(crate) mod structure;
mod table;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::Crash;
use crate::binary::{Report, number_after};
use crate::log_file::LogFile;
use crate::server::{Connection, Installation, Server};
use contents::Contents;
use table::Table;

/// `--innodb-read-only` would not do: it makes CHECK TABLE count unpurged index entries as rows.
const NO_PURGE: &str = "--innodb-force-recovery=2";
const DDL_LOG: &str = "ddl_recovery.log";

/// Lets the server apply the log and roll nothing back. Returns the stopped directory.
pub fn redo_by_server(crash: &Crash) -> Result<PathBuf> {
    redo_with_error_log(crash).map(|(datadir, _)| datadir)
}

fn redo_with_error_log(crash: &Crash) -> Result<(PathBuf, String)> {
    let datadir = crash.copy_for_server("server-redo")?;
    // Level 3 still rolls back the dictionary, and no level keeps the server from finishing DDL.
    if datadir.join(DDL_LOG).exists() {
        std::fs::remove_file(datadir.join(DDL_LOG))?;
    }
    let log = start(crash, &datadir, &["--innodb-force-recovery=4"])?.stop()?;
    Ok((datadir, log))
}

/// Is redo exact? Every allocated page of `redone` must equal the server's.
pub fn check_redo(crash: &Crash, redone: &Path) -> Result<()> {
    let (expected, log) = redo_with_error_log(crash)?;
    // The server leaves a file in place whose deletion is only logged; we finish the job.
    pages::compare(redone, &expected, |space| {
        Ok(LogFile::read(&crash.datadir())?.scan()?.deleted_spaces.contains(&space))
    })?;
    // Only a page that was written after redo has an LSN beyond the log. The server may write some as it
    // starts, and we do where the binary log decides a prepared transaction.
    let (end, has_prepared) = (end_of_log(&log)?, log.contains("in the XA prepared state"));
    pages::compare_system(crash.setup(), redone, &expected, |ours, theirs| {
        theirs > end || (has_prepared && ours > end)
    })
}

/// The tables that CHECK TABLE calls corrupt once the server has recovered a crash by itself.
pub(crate) fn corrupt_by_server(crash: &Crash) -> Result<Vec<String>> {
    let mut server = start(crash, &crash.copy_for_server("server")?, &[NO_PURGE])?;
    server.wait_for_rollback()?;
    let (mut connection, mut corrupt) = (connect(&server)?, Vec::new());
    for row in connection.text_rows(table::LIST_TABLES)? {
        let name = format!("{}.{}", table::quote(&row[0]), table::quote(&row[1]));
        if connection.text_rows(&format!("CHECK TABLE {name}"))?.iter().any(|line| line[3] == "Corrupt") {
            corrupt.push(name);
        }
    }
    Ok(corrupt)
}

fn end_of_log(error_log: &str) -> Result<u64> {
    let of_older = || number_after(error_log, "started; log sequence number ");
    number_after(error_log, "End of log at LSN=").or_else(of_older).context("the server gave no end of log")
}

/// How far a server has come after its recovery. Whether CHECK TABLE reports a delete-marked entry without a
/// row depends on that.
#[derive(Clone, Copy, PartialEq)]
enum Stage {
    BeforePurge,
    AfterPurge,
    Restarted,
}

/// What the server makes of a crash by itself.
pub struct Reference<'a> {
    crash: &'a Crash,
    datadir: PathBuf,
    error_log: String,
    transactions_found: u64,
    tables: Vec<Table>,
    recovered: Contents,
    /// The contents once the prepared transactions, if any, are rolled back too.
    settled: Option<Contents>,
}

impl<'a> Reference<'a> {
    /// Lets a server recover a copy.
    pub fn recover(crash: &'a Crash) -> Result<Self> {
        let datadir = crash.copy_for_server("server")?;
        let mut server =
            start(crash, &datadir, &[]).context("the server cannot recover this crash itself")?;
        server.wait_for_rollback()?;
        let mut connection = connect(&server)?;
        let tables = Table::discover(&mut connection)?;
        let recovered = Contents::read(&mut connection, &tables)?;
        let settled = recovered
            .roll_back_prepared(&mut connection)?
            .then(|| Contents::read(&mut connection, &tables))
            .transpose()?;
        drop(connection);
        let transactions_found = server.transactions_found()?;
        Ok(Self { crash, datadir, error_log: server.stop()?, transactions_found, tables, recovered, settled })
    }

    /// The server's own result, stopped cleanly and with its prepared transactions rolled back.
    pub fn datadir(&self) -> &Path {
        &self.datadir
    }

    /// Does the report agree with what the server found?
    pub(crate) fn check_report(&self, report: &Report) -> Result<()> {
        let end = end_of_log(&self.error_log)?;
        ensure!(report.reached_lsn == end, "we reached LSN {}, the server {end}", report.reached_lsn);
        let (found, prepared) = (self.transactions_found, self.recovered.prepared());
        let kept = report.prepared.iter().filter(|transaction| transaction.outcome == "kept").count() as u64;
        ensure!(kept == prepared, "the server has {prepared} prepared transactions, we report {report:?}");
        // Not an equality: the server also counts transactions that have no undo record left.
        ensure!(
            report.rolled_back.len() as u64 + kept <= found,
            "the server found {found} transactions: {report:?}"
        );
        Ok(())
    }

    /// Lets the server roll back the `left` transactions of a copy of `recovered`, and returns that copy.
    pub(crate) fn finish(&self, recovered: &Path, left: u64) -> Result<PathBuf> {
        let datadir = self.crash.copy_of(recovered, "ours-finished")?;
        let mut server = start(self.crash, &datadir, &[])?;
        self.check_left(&server, left)?;
        server.wait_for_rollback()?;
        self.check_error_log(&server.stop()?)?;
        Ok(datadir)
    }

    /// Puts the remaining questions to a copy of `recovered`.
    pub fn check(&self, recovered: &Path) -> Result<()> {
        if self.crash.setup().is_older() {
            self.check_upgrade(recovered, Installation::locate()?).context("after an upgrade to 10.11")?;
            self.check_upgrade(recovered, Installation::newer()?).context("after an upgrade to 11.8")?;
        }
        let datadir = self.crash.copy_of(recovered, "ours-served")?;
        self.check_before_purge(&datadir).context("before purge")?;
        self.check_purge_and_write(&datadir).context("on a server that purges and writes")?;
        self.check_next_crash(&datadir).context("after more writes and another crash")
    }

    /// No later server takes a log of 10.5 that has anything to redo.
    fn check_upgrade(&self, recovered: &Path, later: Installation) -> Result<()> {
        let datadir = self.crash.copy_of(recovered, "ours-upgraded")?;
        let setup = self.crash.setup().on(later)?;
        self.crash.note_server(&setup, &datadir)?;
        let server = Server::start(&setup, &datadir)?;
        self.check_left(&server, 0)?;
        Contents::read(&mut connect(&server)?, &self.tables)?.compare_rows(&self.recovered, &self.tables)
    }

    fn check_before_purge(&self, datadir: &Path) -> Result<()> {
        let server = start(self.crash, datadir, &[NO_PURGE])?;
        self.check_left(&server, 0)?;
        self.check_tables(&mut connect(&server)?, &self.recovered)?;
        self.check_error_log(&server.kill()?)
    }

    fn check_purge_and_write(&self, datadir: &Path) -> Result<()> {
        let server = start(self.crash, datadir, &[])?;
        // The server before this one may have written, to merge buffered changes or to rotate keys.
        self.check_transactions_left(&server, 0)?;
        let mut connection = connect(&server)?;
        self.recovered.roll_back_prepared(&mut connection)?;
        connection.purge()?;
        self.check_tables(&mut connection, self.settled())?;
        Table::rewrite(&self.tables, &mut connection)?;
        connection.run("BEGIN")?;
        for table in self.tables.iter().filter(|table| !table.is_sequence()) {
            connection.run(&format!("DELETE FROM {} LIMIT 20", table.name))?;
        }
        connect(&server)?.flush_log()?;
        self.check_error_log(&server.kill()?)
    }

    fn check_next_crash(&self, datadir: &Path) -> Result<()> {
        let mut server = start(self.crash, datadir, &[])?;
        server.wait_for_rollback()?;
        self.check_tables(&mut connect(&server)?, &self.settled().without_searches(&self.tables))?;
        self.check_error_log(&server.kill()?)
    }

    fn settled(&self) -> &Contents {
        self.settled.as_ref().unwrap_or(&self.recovered)
    }

    fn check_left(&self, server: &Server, active: u64) -> Result<()> {
        let log = server.error_log()?;
        ensure!(!log.contains("Starting crash recovery"), "redo is left to do:\n{log}");
        self.check_transactions_left(server, active)
    }

    fn check_transactions_left(&self, server: &Server, active: u64) -> Result<()> {
        let log = server.error_log()?;
        let prepared = self.recovered.prepared();
        ensure!(
            server.transactions_found()? == prepared + active,
            "exactly {prepared} prepared and {active} active transactions should be left unfinished:\n{log}"
        );
        Ok(())
    }

    fn check_tables(&self, connection: &mut Connection, expected: &Contents) -> Result<()> {
        Contents::read(connection, &self.tables)?.compare(expected, &self.tables)?;
        let mut complaints = self.complaints(connection)?;
        for stage in [Stage::Restarted, Stage::BeforePurge, Stage::AfterPurge] {
            if complaints.is_empty() {
                break;
            }
            let excused = self.own_complaints(stage)?;
            complaints.retain(|complaint| !excused.iter().any(|theirs| gist(theirs) == gist(complaint)));
        }
        ensure!(complaints.is_empty(), "CHECK TABLE complains:\n{}", complaints.join("\n"));
        Ok(())
    }

    /// What CHECK TABLE says of the server's own result.
    fn own_complaints(&self, stage: Stage) -> Result<Vec<String>> {
        let datadir = match stage {
            Stage::Restarted => self.datadir.clone(),
            _ => self.crash.copy_for_server("server-again")?,
        };
        let purges = stage == Stage::AfterPurge;
        let mut server = start(self.crash, &datadir, if purges { &[] } else { &[NO_PURGE] })?;
        server.wait_for_rollback()?;
        let mut connection = connect(&server)?;
        if purges {
            self.recovered.roll_back_prepared(&mut connection)?;
            connection.purge()?;
        }
        self.complaints(&mut connection)
    }

    fn complaints(&self, connection: &mut Connection) -> Result<Vec<String>> {
        let mut complaints = Vec::new();
        for table in &self.tables {
            let rows = connection.text_rows(&format!("CHECK TABLE {} EXTENDED", table.name))?;
            complaints
                .extend(rows.iter().map(|row| row.join(" ")).filter(|line| !line.ends_with(" status OK")));
        }
        Ok(complaints)
    }

    /// Purge and rollback report a missing index entry only here.
    fn check_error_log(&self, log: &str) -> Result<()> {
        let messages = log
            .lines()
            .filter_map(|line| line.find("[ERROR]").or(line.find("[Warning] InnoDB")).map(|at| &line[at..]));
        // What CHECK TABLE says of a delete-marked entry comes here too, and has been judged as its complaint.
        let messages = messages.filter(|message| gist(message) == *message);
        let new: Vec<_> = messages.filter(|message| !self.error_log.contains(message)).take(10).collect();
        ensure!(new.is_empty(), "the server's error log complains:\n{}", new.join("\n"));
        Ok(())
    }
}

/// A complaint without the entry, if that is a delete-marked one without a row. The server's purge leaves such
/// entries in indexes on virtual columns, and CHECK TABLE names only the first that it meets in each.
fn gist(complaint: &str) -> &str {
    match complaint.split_once("RECORD(info_bits=32,") {
        Some((index, _)) if index.contains("Clustered index record not found") => index,
        _ => complaint,
    }
}

fn start(crash: &Crash, datadir: &Path, options: &[&str]) -> Result<Server> {
    let setup = crash.setup().with(options);
    crash.note_server(&setup, datadir)?;
    Server::start(&setup, datadir)
}

/// Reads uncommitted rows, because MVCC would hide a change that rollback has missed.
fn connect(server: &Server) -> Result<Connection> {
    let mut connection = server.connect()?;
    connection.run(
        "SET SESSION TRANSACTION ISOLATION LEVEL READ UNCOMMITTED;
         SET sql_mode = 'NO_AUTO_VALUE_ON_ZERO', time_zone = '+00:00', foreign_key_checks = 0,
             max_statement_time = 300 /*M!110700 , mhnsw_ef_search = 10000 */",
    )?;
    Ok(connection)
}
