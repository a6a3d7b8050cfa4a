//! What `dump`, `export`, `show` and `revert` cost in time and in memory.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use recover_tests::binary;
use recover_tests::files::{copy_datadir, target_directory};
use recover_tests::server::{Installation, Server, Setup};

use super::measure::{self, Measurement, Meter};

/// Each time is the median of so many runs.
const RUNS: usize = 5;

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Part {
    /// One table of 10 MB, alone and beside 10 GB of others
    OneTable,
    /// All of 2,000,000 rows, against mariadb-dump
    Speed,
    /// The memory for a transaction of 10,000,000 rows
    LargeTransaction,
    /// The memory for a value of 1 GB
    LargeValue,
}

pub(crate) fn run(parts: &[Part]) -> Result<()> {
    let options = [
        "--innodb-log-file-size=2G",
        "--innodb-buffer-pool-size=3G",
        "--max-allowed-packet=1G",
        "--innodb-doublewrite=0",
        "--debug-no-sync",
    ];
    let (setup, binary) = (Setup::new(Installation::obtain()?).with(&options), binary::release()?);
    for part in if parts.is_empty() { <Part as clap::ValueEnum>::value_variants() } else { parts } {
        let folder = tempfile::tempdir_in(target_directory())?;
        let bench = Bench { setup: &setup, binary: &binary, folder: folder.path() };
        setup.bootstrap(&bench.datadir())?;
        match part {
            Part::OneTable => bench.one_table(),
            Part::Speed => bench.speed(),
            Part::LargeTransaction => bench.large_transaction(),
            Part::LargeValue => bench.large_value(),
        }?;
    }
    Ok(())
}

struct Bench<'a> {
    setup: &'a Setup,
    binary: &'a Path,
    folder: &'a Path,
}

/// A table like sysbench's, with about 230 bytes a row.
fn fill(table: &str, rows: u64) -> String {
    format!(
        "CREATE TABLE {table} (id INT PRIMARY KEY, k INT NOT NULL, c CHAR(120) NOT NULL, pad CHAR(60) NOT NULL, KEY (k))
         SELECT seq id, seq k, LEFT(SHA2(seq, 512), 120) c, LEFT(SHA2(seq, 256), 60) pad FROM seq_1_to_{rows}"
    )
}

/// Runs a command that must succeed, and throws its output away.
fn measure(command: &mut Command) -> Result<Measurement> {
    let started = Instant::now();
    let child = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn()?;
    let mut meter = Meter::default();
    let output = meter.watch(child.id(), || child.wait_with_output())?;
    ensure!(output.status.success(), "{command:?} failed:\n{}", String::from_utf8_lossy(&output.stderr));
    Ok(meter.finish(started))
}

fn median(mut run: impl FnMut() -> Result<Measurement>) -> Result<Measurement> {
    Ok(Measurement::median((0..RUNS).map(|_| run()).collect::<Result<_>>()?))
}

fn print(what: &str, Measurement { seconds, resident_kib, anonymous_kib, .. }: &Measurement) {
    println!(
        "{what:<44} {seconds:>7.3} s {:>6} MiB resident {:>5} MiB anonymous",
        resident_kib / 1024,
        anonymous_kib / 1024
    );
}

