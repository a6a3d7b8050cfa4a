//! Driving a server towards a crash.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread::JoinHandle;

use anyhow::{Context, Result, anyhow, ensure};

use crate::Crash;
use crate::binary::succeed;
use crate::log_file::LogFile;
use crate::server::{Connection, Server, Setup, server_error_code};

const LOCK_WAIT_TIMEOUT: u16 = 1205;
const DEADLOCK: u16 = 1213;

/// Runs a test with a small MariaDB 10.11, then with a small 11.8.
pub fn on_both_servers(test: impl FnMut(Setup) -> Result<()>) -> Result<()> {
    on_each(vec![Setup::small()?, Setup::small_newer()?], test)
}

/// The same, and with a small 10.5 too.
pub fn on_all_servers(test: impl FnMut(Setup) -> Result<()>) -> Result<()> {
    on_each(vec![Setup::small_older()?, Setup::small()?, Setup::small_newer()?], test)
}

fn on_each(setups: Vec<Setup>, mut test: impl FnMut(Setup) -> Result<()>) -> Result<()> {
    setups.into_iter().try_for_each(|setup| {
        let server = format!("on MariaDB {}", setup.installation().version());
        // Shown with a failed assertion, which carries no context.
        println!("{server}");
        test(setup).context(server)
    })
}

/// A running server on a fresh data directory.
pub struct Scenario {
    server: Server,
    control: Connection,
    open: Vec<Connection>,
    clients: Vec<JoinHandle<Result<()>>>,
    /// The directory in which the server runs.
    live: Crash,
    stopped_copy: Option<Crash>,
}

/// One run of a server, seen from three states of its data files. All have the whole log.
pub struct Recording {
    /// No page was written since [`Scenario::record`], so the log can be cut anywhere.
    pub unflushed: Crash,
    /// The files at the kill, but with the first checkpoint: pages are ahead of the log that is replayed.
    pub flushed: Crash,
    /// What the kill left.
    pub killed: Crash,
}

impl Scenario {
    /// With a small MariaDB 10.11.
    pub fn new() -> Result<Self> {
        Self::on(Setup::small()?)
    }

    /// With more server options, which also apply to the servers that judge.
    pub fn with_options(options: &[impl AsRef<str>]) -> Result<Self> {
        Self::on(Setup::small()?.with(options))
    }

    /// With any release and options.
    pub fn on(setup: Setup) -> Result<Self> {
        Self::start(Crash::install(setup)?, None)
    }

    fn start(live: Crash, stopped_copy: Option<Crash>) -> Result<Self> {
        let server = Server::start(live.setup(), &live.datadir())?;
        let control = server.connect()?;
        Ok(Self { server, control, open: Vec::new(), clients: Vec::new(), live, stopped_copy })
    }

    /// That of the running server.
    pub fn datadir(&self) -> PathBuf {
        self.live.datadir()
    }

    /// The running server.
    pub fn server(&mut self) -> &mut Server {
        &mut self.server
    }

    /// Runs statements, each committed by itself.
    pub fn commit(&mut self, sql: &str) -> Result<()> {
        self.control.run(sql)
    }

    /// Runs statements in a new transaction that is still open at the crash.
    pub fn leave_open(&mut self, sql: &str) -> Result<()> {
        self.connect()?.run(&format!("BEGIN; {sql}"))
    }

    /// A new connection that lives until the crash.
    pub fn connect(&mut self) -> Result<&mut Connection> {
        Ok(self.open.push_mut(self.server.connect()?))
    }

    /// Keeps purge from removing the old versions and deleted rows of later commits.
    pub fn hold_purge(&mut self) -> Result<()> {
        self.connect()?.run("START TRANSACTION WITH CONSISTENT SNAPSHOT")
    }

    /// See [`Connection::purge`].
    pub fn purge(&mut self) -> Result<()> {
        self.control.purge()
    }

    /// See [`Connection::checkpoint`].
    pub fn checkpoint(&mut self) -> Result<()> {
        self.control.checkpoint()
    }

    /// The current end of the log.
    pub fn lsn(&mut self) -> Result<u64> {
        self.control.status("Innodb_lsn_current")
    }

