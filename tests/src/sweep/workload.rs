//! A random workload: several connections take turns, so that a seed always gives the same statements.

use std::fs;
use std::ops::Range;

use anyhow::Result;
use fastrand::Rng;

use super::column::Collations;
use super::schema::{Palette, SEQUENCE, Table};
use super::{chance, pick, statement};
use crate::files::scratch;
use crate::server::{Connection, Setup, server_error_code};
use crate::{Recording, Scenario, collations};

/// Duplicate key, row too large, lock wait timeout, no parent row, undo record too large, duplicate
/// key in a cascade. Each undoes one statement.
const EXPECTED_ERRORS: [u16; 6] = [1062, 1118, 1205, 1452, 1713, 1761];

const NO_SUCH_RECORD: u16 = 1032;
const NOT_SUPPORTED: u16 = 1235;
const TIME_IS_UP: u16 = 1969;

/// Nobody waits for a lock, because its holder could not run meanwhile.
pub(super) const SESSION: &str = "SET sql_mode = '', innodb_strict_mode = 0, innodb_lock_wait_timeout = 0,
    system_versioning_alter_history = KEEP";

const ROWS_PER_CLIENT: u32 = 250;
const STEPS: u32 = 160;
/// Half the log, which leaves room for the last statement and for purge.
const MOST_LOG: u64 = 8 << 20;

/// Leaves an undo tablespace larger than it need be.
const BLOAT: &str = "CREATE TABLE bloat (c VARCHAR(3000)) CHARSET latin1;
    INSERT INTO bloat SELECT REPEAT('a', 3000) FROM seq_1_to_4000; UPDATE bloat SET c = ''; DROP TABLE bloat";

/// Runs a workload. Returns its recording and its statements.
pub(super) fn record(random: &mut Rng, setup: &Setup) -> Result<(Recording, String)> {
    let mut options = vec!["--innodb-log-file-size=16M", "--innodb-max-undo-log-size=10M"];
    // 11.8 has three by default.
    let has_undo_files = chance(random, if setup.is_newer() { 75 } else { 30 });
    if has_undo_files != setup.is_newer() {
        options.push(if has_undo_files {
            "--innodb-undo-tablespaces=2"
        } else {
            "--innodb-undo-tablespaces=0"
        });
    }
    let truncates_undo = has_undo_files && chance(random, 20);
    let mut scenario = Scenario::on(setup.with(&options))?;
    let collations = Collations(collations::list(&mut scenario.server().connect()?)?);
    // A transaction that has changed a vector index cannot be prepared, so a workload has one or the other.
    let palette = Palette { collations, has_vectors: setup.is_newer() && chance(random, 25) };

    let clients = random.u32(2..=4);
    let (tables, mut preparation) = make_tables(random, &palette, clients);
    let loaded = chance(random, 30).then(|| Table::for_loading(random, &palette));
    preparation.extend(loaded.iter().flat_map(|table| table.create(random, 0..0)));
    preparation.extend(truncates_undo.then(|| BLOAT.to_owned()));
    adapt(&mut preparation, setup);
    let transcript = format!(
        "-- {} {}\n{};\n",
        setup.installation().version(),
        options.join(" "),
        preparation.join(";\n")
    );
    preparation.iter().try_for_each(|sql| scenario.commit(sql))?;
    if truncates_undo {
        scenario.purge()?;
    }

    let mut scenario = scenario.record()?;
    if truncates_undo {
        scenario.commit("SET GLOBAL innodb_undo_log_truncate = ON")?;
    }
    let clients = (0..clients)
        .map(|number| Client::new(&mut scenario, number, !palette.has_vectors))
        .collect::<Result<_>>()?;
    let reader = scenario.server().connect()?;
    let loader = loaded.map(|table| Loader::new(&mut scenario, table)).transpose()?;
    let mut workload = Workload { random, tables, clients, loader, reader, holding_purge: false, transcript };
    let start = scenario.lsn()?;
    for step in 0..STEPS {
        if scenario.lsn()? - start > MOST_LOG {
            break;
        }
        if step == STEPS / 2 {
            scenario.checkpoint()?;
        }
        if let Err(error) = workload.step(step) {
            let folder = scratch()?.keep();
            fs::write(folder.join("workload.sql"), &workload.transcript)?;
            fs::write(folder.join("error.log"), scenario.server().error_log()?)?;
            return Err(
                error.context(format!("kept the statements and the error log in {}", folder.display()))
            );
        }
    }
    Ok((scenario.crash_recorded()?, workload.transcript))
}

