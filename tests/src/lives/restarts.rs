//! The episodes in which the server ends: restarts, stopped copies, kills and the upgrade.

use std::fs;
use std::time::Duration;

use anyhow::{Result, anyhow};

use super::clients::Clients;
use super::life::Life;
use super::record::{Base, BaseKind, Record, errors_in};
use super::statements::Effect;
use super::{binlog, chance};
use crate::files::{copy_datadir, list_files};
use crate::server::{Installation, Server};

impl Life {
    pub(super) fn restart(&mut self) -> Result<()> {
        self.stop_server()?;
        self.start_server()
    }

    pub(super) fn stopped_copy(&mut self) -> Result<()> {
        self.stop_server()?;
        self.keep_directory(BaseKind::StoppedCopy, "stopped")?;
        self.start_server()
    }

    /// Does nothing in a life that began on 11.8, or on 10.5, whose archive would end.
    pub(super) fn upgrade(&mut self) -> Result<()> {
        if self.setup.is_newer() || self.setup.is_older() {
            return Ok(());
        }
        if self.random.bool() {
            // With no undo log left, 11.8 moves the rollback segments into files of their own.
            self.control.run("SET GLOBAL innodb_fast_shutdown = 0")?;
        }
        self.stop_server()?;
        self.setup = self.setup.on(Installation::newer()?)?;
        self.start_server()
    }

    /// Kills the server under its clients, and perhaps inside DDL. The next mark is its own recovery.
    pub(super) fn kill(&mut self) -> Result<()> {
        let start = self.record.last_mark().lsn;
        let statement = self.draw(|author| author.crash_safe())?.filter(|_| chance(&mut self.random, 70));
        // 10.5 does not recover from a kill inside DDL.
        let statement = statement.filter(|sql| !self.setup.is_older() || sql.effect == Effect::Rows);
        let mut connection = self.server.connect()?;
        self.release_clients(120, 1)?;
        self.clients.wait_for_turns_left(80);
        let mut running = None;
        if let Some(sql) = statement {
            self.note(&format!("just before the kill: {}", sql.text))?;
            running = Some(std::thread::spawn(move || drop(connection.run(&sql.text))));
            std::thread::sleep(Duration::from_micros(self.random.u64(..8000)));
        }
        self.note("the server is killed")?;
        let log = self.server.end_abruptly()?;
        self.keep_errors(&log);
        self.clients.disconnect()?;
        self.keep_directory(BaseKind::Killed, "killed")?;
        self.start_server()?;
        if let Some(thread) = running {
            thread.join().map_err(|_| anyhow!("a client panicked"))?;
            self.remove_dead_links()?;
            let lsns = start..self.record.last_mark().lsn;
            self.record.ddl.push(lsns.clone());
            self.record.unwatched.push(lsns);
        }
        Ok(())
    }

    /// A kill inside `CREATE TABLE … DATA DIRECTORY` can leave the link behind, and `mariadb-backup` then fails.
    fn remove_dead_links(&self) -> Result<()> {
        let datadir = self.record.datadir();
        for link in list_files(&datadir)?.into_iter().map(|name| datadir.join(name)) {
            let is_link = link.extension().is_some_and(|extension| extension == "isl");
            if is_link
                && !link.with_extension("frm").exists()
                && !fs::exists(fs::read_to_string(&link)?.trim())?
            {
                fs::remove_file(link)?;
            }
        }
        Ok(())
    }

    /// Stops or kills the server at the last mark, and then stops the archiver.
    pub(super) fn end(mut self) -> Result<Record> {
        if self.random.bool() {
            self.stop_server()?;
        } else {
            self.note("the server is killed")?;
            let log = self.server.end_abruptly()?;
            self.keep_errors(&log);
            self.clients.disconnect()?;
        }
        self.archiver.take().map(|archiver| archiver.stop()).transpose()?;
        binlog::copy_series(&self.record.datadir(), &self.record.binlogs(self.series))?;
        self.record.log = self.ring.finish()?;
        Ok(self.record)
    }

    fn stop_server(&mut self) -> Result<()> {
        self.note("the server stops")?;
        self.clients.disconnect()?;
        let log = self.server.shut_down()?;
        self.keep_errors(&log);
        Ok(())
    }

    fn keep_errors(&mut self, log: &str) {
        self.record.logged_errors.extend(errors_in(log).map(str::to_owned));
    }

    fn keep_directory(&mut self, kind: BaseKind, name: &str) -> Result<()> {
        let name = format!("{name}-{}", self.record.bases.len());
        let folder = self.record.folder.join(&name);
        copy_datadir(&self.record.datadir(), &folder)?;
        self.record.bases.push(Base {
            kind,
            folder,
            increments: Vec::new(),
            first_lsn: self.record.last_mark().lsn,
            next_mark: self.record.marks.len(),
            equals_next_mark: true,
            overlaps_ddl: false,
            lacks_import: false,
        });
        self.note(&format!("its directory is copied to {name}"))
    }

    fn start_server(&mut self) -> Result<()> {
        if chance(&mut self.random, 40) {
            self.setup = self.setup.with(&[format!("--innodb-log-file-size={}M", self.random.u8(4..8))]);
        }
        let (start, undo_file) = (self.record.last_mark().lsn, self.record.datadir().join("undo001"));
        let had_undo_files = undo_file.exists();
        self.server = Server::start(&self.setup, &self.record.datadir())?;
        self.ring.follow_restart()?;
        self.server.wait_for_rollback()?;
        self.control = self.server.connect()?;
        self.clients = Clients::connect(&self.server, &mut self.random)?;
        let size = self.control.value("SELECT @@innodb_log_file_size")?;
        self.note(&format!("MariaDB {} starts with a log of {size}", self.setup.installation().version()))?;
        self.is_marked = false;
        self.mark()?;
        // An upgraded server tries that at each start, until it finds no undo log left.
        if undo_file.exists() && !had_undo_files {
            self.note("  it has made undo tablespaces")?;
            self.record.new_undo_files = Some(start..self.record.last_mark().lsn);
        }
        self.wait_for_archiver()
    }
}
