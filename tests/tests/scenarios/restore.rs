//! Point-in-time restore. A result must show what the live server showed at that moment.

mod archiver;
mod backups;
mod binlog;
mod browsing;
mod definitions;
mod how_to;
mod imports;
mod later_log;
mod odd_backups;
mod older;
mod rows;
mod statements;

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use recover_tests::Scenario;
use recover_tests::archiver::Archiver;
use recover_tests::binary::{Run, succeed};
use recover_tests::files::{Fingerprint, copy_datadir, scratch};
use recover_tests::server::{Connection, Server, Setup};
use tempfile::TempDir;

use crate::TABLE;

/// The definitions and rows of all user schemas at one LSN.
struct Moment {
    lsn: u64,
    contents: Vec<String>,
}

fn contents(connection: &mut Connection) -> Result<Vec<String>> {
    const OURS: &str = "NOT IN ('mysql', 'sys', 'information_schema', 'performance_schema')";
    let mut queries = vec![
        format!(
            "SELECT schema_name, default_collation_name FROM information_schema.schemata WHERE schema_name {OURS} ORDER BY 1"
        ),
        format!(
            "SELECT trigger_name, event_object_table, action_statement FROM information_schema.triggers WHERE trigger_schema {OURS} ORDER BY 1"
        ),
    ];
    let tables = format!(
        "SELECT CONCAT('`', table_schema, '`.`', table_name, '`') FROM information_schema.tables WHERE table_schema {OURS} ORDER BY 1"
    );
    for table in connection.text_rows(&tables)?.concat() {
        queries.extend(
            ["SHOW CREATE TABLE", "CHECKSUM TABLE", "CHECK TABLE"].map(|verb| format!("{verb} {table}")),
        );
    }
    queries.iter().map(|query| Ok(format!("{:?}", connection.text_rows(query)?))).collect()
}

/// A live server with [`TABLE`], and a folder for backups, archives and results.
struct Site {
    scenario: Scenario,
    setup: Setup,
    /// For every run of the binary.
    flags: Vec<String>,
    folder: TempDir,
}

fn flag(name: &str, path: &Path) -> String {
    format!("--{name}={}", path.display())
}

impl Site {
    fn new(setup: Setup) -> Result<Self> {
        let mut scenario = Scenario::on(setup.clone())?;
        scenario.commit(TABLE)?;
        Ok(Self { scenario, setup, flags: Vec::new(), folder: scratch()? })
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Commits `sql`, and notes how things stand then.
    fn commit(&mut self, sql: &str) -> Result<Moment> {
        self.scenario.commit(sql)?;
        let mut connection = self.scenario.server().connect()?;
        let lsn = self.scenario.lsn()?;
        connection.flush_log()?;
        Ok(Moment { lsn, contents: contents(&mut connection)? })
    }

    /// Writes about 1 MB of log.
    fn churn(&mut self) -> Result<Moment> {
        self.commit("UPDATE t SET c = REPEAT(MD5(c), 3), k = k + 1")
    }

    fn backup(&self, name: &str) -> Result<PathBuf> {
        self.scenario.backup(&self.path(name), None).map(|()| self.path(name))
    }

    fn increment(&self, name: &str, base: &Path) -> Result<PathBuf> {
        self.scenario.backup(&self.path(name), Some(base)).map(|()| self.path(name))
    }

    fn run_backup_tool(&self, backup: &Path, arguments: &[&str]) -> Result<()> {
        let mut command = self.setup.installation().program("mariadb-backup")?;
        succeed(command.arg("--no-defaults").args(arguments).arg(flag("target-dir", backup)))
    }

    /// Stops the server, copies its directory and starts it again.
    fn stopped_copy(&mut self, name: &str) -> Result<PathBuf> {
        let copy = self.path(name);
        self.scenario.restart(&[], |datadir| copy_datadir(datadir, &copy))?;
        Ok(copy)
    }

    fn archiver(&mut self) -> Result<Archiver> {
        let flags: Vec<_> = self.flags.iter().map(String::as_str).collect();
        let mut archiver = Archiver::start(&self.scenario.datadir(), &self.path("archive"), &flags)?;
        self.catch_up(&mut archiver)?;
        Ok(archiver)
    }

    fn catch_up(&mut self, archiver: &mut Archiver) -> Result<()> {
        let lsn = self.scenario.lsn()?;
        self.scenario.server().connect()?.flush_log()?;
        archiver.wait_for(lsn)
    }

    fn archive_flag(&self) -> String {
        flag("log-dir", &self.path("archive"))
    }

    fn copy(&self, base: &Path) -> Result<PathBuf> {
        copy_datadir(base, &self.path("copy"))?;
        Ok(self.path("copy"))
    }

    fn run(&self, datadir: &Path, flags: &[&str]) -> Result<Run> {
        Run::new(
            datadir,
            &flags.iter().copied().chain(self.flags.iter().map(String::as_str)).collect::<Vec<_>>(),
        )
    }

    /// Recovers a copy of `base`, and checks that it shows `moment`.
    fn restore(&self, base: &Path, flags: &[&str], moment: &Moment) -> Result<PathBuf> {
        let copy = self.copy(base)?;
        self.run(&copy, flags)?.exited_with(0)?;
        self.check(&copy, moment)?;
        Ok(copy)
    }

    fn restore_from_archive(&self, base: &Path, moment: &Moment) -> Result<PathBuf> {
        self.restore(base, &[&self.archive_flag(), &format!("--target-lsn={}", moment.lsn)], moment)
    }

    fn check(&self, datadir: &Path, moment: &Moment) -> Result<()> {
        assert_eq!(self.serve(datadir)?, moment.contents, "at LSN {}", moment.lsn);
        Ok(())
    }

    /// What a server shows on a copy, on which it must find nothing to do.
    fn serve(&self, datadir: &Path) -> Result<Vec<String>> {
        self.run(datadir, &["verify"])?.exited_with(0)?;
        copy_datadir(datadir, &self.path("served"))?;
        let server = Server::start(&self.setup, &self.path("served"))?;
        let found = contents(&mut server.connect()?)?;
        assert_eq!(server.transactions_found()?, 0);
        let log = server.kill()?;
        ensure!(!log.contains("Starting crash recovery") && !log.contains("[ERROR]"), "{log}");
        Ok(found)
    }

    /// A run on a copy that must be refused with `words`, and change nothing.
    fn refuse(&self, base: &Path, flags: &[&str], words: &str) -> Result<Run> {
        let copy = self.path("refused");
        copy_datadir(base, &copy)?;
        let before = Fingerprint::of(&copy)?;
        let run = self.run(&copy, flags)?.exited_with(1)?;
        assert!(run.stderr.contains(words), "no `{words}` in {run:?}");
        assert_eq!(before.differences(&Fingerprint::of(&copy)?), [""; 0]);
        Ok(run)
    }
}