impl Bench<'_> {
    fn datadir(&self) -> PathBuf {
        self.folder.join("data")
    }

    fn recover(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(self.binary);
        command.args(&arguments[..1]).arg("--datadir").arg(self.datadir()).args(&arguments[1..]);
        command
    }

    /// Runs `statements` on a server, and shuts it down.
    fn prepare(&self, statements: impl IntoIterator<Item = String>) -> Result<()> {
        let server = Server::start(self.setup, &self.datadir())?;
        statements.into_iter().try_for_each(|statement| server.connect()?.run(&statement))?;
        server.stop()?;
        measure::sync(self.folder)
    }

    /// Runs `statements` on a server for a copy, and kills it. Returns that copy, whose log follows on the base.
    fn go_on(&self, statements: &str) -> Result<PathBuf> {
        let later = self.folder.join("later");
        copy_datadir(&self.datadir(), &later)?;
        self.crash(&later, statements)?;
        Ok(later)
    }

    fn crash(&self, datadir: &Path, statements: &str) -> Result<()> {
        let server = Server::start(self.setup, datadir)?;
        let mut connection = server.connect()?;
        connection.run(statements)?;
        connection.flush_log()?;
        server.kill()?;
        measure::sync(self.folder)
    }

    fn one_table(&self) -> Result<()> {
        let work = "UPDATE wanted SET k = k + 1 WHERE id <= 5000; BEGIN; DELETE FROM wanted WHERE id <= 5000";
        let others = (0..10).map(|table| {
            format!("CREATE TABLE other{table} (b LONGBLOB) SELECT REPEAT('x', 1000000) b FROM seq_1_to_1000")
        });
        let mut alone = Vec::new();
        self.prepare([fill("wanted", 45_000)])?;
        for beside in ["alone", "beside 10 GB"] {
            if !alone.is_empty() {
                self.prepare(others.clone())?;
            }
            self.crash(&self.datadir(), work)?;
            for (position, command) in ["dump", "export"].into_iter().enumerate() {
                let result = median(|| {
                    let to = tempfile::tempdir_in(self.folder)?;
                    measure(self.recover(&[command, "--table=test.wanted", "--to"]).arg(to.path().join("to")))
                })?;
                print(&format!("{command} of 10 MB, {beside}"), &result);
                match alone.get(position) {
                    Some(seconds) => println!("that is {:.2} times as long", result.seconds / seconds),
                    None => alone.push(result.seconds),
                }
            }
        }
        Ok(())
    }

    fn speed(&self) -> Result<()> {
        self.prepare([fill("first", 1_000_000), fill("second", 1_000_000)])?;
        let server = Server::start(self.setup, &self.datadir())?;
        let mut peer = Installation::newer()?.program("mariadb-dump")?;
        peer.args(["--no-defaults", "--user=root", "--skip-ssl", "--single-transaction", "--socket"]);
        peer.arg(server.socket()).arg("test");
        // The first run fills the buffer pool.
        measure(&mut peer)?;
        let theirs = median(|| measure(&mut peer))?;
        server.stop()?;
        let ours = median(|| measure(&mut self.recover(&["dump"])))?;
        print("mariadb-dump, without its server", &theirs);
        print("dump", &ours);
        println!("that is {:.2} times as fast", theirs.seconds / ours.seconds);
        Ok(())
    }

    fn large_transaction(&self) -> Result<()> {
        self.prepare([
            "CREATE TABLE t (id INT PRIMARY KEY, k INT) SELECT seq id, 0 k FROM seq_1_to_10000000".into(),
        ])?;
        self.memory("10,000,000 rows", &self.go_on("UPDATE t SET k = id")?)
    }

    fn large_value(&self) -> Result<()> {
        self.prepare([
            "CREATE TABLE t (id INT PRIMARY KEY, b LONGBLOB) SELECT 1 id, REPEAT('x', 1e9) b".into()
        ])?;
        self.memory("a value of 1 GB", &self.go_on("DELETE FROM t")?)
    }

    /// Runs each command with little memory on the last transaction of the log in `later`.
    fn memory(&self, what: &str, later: &Path) -> Result<()> {
        let log = self.folder.join("log");
        fs::create_dir(&log)?;
        fs::rename(later.join("ib_logfile0"), log.join("ib_logfile0"))?;
        let log = format!("--log-dir={}", log.display());
        let listing = self.recover(&["trx", "--table=test.t", &log]).output()?.stdout;
        let listing = String::from_utf8_lossy(&listing);
        let last = listing.lines().rfind(|line| line.contains("committed")).context("no commit is listed")?;
        let id = last.split_whitespace().next().unwrap_or_default();
        for (command, flag) in [("dump", "--before-trx"), ("show", "--trx"), ("revert", "--trx")] {
            let result = measure(&mut self.recover(&[command, flag, id, &log, "--memory=128M"]))?;
            print(&format!("{command} --memory 128M, {what}"), &result);
        }
        Ok(())
    }
}
