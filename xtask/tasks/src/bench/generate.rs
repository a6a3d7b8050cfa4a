//! Crashing a server under each workload. The directories are kept under `target/`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use recover_tests::binary::succeed;
use recover_tests::files::{copy_datadir, target_directory};
use recover_tests::server::{Connection, Server, Setup};

use super::check::checksums;
use super::workload::Workload;

/// A crashed directory and what it must hold after recovery.
pub(super) struct Generated {
    pub(super) datadir: PathBuf,
    pub(super) checksums: String,
}

/// The type of the columns `id` and `k`.
#[derive(Clone, Copy)]
enum Keys {
    Integer,
    Text,
}

impl Keys {
    fn create(self, table: &str, more: &str) -> String {
        let (key, options) = match self {
            Self::Integer => ("INT", ""),
            Self::Text => ("VARCHAR(40)", "COLLATE utf8mb4_uca1400_ai_ci"),
        };
        format!(
            "CREATE TABLE {table} (id {key} PRIMARY KEY, k {key} NOT NULL, c CHAR(120) NOT NULL,
             pad CHAR(60) NOT NULL, KEY k (k){more}) {options}"
        )
    }

    /// An expression for the key that stands for the expression `number`, and sorts like it.
    fn of(self, number: impl std::fmt::Display) -> String {
        match self {
            Self::Integer => number.to_string(),
            Self::Text => format!("CONCAT(_utf8mb4'Café-', LPAD({number}, 9, '0'))"),
        }
    }

    fn insert(self, table: &str, first: u64, last: u64, keys: u64) -> String {
        let (id, k) = (self.of("seq"), self.of(format!("FLOOR(RAND({first}) * {keys})")));
        format!(
            "INSERT INTO {table} SELECT {id}, {k}, LEFT(SHA2(seq, 512), 120), LEFT(SHA2(seq, 256), 60)
             FROM seq_{first}_to_{last}"
        )
    }
}

impl Workload {
    /// The workload at `percent` of its full size, generated unless it is cached.
    pub(super) fn generate(self, percent: u64) -> Result<Generated> {
        let folder = target_directory().join(format!("bench/{self}-{percent}"));
        let (datadir, checksums) = (folder.join("data"), folder.join("checksums.txt"));
        // The checksums are written last, so without them the folder is from an interrupted run.
        if !checksums.exists() {
            eprintln!("generating the {self} workload in {}", folder.display());
            if folder.exists() {
                fs::remove_dir_all(&folder)?;
            }
            fs::write(&checksums, self.crash(&datadir, percent)?)?;
        }
        Ok(Generated { datadir, checksums: fs::read_to_string(checksums)? })
    }

    fn crash(self, datadir: &Path, percent: u64) -> Result<String> {
        let setup = self.setup(percent)?;
        let generating = setup.with(&[
            // Keeps the server from writing pages and moving the checkpoint by itself.
            "--innodb-adaptive-flushing=0",
            "--innodb-adaptive-flushing-lwm=70",
            "--innodb-io-capacity=100",
            "--innodb-max-dirty-pages-pct=99",
            "--innodb-flush-log-at-trx-commit=2",
            "--innodb-stats-persistent=0",
            "--innodb-doublewrite=0",
            "--debug-no-sync",
        ]);
        setup.bootstrap(datadir)?;
        let server = Server::start(&generating, datadir)?;
        let connection = &mut server.connect()?;
        let expected = match self {
            Self::Redo | Self::Encrypted | Self::Blocks => commit_updates(connection, percent)?,
            Self::Rollback => leave_transaction_open(connection, Keys::Integer, percent)?,
            Self::Collated => leave_transaction_open(connection, Keys::Text, percent)?,
            Self::Sysbench => return kill_under_sysbench(server, &setup, datadir, percent),
            Self::ManyTables => {
                connection.run("CREATE DATABASE filler")?;
                let create = |number| Keys::Integer.create(&format!("filler.t{number}"), "");
                (0..100 * percent).try_for_each(|number| connection.run(&create(number)))?;
                change_a_little(connection, 1000)?
            }
            Self::Large => {
                fill_directory(connection, percent)?;
                change_a_little(connection, 1000 * percent)?
            }
        };
        // On a connection of its own, because it would commit an open transaction.
        server.connect()?.flush_log()?;
        let is_open = connection.value("SELECT @@in_transaction")? == "1";
        ensure!(
            is_open != matches!(self, Self::Redo | Self::Encrypted | Self::Blocks),
            "the wrong transactions are open"
        );
        server.kill()?;
        Ok(expected)
    }
}

fn create_four_tables(connection: &mut Connection, rows: u64) -> Result<[&'static str; 4]> {
    let tables = ["t1", "t2", "t3", "t4"];
    for table in tables {
        connection.run(&Keys::Integer.create(table, ""))?;
        connection.run(&Keys::Integer.insert(table, 1, rows, rows))?;
    }
    connection.checkpoint()?;
    Ok(tables)
}