    /// Starts a client that runs `sql(0)`, `sql(1)` and so on until the crash interrupts it.
    pub fn keep_running(&mut self, sql: impl Fn(u64) -> String + Send + 'static) -> Result<()> {
        let mut connection = self.server.connect()?;
        self.clients.push(std::thread::spawn(move || {
            for round in 0.. {
                let Err(error) = connection.run(&sql(round)) else { continue };
                match server_error_code(&error) {
                    Some(LOCK_WAIT_TIMEOUT | DEADLOCK) => {}
                    Some(_) => return Err(error),
                    None => break,
                }
            }
            Ok(())
        }));
        Ok(())
    }

    /// Waits until the running clients have written `bytes` more log.
    pub fn wait_for_log(&mut self, bytes: u64) -> Result<()> {
        let goal = self.lsn()? + bytes;
        self.server.wait_until("the log to grow", |_| {
            // A client that has ended has failed, and `crash` will say how.
            Ok(self.clients.iter().any(JoinHandle::is_finished)
                || self.control.status("Innodb_lsn_current")? >= goal)
        })
    }

    /// Restarts the server and keeps a stopped copy, for [`Self::crash_recorded`].
    pub fn record(self) -> Result<Self> {
        ensure!(self.open.is_empty() && self.clients.is_empty(), "a restart would end the open connections");
        drop(self.control);
        self.server.stop()?;
        let stopped_copy = self.live.duplicate()?;
        Self::start(self.live, Some(stopped_copy))
    }

    /// `mariadb-backup --backup` into `folder`, as an increment if there is a `base`.
    pub fn backup_command(&self, folder: &Path, base: Option<&Path>) -> Result<Command> {
        let mut command = self.live.setup().installation().program("mariadb-backup")?;
        command
            .args(["--no-defaults", "--backup", "--user=root", "--skip-ssl", "--socket"])
            .arg(self.server.socket());
        command.arg("--target-dir").arg(folder);
        command.args(base.map(|base| format!("--incremental-basedir={}", base.display())));
        Ok(command)
    }

    /// Runs [`Self::backup_command`] to its end.
    pub fn backup(&self, folder: &Path, base: Option<&Path>) -> Result<()> {
        succeed(&mut self.backup_command(folder, base)?)
    }

    /// Stops the server, calls `meanwhile` with its directory, and starts it with more options.
    pub fn restart(&mut self, options: &[&str], meanwhile: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
        self.server.shut_down()?;
        meanwhile(&self.datadir())?;
        self.start_again(options)
    }

    /// Kills the server, and lets it recover by itself.
    pub fn crash_and_restart(&mut self) -> Result<()> {
        self.crash_and_restart_with(&[])
    }

    /// The same, with more options from then on.
    pub fn crash_and_restart_with(&mut self, options: &[&str]) -> Result<()> {
        self.control.flush_log()?;
        self.server.end_abruptly()?;
        self.start_again(options)?;
        self.server.wait_for_rollback()
    }

    fn start_again(&mut self, options: &[&str]) -> Result<()> {
        self.open.clear();
        self.server = Server::start(&self.live.setup().with(options), &self.datadir())?;
        self.control = self.server.connect()?;
        Ok(())
    }

    /// Writes out the log and kills the server.
    pub fn crash(mut self) -> Result<Crash> {
        self.control.flush_log()?;
        self.server.kill()?;
        for client in self.clients {
            client.join().map_err(|_| anyhow!("a client panicked"))??;
        }
        Ok(self.live)
    }

    /// Like [`Self::crash`], for a server that has not filled its log since [`Self::record`].
    pub fn crash_recorded(mut self) -> Result<Recording> {
        let unflushed = self.stopped_copy.take().context("call `record` first")?;
        let end = self.lsn()?;
        let killed = self.crash()?;
        let early = LogFile::read(&unflushed.datadir())?;
        // The server writes whole blocks, so it may have overwritten a little beyond the end.
        ensure!(
            end - early.checkpoint_lsn()? + 65536 < early.capacity(),
            "the log has overwritten its start"
        );
        let rewind = |datadir: &Path| LogFile::read(datadir)?.patch(0, early.header());
        fs::copy(killed.log()?.path(), early.path())?;
        rewind(&unflushed.datadir())?;
        let flushed = killed.duplicate()?;
        rewind(&flushed.datadir())?;
        Ok(Recording { unflushed, flushed, killed })
    }
}
