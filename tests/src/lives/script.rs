//! The episodes of a life, and their random order.

use std::fs;
use std::path::Path;

use anyhow::Result;
use fastrand::Rng;
use rustix::process::Signal;

use super::life::Life;
use super::record::{Base, Record};
use super::statements::{Effect, IMPORTED, Sql};
use super::{binlog, chance, pick};
use crate::archiver::{Archive, Archiver};
use crate::server::Setup;

type Episode = fn(&mut Life) -> Result<()>;

/// Each episode, how often it may come, and the percentage of those times that it does.
const EPISODES: &[(Episode, usize, u8)] = &[
    (Life::statement, 10, 100),
    (Life::fulltext_write, 2, 100),
    (Life::unlogged_statement, 3, 80),
    (Life::statement_on_other_engine, 2, 60),
    (Life::change_engine, 2, 20),
    (Life::migration, 1, 50),
    (Life::import, 1, 35),
    (Life::traffic, 4, 100),
    (Life::large_write, 3, 80),
    (Life::checkpoint, 2, 50),
    (Life::note_time, 2, 100),
    (Life::backup, 2, 90),
    (Life::stopped_copy, 1, 80),
    (Life::restart, 1, 30),
    (Life::kill, 1, 70),
    (Life::upgrade, 1, 40),
    (Life::resize_log, 2, 30),
    (Life::restart_archiver, 2, 35),
    (Life::rotate_binlog, 1, 50),
    (Life::reset_master, 1, 25),
];

/// Leads a server through a life, in `folder`. Every episode begins and ends at a mark.
pub(super) fn live(setup: Setup, mut random: Rng, folder: &Path) -> Result<Record> {
    let mut episodes = Vec::new();
    for &(episode, times, percent) in EPISODES {
        for _ in 0..times {
            if chance(&mut random, percent) {
                episodes.push(episode);
            }
        }
    }
    random.shuffle(&mut episodes);
    episodes.insert(0, Life::backup);
    episodes.push(Life::note_time);
    episodes.push(if random.bool() { Life::traffic } else { Life::statement });

    let mut life = Life::begin(setup, random.fork(), folder)?;
    for episode in episodes {
        // How many numbers an episode draws can depend on timing, which must not change the next ones.
        life.random = random.fork();
        episode(&mut life)?;
    }
    life.end()
}

impl Life {
    fn statement(&mut self) -> Result<()> {
        for sql in self.draw(|author| author.logged())? {
            self.run_alone(&sql)?;
        }
        Ok(())
    }

    fn fulltext_write(&mut self) -> Result<()> {
        for sql in self.draw(|author| author.fulltext_write())? {
            self.run_alone(&sql)?;
        }
        Ok(())
    }

    fn unlogged_statement(&mut self) -> Result<()> {
        let sql = self.draw(|author| author.unlogged())?;
        self.run_alone(&sql)
    }

    fn statement_on_other_engine(&mut self) -> Result<()> {
        let sql = self.draw(|author| author.on_other_engine())?;
        self.run_alone(&sql)
    }

    fn change_engine(&mut self) -> Result<()> {
        let sql = self.draw(|author| author.change_engine())?;
        self.run_alone(&sql)
    }

    /// Statements that follow each other faster than the archiver looks.
    fn migration(&mut self) -> Result<()> {
        if self.setup.is_older() {
            return self.statement();
        }
        let start = self.record.last_mark().lsn;
        for _ in 0..3 {
            for sql in self.draw(|author| author.logged())? {
                self.run_alone_at_once(&sql)?;
            }
        }
        self.record.unwatched.push(start..self.record.last_mark().lsn);
        self.let_archiver_look()
    }

    /// Takes a table back to an export of itself.
    fn import(&mut self) -> Result<()> {
        let table = self.record.datadir().join("test").join(IMPORTED);
        let mut exported = Vec::new();
        self.control.run(&format!("FLUSH TABLES test.{IMPORTED} FOR EXPORT"))?;
        for path in ["ibd", "cfg"].map(|extension| table.with_extension(extension)) {
            exported.push((fs::read(&path)?, path));
        }
        self.control.run("UNLOCK TABLES")?;
        let update = Sql::aside(Effect::Rows, format!("UPDATE test.{IMPORTED} SET k = k + 1 WHERE id < 150"));
        self.run_alone(&update)?;
        self.run_alone(&Sql::aside(Effect::Ddl, format!("ALTER TABLE test.{IMPORTED} DISCARD TABLESPACE")))?;
        for (bytes, path) in exported {
            fs::write(path, bytes)?;
        }
        let start = self.record.last_mark().lsn;
        self.run_alone(&Sql::aside(Effect::Ddl, format!("ALTER TABLE test.{IMPORTED} IMPORT TABLESPACE")))?;
        self.record.imports.push(start..self.record.last_mark().lsn);
        fs::remove_file(table.with_extension("cfg"))?;
        // While the DISCARD lies after the checkpoint, the server's own recovery drops the table's redo, and
        // `mariadb-backup` leaves its file out.
        if self.random.bool() {
            self.checkpoint()?;
            self.run_alone(&update)?;
            return if chance(&mut self.random, 30) { self.kill() } else { self.backup() };
        }
        let first_new_base = self.record.bases.len();
        if self.random.bool() {
            self.kill()?;
        } else {
            self.backup()?;
            let is_full = |base: &&mut Base| base.increments.is_empty();
            for base in self.record.bases[first_new_base..].iter_mut().filter(is_full) {
                (base.first_lsn, base.lacks_import) = (start, true);
            }
        }
        self.checkpoint()
    }

