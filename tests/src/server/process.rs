//! A running server process.

use std::fs::{self, File};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::{Connection, Setup};
use crate::files::scratch;

/// Only a guard against hanging for ever: a large recovery on a busy machine takes minutes.
const PATIENCE: Duration = Duration::from_secs(1800);

/// A `mariadbd` that we started. Dropping it kills the process.
pub struct Server {
    child: Child,
    /// Holds the socket and the error log, which must stay out of the data directory.
    runtime: TempDir,
}

impl Server {
    /// A small server on a fresh data directory that disappears with it.
    pub fn temporary() -> Result<Self> {
        let (setup, runtime) = (Setup::small()?, scratch()?);
        let datadir = runtime.path().join("data");
        setup.install(&datadir)?;
        Self::start_in(runtime, setup.command(&datadir)?)
    }

    /// Starts a server and waits until it takes connections.
    pub fn start(setup: &Setup, datadir: &Path) -> Result<Self> {
        Self::start_by(setup.command(datadir)?)
    }

    /// The same for a command line of the caller's, whose socket is overridden.
    pub fn start_by(command: Command) -> Result<Self> {
        Self::start_in(scratch()?, command)
    }

    fn start_in(runtime: TempDir, mut command: Command) -> Result<Self> {
        let folder = runtime.path().display();
        let child = command
            .args([format!("--socket={folder}/socket"), format!("--pid-file={folder}/pid")])
            .arg(format!("--tmpdir={folder}"))
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(File::create(runtime.path().join("error.log"))?)
            .spawn()
            .context("starting mariadbd")?;
        let mut server = Self { child, runtime };
        let started = Instant::now();
        while UnixStream::connect(server.socket()).is_err() {
            if let Some(status) = server.child.try_wait()? {
                let datadir = command.get_args().find(|word| word.to_string_lossy().starts_with("--datadir"));
                bail!("the server did not start with {datadir:?} ({status}):\n{}", server.error_log()?);
            }
            ensure!(started.elapsed() < PATIENCE, "the server hangs at start-up:\n{}", server.error_log()?);
            pause(started);
        }
        // The socket exists a little before start-up is over.
        server.connect()?;
        Ok(server)
    }

    /// The socket that only this server listens on.
    pub fn socket(&self) -> PathBuf {
        self.runtime.path().join("socket")
    }

    /// For signals.
    pub fn process_id(&self) -> u32 {
        self.child.id()
    }

    /// A new connection as `root`, in database `test`.
    pub fn connect(&self) -> Result<Connection> {
        Connection::open(&self.socket())
            .with_context(|| format!("connecting; the error log:\n{}", self.error_log().unwrap_or_default()))
    }

    /// What the server has logged since it started.
    pub fn error_log(&self) -> Result<String> {
        Ok(String::from_utf8_lossy(&fs::read(self.runtime.path().join("error.log"))?).into_owned())
    }

    /// Polls until `condition` holds. Fails if the server dies first.
    pub fn wait_until(&mut self, what: &str, mut condition: impl FnMut(&Self) -> Result<bool>) -> Result<()> {
        let started = Instant::now();
        while !condition(self)? {
            let alive = self.child.try_wait()?.is_none();
            ensure!(
                alive && started.elapsed() < PATIENCE,
                "gave up waiting for {what}:\n{}",
                self.error_log()?
            );
            pause(started);
        }
        Ok(())
    }

    /// Waits for the background rollback of the transactions that were active at the crash.
    pub fn wait_for_rollback(&mut self) -> Result<()> {
        let mut connection = self.connect()?;
        let prepared = connection.rows("XA RECOVER")?.len() as u64;
        if self.transactions_found()? <= prepared {
            return Ok(());
        }
        // Unlike information_schema.innodb_trx, this status is never served from a cache.
        self.wait_until("the rollback", |_| {
            let status = connection.rows("SHOW ENGINE INNODB STATUS")?;
            let text = status.first().and_then(|row| row.last()?.as_deref()).context("no InnoDB status")?;
            let text = String::from_utf8_lossy(text);
            let mut transactions = text.lines().filter(|line| line.starts_with("---TRANSACTION"));
            Ok(!text.contains("... truncated...")
                && transactions.all(|line| line.contains("not started") || line.contains("PREPARED")))
        })
    }

    /// How many active or prepared transactions the server found at start-up.
    pub fn transactions_found(&self) -> Result<u64> {
        Ok(unfinished_transactions(&self.error_log()?))
    }

    /// SIGKILL. Returns the error log.
    pub fn kill(mut self) -> Result<String> {
        self.end_abruptly()
    }

    pub(crate) fn end_abruptly(&mut self) -> Result<String> {
        ensure!(self.child.try_wait()?.is_none(), "the server died by itself:\n{}", self.error_log()?);
        self.child.kill()?;
        self.child.wait()?;
        self.error_log()
    }

    /// A normal shutdown. Returns the error log.
    pub fn stop(mut self) -> Result<String> {
        self.shut_down()
    }

    pub(crate) fn shut_down(&mut self) -> Result<String> {
        ensure!(self.child.try_wait()?.is_none(), "the server died by itself:\n{}", self.error_log()?);
        kill_process(Pid::from_child(&self.child), Signal::TERM)?;
        let status = self.child.wait()?;
        let log = self.error_log()?;
        ensure!(status.success(), "the server's shutdown ended with {status}:\n{log}");
        Ok(log)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // Both fail only when the process is already gone.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Polls often at first, but not so often later that it slows the server down.
fn pause(started: Instant) {
    std::thread::sleep((started.elapsed() / 100).clamp(Duration::from_millis(2), Duration::from_millis(50)));
}

fn unfinished_transactions(log: &str) -> u64 {
    log.split_once(" transaction(s) which must be rolled back")
        .and_then(|(before, _)| before.rsplit(' ').next()?.parse().ok())
        .unwrap_or(0)
}