/// Random tables with rows for so many clients, and the statements that make them.
pub(super) fn make_tables(random: &mut Rng, palette: &Palette, clients: u32) -> (Vec<Table>, Vec<String>) {
    let (mut tables, mut preparation) = (Vec::new(), vec![SESSION.to_owned(), SEQUENCE.to_owned()]);
    for number in 0..random.u8(1..=3) {
        let table = Table::random(random, palette, number, tables.last());
        let rows = (clients * ROWS_PER_CLIENT * pick(random, &[0, 50, 100, 100]) / 100).max(1);
        preparation.extend(table.create(random, 0..rows));
        tables.push(table);
    }
    (tables, preparation)
}

/// Takes out what 10.5 lacks, if that is the server.
pub(super) fn adapt(statements: &mut [String], setup: &Setup) {
    for sql in statements.iter_mut().filter(|_| setup.is_older()) {
        *sql = sql.replace(" UUID", " CHAR(32)").replace("utf8mb4_uca1400_ai_ci", "utf8mb4_unicode_520_ci");
    }
}

enum State {
    Idle,
    Active { xid: Option<String>, has_savepoint: bool },
    Prepared { xid: String },
}

struct Client {
    number: u32,
    connection: Connection,
    state: State,
    uses_xa: bool,
}

impl Client {
    fn new(scenario: &mut Scenario, number: u32, uses_xa: bool) -> Result<Self> {
        let mut connection = scenario.server().connect()?;
        // Without gap locks, clients can fill the room that another's open transaction has made.
        connection.run(&format!("{SESSION}; SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED"))?;
        Ok(Self { number, connection, state: State::Idle, uses_xa })
    }

    /// The next statement that begins, ends or partly undoes a transaction, if it is time for one.
    fn control(&mut self, random: &mut Rng, step: u32) -> Option<String> {
        let ending = if chance(random, 60) { "COMMIT" } else { "ROLLBACK" };
        let (sql, state) = match (&mut self.state, random.u8(..100)) {
            (State::Idle, 0..12) if self.uses_xa => {
                let xid = format!("'step-{step}'");
                (format!("XA START {xid}"), State::Active { xid: Some(xid), has_savepoint: false })
            }
            (State::Idle, 12..90) => ("BEGIN".to_owned(), State::Active { xid: None, has_savepoint: false }),
            (State::Active { xid: None, .. }, 0..10) => (ending.to_owned(), State::Idle),
            (State::Active { xid: Some(xid), .. }, 0..25) => {
                (format!("XA END {xid}; XA PREPARE {xid}"), State::Prepared { xid: xid.clone() })
            }
            (State::Active { has_savepoint, .. }, 88..94) => {
                *has_savepoint = true;
                return Some("SAVEPOINT here".to_owned());
            }
            (State::Active { has_savepoint: true, .. }, 94..) => return Some("ROLLBACK TO here".to_owned()),
            (State::Prepared { xid }, 0..40) => (format!("XA {ending} {xid}"), State::Idle),
            (State::Prepared { .. }, _) => return Some("DO 0".to_owned()),
            _ => return None,
        };
        self.state = state;
        Some(sql)
    }
}

/// Fills an empty table in bulk, changes some of its rows, rolls back, and starts again.
struct Loader {
    table: Table,
    connection: Connection,
    is_loaded: bool,
}