    fn traffic(&mut self) -> Result<()> {
        let statements = if self.random.bool() { self.draw(|author| author.logged())? } else { Vec::new() };
        self.release_clients(90, 3)?;
        self.clients.wait_for_turns_left(70);
        for sql in statements {
            self.run(&sql)?;
            self.leave_statement_behind()?;
        }
        self.clients.wait_for_turns_left(0);
        self.end_traffic()
    }

    /// Writes about a quarter of the smallest ring, and little binary log.
    fn large_write(&mut self) -> Result<()> {
        self.is_marked = false;
        self.note("a large write")?;
        self.control.run(
            "SET binlog_format = MIXED, gtid_domain_id = 0;
             UPDATE test.counters SET c = REPEAT(MD5(k), 30000) WHERE id = 9;
             UPDATE test.counters SET c = LENGTH(c), k = k + 1 WHERE id = 9",
        )?;
        self.wait_for_archiver()?;
        self.mark().map(drop)
    }

    fn checkpoint(&mut self) -> Result<()> {
        self.note("a checkpoint")?;
        self.control.checkpoint()
    }

    /// Gives the last mark a time.
    fn note_time(&mut self) -> Result<()> {
        let mark = self.mark()?;
        self.wait_for_archiver()?;
        self.let_archiver_look()?;
        let time = self.control.value("SELECT DATE_FORMAT(UTC_TIMESTAMP(3), '%Y-%m-%dT%T.%fZ')")?;
        self.note(&format!("  mark {mark} is at {time}"))?;
        self.record.marks[mark].time = Some(time);
        // An archiver that ended now would have no sample from after that time.
        self.leave_mark_behind()?;
        self.mark().map(drop)
    }

    fn resize_log(&mut self) -> Result<()> {
        // That server does it only as it starts.
        if self.setup.is_older() {
            return self.restart();
        }
        let megabytes = self.random.u32(4..8);
        self.release_clients(60, 3)?;
        self.note(&format!("the log is resized to {megabytes} MiB"))?;
        self.control.run(&format!("SET GLOBAL innodb_log_file_size = {}", megabytes << 20))?;
        self.ring.follow_resize()?;
        self.clients.wait_for_turns_left(0);
        self.end_traffic()?;
        self.wait_for_archiver()
    }

    fn restart_archiver(&mut self) -> Result<()> {
        let (signal, code) = pick(&mut self.random, &[(Signal::TERM, Some(0)), (Signal::KILL, None)]);
        // Let it store what it has seen of statements without redo, for a kill loses its last quarter of a second.
        self.leave_mark_behind()?;
        self.release_clients(60, 3)?;
        self.clients.wait_for_turns_left(30);
        self.note(&format!("the archiver gets {signal:?}"))?;
        self.archiver.take().map(|archiver| archiver.end(signal, code)).transpose()?;
        self.clients.wait_for_turns_left(0);
        self.end_traffic()?;
        // A kill loses what it had seen since it last wrote a time.
        let start = Archive::open(&self.record.archive())?.timed_lsns()?.last().copied().unwrap_or(0);
        if self.random.bool() {
            self.statement()?;
        }
        self.note("the archiver starts again")?;
        self.archiver = Some(Archiver::start(&self.record.datadir(), &self.record.archive(), &[])?);
        self.wait_for_archiver()?;
        self.record.unwatched.push(start..self.control.status("Innodb_lsn_current")? + 1);
        Ok(())
    }

    fn rotate_binlog(&mut self) -> Result<()> {
        self.note("FLUSH BINARY LOGS")?;
        self.control.run("FLUSH BINARY LOGS")
    }

    fn reset_master(&mut self) -> Result<()> {
        self.leave_mark_behind()?;
        binlog::copy_series(&self.record.datadir(), &self.record.binlogs(self.series))?;
        self.note("RESET MASTER")?;
        self.control.run("RESET MASTER")?;
        self.series += 1;
        self.let_archiver_look()?;
        self.mark().map(drop)
    }
}
