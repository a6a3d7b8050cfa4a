//! A live server with its clients and its archiver, and the steps of which episodes are made.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;

use super::clients::{Clients, STEADY_TABLES};
use super::contents::Contents;
use super::pick;
use super::record::{Mark, Record, Statement};
use super::ring::Ring;
use super::statements::{ASIDE_DOMAIN, Author, Effect, Sql, shared_tables};
use crate::archiver::Archiver;
use crate::binary::number_after;
use crate::server::{Connection, Server, Setup, server_error_code};

const OPTIONS: &[&str] = &[
    "--log-bin=bin",
    "--server-id=1",
    "--binlog-format=MIXED",
    "--innodb-purge-threads=1",
    "--innodb-log-file-size=4M",
    // So that 11.8 means by a character set what 10.11 does.
    "--loose-character-set-collations=",
];

/// Why the server may refuse a random statement. Failing DDL is part of a life.
const EXPECTED_ERRORS: [u16; 6] = [
    1062, // duplicate key
    1213, // deadlock with a client
    1435, // a table with a trigger cannot move to another schema
    1503, // a UNIQUE key does not suit the partitioning
    1526, // no partition for a row
    1736, // the tables of an exchange differ
];

/// Two would do for one whole look, but the archiver may also sleep inside one.
const ARCHIVER_SLEEPS: u64 = 6;

pub(super) struct Life {
    pub random: Rng,
    pub record: Record,
    pub setup: Setup,
    pub server: Server,
    pub control: Connection,
    pub clients: Clients,
    pub archiver: Option<Archiver>,
    pub ring: Ring,
    pub series: usize,
    /// Whether nothing has happened since the last mark.
    pub is_marked: bool,
    transcript: File,
}

impl Life {
    pub(super) fn begin(setup: Setup, mut random: Rng, folder: &Path) -> Result<Self> {
        let record = Record { folder: folder.to_owned(), ..Record::default() };
        let datadir = record.datadir();
        setup.install(&datadir)?;
        fs::create_dir_all(record.remote_folder())?;
        let setup = setup.with(OPTIONS);
        let server = Server::start(&setup, &datadir)?;
        let mut control = server.connect()?;
        let mut archiver = Archiver::start(&datadir, &record.archive(), &[])?;
        let start = control.status("Innodb_lsn_current")?;
        control.run(STEADY_TABLES)?;
        archiver.wait_for(start)?;
        let mut life = Self {
            clients: Clients::connect(&server, &mut random)?,
            archiver: Some(archiver),
            ring: Ring::open(&datadir, start)?,
            transcript: File::create(folder.join("life.txt"))?,
            series: 0,
            is_marked: false,
            random,
            record,
            setup,
            server,
            control,
        };
        life.note(&format!("begins on MariaDB {}", life.setup.installation().version()))?;
        for sql in life.draw(|author| author.beginning())? {
            life.run(&sql)?;
        }
        life.let_archiver_look()?;
        life.mark()?;
        Ok(life)
    }

    pub(super) fn note(&mut self, line: &str) -> Result<()> {
        Ok(writeln!(self.transcript, "{}", line.split_whitespace().collect::<Vec<_>>().join(" "))?)
    }

    pub(super) fn lsn(&mut self) -> Result<u64> {
        self.control.status("Innodb_lsn_current")
    }

    /// The end of the log, which is then in the file.
    pub(super) fn written_lsn(&mut self) -> Result<u64> {
        let lsn = self.lsn()?;
        self.control.flush_log()?;
        self.ring.follow(self.control.status("Innodb_lsn_flushed")?.min(lsn))?;
        Ok(lsn)
    }

    /// Stops the commits, and notes how things stand. Returns the number of the mark.
    pub(super) fn mark(&mut self) -> Result<usize> {
        if !self.is_marked {
            self.clients.pause();
            let contents = Contents::read(&mut self.control)?;
            let position = self.control.text_rows("SHOW MASTER STATUS")?[0][..2].join(":");
            let gtid = self.control.value("SELECT @@gtid_binlog_pos")?;
            let (lsn, setup, series) = (self.written_lsn()?, self.setup.clone(), self.series);
            self.note(&format!("  mark {}: LSN {lsn}, {position}, GTID {gtid}", self.record.marks.len()))?;
            self.record.marks.push(Mark { lsn, contents, setup, series, position, gtid, time: None });
            self.is_marked = true;
        }
        Ok(self.record.marks.len() - 1)
    }