impl Loader {
    fn new(scenario: &mut Scenario, table: Table) -> Result<Self> {
        let mut connection = scenario.server().connect()?;
        connection.run(&format!("{SESSION}, unique_checks = 0, foreign_key_checks = 0, autocommit = 0"))?;
        Ok(Self { table, connection, is_loaded: false })
    }

    fn next_statement(&mut self, random: &mut Rng) -> String {
        if !std::mem::replace(&mut self.is_loaded, true) {
            // Reading the table makes the server write the rows that it has buffered.
            let insert = statement::insert(random, "INSERT", &self.table, rows_of(0));
            return format!("{insert}; SELECT COUNT(*) FROM {}", self.table.name);
        }
        self.is_loaded = chance(random, 60);
        if self.is_loaded {
            statement::change(random, &self.table, rows_of(0))
        } else {
            "ROLLBACK".to_owned()
        }
    }
}

struct Workload<'a> {
    random: &'a mut Rng,
    tables: Vec<Table>,
    clients: Vec<Client>,
    loader: Option<Loader>,
    /// Its snapshot decides whether purge can run.
    reader: Connection,
    holding_purge: bool,
    transcript: String,
}

impl Workload<'_> {
    fn step(&mut self, step: u32) -> Result<()> {
        if chance(self.random, 4) {
            return self.toggle_purge();
        }
        if let Some(loader) = self.loader.as_mut().filter(|_| chance(self.random, 6)) {
            let sql = loader.next_statement(self.random);
            return run(&mut loader.connection, "loader", &sql, &mut self.transcript);
        }
        let count = self.clients.len();
        let client = &mut self.clients[self.random.usize(..count)];
        let sql = client.control(self.random, step).unwrap_or_else(|| {
            let owner = if chance(self.random, 85) { client.number } else { self.random.u32(..count as u32) };
            let table = pick(self.random, &self.tables);
            statement::change(self.random, table, rows_of(owner))
        });
        let result =
            run(&mut client.connection, &format!("client {}", client.number), &sql, &mut self.transcript);
        // Once statements on a table with a vector index have failed, 11.8 can miss a row's node in that index.
        let uses_vectors =
            self.tables.iter().any(|table| table.has_vector_index() && sql.contains(&table.name));
        if uses_vectors
            && result.as_ref().is_err_and(|error| server_error_code(error) == Some(NO_SUCH_RECORD))
        {
            self.transcript += &format!("-- error {NO_SUCH_RECORD}\n");
            return Ok(());
        }
        result
    }

    fn toggle_purge(&mut self) -> Result<()> {
        self.holding_purge = !self.holding_purge;
        let sql = if self.holding_purge {
            "START TRANSACTION WITH CONSISTENT SNAPSHOT"
        } else {
            // Open transactions can keep the history from ever becoming empty.
            "COMMIT; SET STATEMENT max_statement_time = 0.05 FOR SET GLOBAL innodb_max_purge_lag_wait = 0"
        };
        self.transcript += &format!("/* reader */ {sql};\n");
        self.reader
            .run(sql)
            .or_else(|error| if server_error_code(&error) == Some(TIME_IS_UP) { Ok(()) } else { Err(error) })
    }
}

pub(super) fn run(connection: &mut Connection, who: &str, sql: &str, transcript: &mut String) -> Result<()> {
    *transcript += &format!("/* {who} */ {sql};\n");
    if let Err(error) = connection.run(sql) {
        // 11.8 refuses that word on a table with a long UNIQUE, under READ COMMITTED.
        if server_error_code(&error) == Some(NOT_SUPPORTED) && sql.starts_with("UPDATE IGNORE") {
            return run(connection, who, &sql.replacen(" IGNORE", "", 1), transcript);
        }
        let code = server_error_code(&error).filter(|code| EXPECTED_ERRORS.contains(code)).ok_or(error)?;
        *transcript += &format!("-- error {code}\n");
    }
    Ok(())
}

/// Clients mostly keep to their own rows, so that few statements fail on a lock.
pub(super) fn rows_of(client: u32) -> Range<u32> {
    client * ROWS_PER_CLIENT..(client + 1) * ROWS_PER_CLIENT
}