fn commit_updates(connection: &mut Connection, percent: u64) -> Result<String> {
    let (rows, log_bytes) = (2500 * percent, 10_000_000 * percent);
    let tables = create_four_tables(connection, rows)?;
    let start = connection.status("Innodb_lsn_current")?;
    let mut statement = 0;
    while connection.status("Innodb_lsn_current")? - start < log_bytes {
        let (table, low) = (tables[statement as usize % 4], statement / 4 * 1000 % rows);
        let change = match statement % 3 {
            2 => format!("k = FLOOR(RAND({statement}) * {rows})"),
            _ => format!("c = LEFT(SHA2(CONCAT(id, '-', {statement}), 512), 120)"),
        };
        connection.run(&format!(
            "UPDATE {table} FORCE INDEX (k) SET {change} WHERE k >= {low} AND k < {low} + 1000"
        ))?;
        statement += 1;
    }
    let age = connection.status("Innodb_checkpoint_age")?;
    ensure!(age >= log_bytes / 20 * 19, "the server made a checkpoint and left only {age} bytes to redo");
    checksums(connection)
}

fn leave_transaction_open(connection: &mut Connection, keys: Keys, percent: u64) -> Result<String> {
    let rows = 20_000 * percent;
    connection.run(&keys.create("t1", ", KEY pad (pad)"))?;
    connection.run(&keys.insert("t1", 1, rows, rows))?;
    let committed = checksums(connection)?;
    let (last_updated, k) = (keys.of(rows / 4 * 3), keys.of(format!("FLOOR(RAND(7) * {rows})")));
    connection.run(&format!(
        "BEGIN;
         UPDATE t1 SET k = {k}, c = LEFT(SHA2(CONCAT('-', id), 512), 120) WHERE id <= {last_updated};
         DELETE FROM t1 WHERE id > {last_updated};
         {}",
        keys.insert("t1", rows + 1, rows + rows / 2, rows)
    ))?;
    connection.checkpoint()?;
    Ok(committed)
}

/// Ten tables of 1 GB.
fn fill_directory(connection: &mut Connection, percent: u64) -> Result<()> {
    // These two make the server load an empty table without logging each row.
    connection.run("CREATE DATABASE filler; SET unique_checks = 0, foreign_key_checks = 0")?;
    for number in 0..10 {
        connection.run(&format!(
            "CREATE TABLE filler.t{number} (id INT PRIMARY KEY, c VARCHAR(4000)) CHARSET latin1;
             INSERT INTO filler.t{number} SELECT seq, REPEAT('c', 3900) FROM seq_1_to_{}",
            2500 * percent
        ))?;
    }
    connection.run("SET unique_checks = 1, foreign_key_checks = 1")
}

/// In each of four tables, commits a change to 100 rows and leaves one to 100 others open.
fn change_a_little(connection: &mut Connection, rows: u64) -> Result<String> {
    let tables = create_four_tables(connection, rows)?;
    let update = |remainder: u64| {
        let chosen = format!("id % {} = {remainder}", rows / 100);
        tables.map(|table| format!("UPDATE {table} SET k = k + 1, c = 'changed' WHERE {chosen}")).join(";")
    };
    connection.run(&update(0))?;
    let committed = checksums(connection)?;
    connection.run(&format!("BEGIN; {}", update(1)))?;
    Ok(committed)
}

pub(super) fn sysbench(server: &Server, rows: u64, seconds: u64) -> Command {
    let mut command = Command::new("sysbench");
    command.args(["oltp_write_only", "--mysql-user=root", "--mysql-db=test", "--tables=4", "--threads=8"]);
    command.arg(format!("--mysql-socket={}", server.socket().display()));
    command.args([format!("--table-size={rows}"), format!("--time={seconds}")]);
    command
}

fn kill_under_sysbench(server: Server, setup: &Setup, datadir: &Path, percent: u64) -> Result<String> {
    let sysbench = || sysbench(&server, 10_000 * percent, 0);
    succeed(sysbench().arg("prepare")).context("is sysbench installed?")?;
    server.connect()?.checkpoint()?;
    let mut load = sysbench().arg("run").stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
    std::thread::sleep(Duration::from_millis(600 * percent));
    let ended_early = load.try_wait()?;
    server.kill()?;
    load.kill()?;
    load.wait()?;
    ensure!(ended_early.is_none(), "sysbench ended by itself: {ended_early:?}");

    // Only the server can tell what was committed.
    let copy = tempfile::tempdir_in(target_directory().join("bench"))?;
    copy_datadir(datadir, &copy.path().join("data"))?;
    let mut server = Server::start(setup, &copy.path().join("data"))?;
    server.wait_for_rollback()?;
    checksums(&mut server.connect()?)
}
