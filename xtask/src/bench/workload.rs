//! The two benchmark workloads, generated once and kept under `target/`.

use std::fs;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use recover_tests::files::target_directory;
use recover_tests::server::{Connection, Installation, Server, Setup};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Workload {
    /// 1 GB of log from committed updates to four tables of 250,000 rows
    Redo,
    /// One open transaction that changed 3,000,000 rows
    Rollback,
}

/// A crashed directory and what it must hold after recovery.
pub(crate) struct Generated {
    pub(crate) datadir: PathBuf,
    pub(crate) checksums: String,
}

const COLUMNS: &str =
    "id INT PRIMARY KEY, k INT NOT NULL, c CHAR(120) NOT NULL, pad CHAR(60) NOT NULL, KEY k (k)";

/// The options of the generating server and of the peer.
pub(crate) fn setup(percent: u64) -> Result<Setup> {
    Ok(Setup::new(Installation::obtain()?).with(&[
        &format!("--innodb-log-file-size={}M", (1536 * percent / 100).max(96)),
        "--innodb-buffer-pool-size=4G",
        "--innodb-io-capacity=20000",
        "--innodb-io-capacity-max=40000",
        "--innodb-buffer-pool-dump-at-shutdown=0",
        "--innodb-buffer-pool-load-at-startup=0",
    ]))
}

impl Workload {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Redo => "redo",
            Self::Rollback => "rollback",
        }
    }

    pub(crate) fn tables(self) -> &'static [&'static str] {
        match self {
            Self::Redo => &["t1", "t2", "t3", "t4"],
            Self::Rollback => &["t1"],
        }
    }

    /// The workload at `percent` of its full size, generated unless it is cached.
    pub(crate) fn generate(self, percent: u64) -> Result<Generated> {
        let folder = target_directory().join(format!("bench/{}-{percent}", self.name()));
        let (datadir, checksums) = (folder.join("data"), folder.join("checksums.txt"));
        // The checksums are written last, so without them the folder is from an interrupted run.
        if !checksums.exists() {
            eprintln!("generating the {} workload in {}", self.name(), folder.display());
            if folder.exists() {
                fs::remove_dir_all(&folder)?;
            }
            let setup = setup(percent)?.with(&[
                // Keeps the server from writing pages and moving the checkpoint by itself.
                "--innodb-adaptive-flushing=0",
                "--innodb-adaptive-flushing-lwm=70",
                "--innodb-io-capacity=100",
                "--innodb-max-dirty-pages-pct=99",
                "--innodb-flush-log-at-trx-commit=2",
                "--innodb-stats-persistent=0",
            ]);
            setup.bootstrap(&datadir)?;
            let server = Server::start(&setup, &datadir)?;
            let mut connection = server.connect()?;
            let expected = match self {
                Self::Redo => self.commit_updates(&mut connection, percent)?,
                Self::Rollback => self.leave_transaction_open(&mut connection, percent)?,
            };
            connection.flush_log()?;
            server.kill()?;
            fs::write(&checksums, expected)?;
        }
        Ok(Generated { datadir, checksums: fs::read_to_string(checksums)? })
    }

    fn commit_updates(self, connection: &mut Connection, percent: u64) -> Result<String> {
        let (rows, log_bytes) = (2500 * percent, 10_000_000 * percent);
        for table in self.tables() {
            connection.run(&format!("CREATE TABLE {table} ({COLUMNS}); {}", insert(table, 1, rows, rows)))?;
        }
        connection.checkpoint()?;
        let start = connection.status("Innodb_lsn_current")?;
        let mut statement = 0;
        while connection.status("Innodb_lsn_current")? - start < log_bytes {
            let table = self.tables()[statement as usize % 4];
            let low = statement / 4 * 1000 % rows;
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
        self.checksums(connection)
    }

    fn leave_transaction_open(self, connection: &mut Connection, percent: u64) -> Result<String> {
        let (rows, updated) = (20_000 * percent, 15_000 * percent);
        connection
            .run(&format!("CREATE TABLE t1 ({COLUMNS}, KEY pad (pad)); {}", insert("t1", 1, rows, rows)))?;
        let committed = self.checksums(connection)?;
        connection.run(&format!(
            "BEGIN;
             UPDATE t1 SET k = FLOOR(RAND(7) * {rows}), c = LEFT(SHA2(-id, 512), 120) WHERE id <= {updated};
             DELETE FROM t1 WHERE id > {updated};
             {}",
            insert("t1", rows + 1, rows + rows / 2, rows)
        ))?;
        connection.checkpoint()?;
        Ok(committed)
    }

    /// A count and a checksum of each index, uncommitted changes included.
    pub(crate) fn checksums(self, connection: &mut Connection) -> Result<String> {
        let indexes = [("PRIMARY", "k, c, pad"), ("k", "k"), ("pad", "pad")];
        let indexes = if self == Self::Redo { &indexes[..2] } else { &indexes[..] };
        connection.run("SET SESSION TRANSACTION ISOLATION LEVEL READ UNCOMMITTED")?;
        let mut lines = String::new();
        for table in self.tables() {
            for (index, columns) in indexes {
                let sums = connection.value(&format!(
                    "SELECT CONCAT(COUNT(*), ' ', SUM(CRC32(CONCAT_WS(',', id, {columns}))))
                     FROM {table} FORCE INDEX (`{index}`)"
                ))?;
                lines += &format!("{table} {index} {sums}\n");
            }
        }
        connection.run("SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ")?;
        Ok(lines)
    }
}

fn insert(table: &str, first: u64, last: u64, keys: u64) -> String {
    format!(
        "INSERT INTO {table} SELECT seq, FLOOR(RAND({first}) * {keys}), LEFT(SHA2(seq, 512), 120),
         LEFT(SHA2(seq, 256), 60) FROM seq_{first}_to_{last}"
    )
}
