//! A client connection whose errors name the statement.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use mysql::prelude::Queryable;
use mysql::{Conn, OptsBuilder, Value};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Column values as the server's text protocol sends them; `None` is NULL.
pub type Row = Vec<Option<Vec<u8>>>;

/// A session on a server of the test's own.
pub struct Connection(Conn);

impl Connection {
    pub(super) fn open(socket: &Path) -> Result<Self> {
        let options = OptsBuilder::new().socket(socket.to_str()).user(Some("root")).db_name(Some("test"));
        let mut connection = Self(Conn::new(options)?);
        connection.run("SET NAMES utf8mb4")?;
        Ok(connection)
    }

    /// Runs one statement, or several separated by semicolons.
    pub fn run(&mut self, sql: &str) -> Result<()> {
        self.rows(sql).map(drop)
    }

    /// The rows of every result of `sql`.
    pub fn rows(&mut self, sql: &str) -> Result<Vec<Row>> {
        self.collect_rows(sql).with_context(|| format!("in SQL: {:.600}", sql.trim()))
    }

    fn collect_rows(&mut self, sql: &str) -> mysql::Result<Vec<Row>> {
        let bytes = |value| if let Value::Bytes(bytes) = value { Some(bytes) } else { None };
        let mut results = self.0.query_iter(sql.trim())?;
        let mut rows = Vec::new();
        // An error in a later statement arrives as a row, so every result must be read to its end.
        while let Some(result) = results.iter() {
            for row in result {
                rows.push(row?.unwrap().into_iter().map(bytes).collect());
            }
        }
        Ok(rows)
    }

    /// Rows as text, with NULL spelled out.
    pub fn text_rows(&mut self, sql: &str) -> Result<Vec<Vec<String>>> {
        let text =
            |value: Option<Vec<u8>>| String::from_utf8_lossy(value.as_deref().unwrap_or(b"NULL")).into();
        Ok(self.rows(sql)?.into_iter().map(|row| row.into_iter().map(text).collect()).collect())
    }

    /// The first column of the first row.
    pub fn value(&mut self, sql: &str) -> Result<String> {
        self.text_rows(sql)?.into_iter().flatten().next().with_context(|| format!("no row from {sql}"))
    }

    /// A numeric global status variable, such as `Innodb_lsn_current`.
    pub fn status(&mut self, name: &str) -> Result<u64> {
        let rows = self.text_rows(&format!("SHOW GLOBAL STATUS LIKE '{name}'"))?;
        Ok(rows.first().and_then(|row| row.get(1)).with_context(|| format!("no status {name}"))?.parse()?)
    }

    /// Writes the log to its file, the part of open transactions included. Does nothing under
    /// `innodb_flush_log_at_trx_commit=0`.
    pub fn flush_log(&mut self) -> Result<()> {
        self.run("FLUSH NO_WRITE_TO_BINLOG ENGINE LOGS")
    }

    /// Writes every changed page, uncommitted changes included, and moves the checkpoint past them.
    pub fn checkpoint(&mut self) -> Result<()> {
        const UNKNOWN_VARIABLE: u16 = 1193;
        match self.run("SET GLOBAL innodb_log_checkpoint_now = ON") {
            Err(error) if server_error_code(&error) == Some(UNKNOWN_VARIABLE) => self.wait_for_checkpoint(),
            other => other,
        }
    }

    /// 10.5 makes one only once it has been made to write all pages.
    fn wait_for_checkpoint(&mut self) -> Result<()> {
        let (goal, started) = (self.status("Innodb_lsn_current")?, Instant::now());
        // A lone marker does not move the checkpoint.
        while self.status("Innodb_lsn_last_checkpoint")? + 32 < goal {
            ensure!(
                started.elapsed() < Duration::from_secs(600),
                "the server makes no checkpoint at LSN {goal}"
            );
            self.run("SET GLOBAL innodb_max_dirty_pages_pct = 0")?;
            std::thread::sleep(Duration::from_millis(20));
        }
        self.run("SET GLOBAL innodb_max_dirty_pages_pct = DEFAULT")
    }

    /// Waits until purge has dealt with every committed transaction. Open ones can prevent that.
    pub fn purge(&mut self) -> Result<()> {
        self.run("SET GLOBAL innodb_max_purge_lag_wait = 0")
    }

    /// The underlying connection, for typed queries.
    pub fn raw(&mut self) -> &mut Conn {
        &mut self.0
    }
}

/// Lifts this process's limit on open files, which is often 1,024, as far as it may go.
pub fn allow_many_connections() -> Result<()> {
    let limit = getrlimit(Resource::Nofile);
    Ok(setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit })?)
}

/// The server's error number, if `error` is the server refusing a statement.
pub fn server_error_code(error: &anyhow::Error) -> Option<u16> {
    match error.downcast_ref()? {
        mysql::Error::MySqlError(refusal) => Some(refusal.code),
        _ => None,
    }
}