    /// Draws statements for the tables as they are now.
    pub(super) fn draw<T>(&mut self, draw: impl FnOnce(&mut Author<'_>) -> T) -> Result<T> {
        let contents = match self.is_marked {
            true => self.record.last_mark().contents.clone(),
            false => Contents::read(&mut self.control)?,
        };
        let remote_folder = self.record.remote_folder();
        Ok(draw(&mut Author {
            random: &mut self.random,
            contents: &contents,
            remote_folder: &remote_folder,
            is_older: self.setup.is_older(),
        }))
    }

    /// Runs a statement, and returns whether the server took it.
    pub(super) fn run(&mut self, sql: &Sql) -> Result<bool> {
        self.is_marked = false;
        let (start, format) = (self.lsn()?, pick(&mut self.random, &["MIXED", "ROW"]));
        let domain = if sql.is_aside { ASIDE_DOMAIN } else { 0 };
        self.note(&format!("LSN {start}, {format}: {}", sql.text))?;
        self.control.run(&format!("SET binlog_format = {format}, gtid_domain_id = {domain}"))?;
        let result = self.control.run(&sql.text);
        if sql.effect == Effect::Ddl {
            let end = self.lsn()?;
            self.record.ddl.push(start..end);
        }
        match result {
            Err(error) if server_error_code(&error).is_some_and(|code| EXPECTED_ERRORS.contains(&code)) => {
                self.note(&format!("  fails: {}", error.root_cause())).map(|()| false)
            }
            result => result.map(|()| true),
        }
    }

    /// Runs a statement between two marks, without waiting for the archiver.
    pub(super) fn run_alone_at_once(&mut self, sql: &Sql) -> Result<()> {
        let before = self.mark()?;
        let is_done = self.run(sql)?;
        let lsns = self.record.marks[before].lsn..self.lsn()?;
        self.mark()?;
        let [old, new] = [before, before + 1].map(|mark| &self.record.marks[mark].contents);
        let is_ddl = sql.effect == Effect::Ddl;
        if is_done && (is_ddl || new.compare(old, |_| false).is_err()) {
            let (sql, removes_matches) = (sql.text.clone(), new.has_lost_matches_since(old));
            self.record.statements.push(Statement { sql, is_ddl, removes_matches, before, lsns });
        }
        Ok(())
    }

    /// Runs a statement so that the states before and after it can both be restored.
    pub(super) fn run_alone(&mut self, sql: &Sql) -> Result<()> {
        if sql.effect == Effect::Unlogged {
            self.leave_mark_behind()?;
            self.run(sql)?;
            self.let_archiver_look()?;
            return self.mark().map(drop);
        }
        self.run_alone_at_once(sql)?;
        if sql.effect == Effect::Ddl {
            self.leave_statement_behind()?;
        }
        Ok(())
    }

    /// Waits until the archive can tell the last DDL statement from the next. On 10.5 only the clock does.
    pub(super) fn leave_statement_behind(&mut self) -> Result<()> {
        if self.setup.is_older() {
            std::thread::sleep(Duration::from_millis(700));
        }
        self.let_archiver_look()
    }

    /// Moves the log on before something that writes none. Otherwise one LSN would stand for two marks.
    pub(super) fn leave_mark_behind(&mut self) -> Result<()> {
        self.run(&Sql::new(Effect::Rows, "UPDATE test.counters SET k = k + 1 WHERE id = 8".to_owned()))?;
        self.wait_for_archiver()
    }

    /// Lets the clients work until the next mark at most.
    pub(super) fn release_clients(&mut self, turns: u32, longest_pause: u64) -> Result<()> {
        self.is_marked = false;
        self.clients.allow(turns, longest_pause, shared_tables(&self.record.last_mark().contents));
        self.note(&format!("clients take up to {turns} turns"))
    }

    /// Ends the clients' work with a mark, and notes the log since the one before as theirs.
    pub(super) fn end_traffic(&mut self) -> Result<()> {
        let start = self.record.last_mark().lsn;
        self.mark()?;
        self.record.traffic.push(start..self.record.last_mark().lsn);
        Ok(())
    }

    pub(super) fn wait_for_archiver(&mut self) -> Result<()> {
        let lsn = self.written_lsn()?;
        self.archiver.as_mut().map_or(Ok(()), |archiver| archiver.wait_for(lsn))
    }

    /// Waits until the archiver has seen the definition files as they are now. It prints nothing while the log
    /// stands still, but it sleeps after each look, and the kernel counts that.
    pub(super) fn let_archiver_look(&mut self) -> Result<()> {
        let Some(archiver) = &self.archiver else { return Ok(()) };
        let path = format!("/proc/{}/status", archiver.process_id());
        let mut goal = None;
        loop {
            let status = fs::read_to_string(&path)?;
            ensure!(!status.contains("(zombie)"), "the archiver has ended; see archive.messages");
            let sleeps =
                number_after(&status, "\nvoluntary_ctxt_switches:\t").context("no count of sleeps")?;
            if sleeps >= *goal.get_or_insert(sleeps + ARCHIVER_SLEEPS) {
                return Ok(());
            }
            std::thread::sleep(Duration::from_millis(30));
        }
    }
}
