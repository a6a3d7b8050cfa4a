//! A random workload: several connections take turns, so that a seed always gives the same statements.

use std::ops::Range;

use anyhow::Result;
use fastrand::Rng;

use super::schema::Table;
use super::{chance, pick, statement};
use crate::server::{Connection, server_error_code};
use crate::{Recording, Scenario};

/// Duplicate key, row too large, lock wait timeout, undo record too large. Each undoes one statement.
const EXPECTED_ERRORS: [u16; 4] = [1062, 1118, 1205, 1713];

const TIME_IS_UP: u16 = 1969;

/// Nobody waits for a lock, because its holder could not run meanwhile.
const SESSION: &str = "SET sql_mode = '', innodb_strict_mode = 0, innodb_lock_wait_timeout = 0";

const ROWS_PER_CLIENT: u32 = 250;
const STEPS: u32 = 160;
/// Half the log, which leaves room for the last statement and for purge.
const MOST_LOG: u64 = 8 << 20;

/// Runs a workload. Returns its recording and its statements.
pub(super) fn record(random: &mut Rng) -> Result<(Recording, String)> {
    let mut options = vec!["--innodb-log-file-size=16M"];
    if chance(random, 30) {
        options.push("--innodb-undo-tablespaces=2");
    }
    let tables: Vec<_> =
        (0..random.u8(1..=3)).map(|index| Table::random(random, format!("t{index}"))).collect();
    let clients = random.u32(2..=4);
    let mut transcript = format!("-- {}\n", options.join(" "));

    let mut scenario = Scenario::with_options(&options)?;
    scenario.commit(SESSION)?;
    for table in &tables {
        let rows = (clients * ROWS_PER_CLIENT * pick(random, &[0, 50, 100, 100]) / 100).max(1);
        let sql =
            format!("{};\n{}", table.create(), statement::insert(random, "INSERT IGNORE", table, 0..rows));
        scenario.commit(&sql)?;
        transcript += &format!("{sql};\n");
    }

    let mut scenario = scenario.record()?;
    let clients = (0..clients).map(|number| Client::new(&mut scenario, number)).collect::<Result<_>>()?;
    let reader = scenario.server().connect()?;
    let mut workload = Workload { random, tables, clients, reader, holding_purge: false, transcript };
    let start = scenario.lsn()?;
    for step in 0..STEPS {
        if scenario.lsn()? - start > MOST_LOG {
            break;
        }
        if step == STEPS / 2 {
            scenario.checkpoint()?;
        }
        workload.step(step)?;
    }
    Ok((scenario.crash_recorded()?, workload.transcript))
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
}

impl Client {
    fn new(scenario: &mut Scenario, number: u32) -> Result<Self> {
        let mut connection = scenario.server().connect()?;
        // Without gap locks, clients can fill the room that another's open transaction has made.
        connection.run(&format!("{SESSION}; SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED"))?;
        Ok(Self { number, connection, state: State::Idle })
    }

    /// The next statement that begins, ends or partly undoes a transaction, if it is time for one.
    fn control(&mut self, random: &mut Rng, step: u32) -> Option<String> {
        let ending = if chance(random, 60) { "COMMIT" } else { "ROLLBACK" };
        let (sql, state) = match (&mut self.state, random.u8(..100)) {
            (State::Idle, 0..12) => {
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

struct Workload<'a> {
    random: &'a mut Rng,
    tables: Vec<Table>,
    clients: Vec<Client>,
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
        let count = self.clients.len();
        let client = &mut self.clients[self.random.usize(..count)];
        let sql = client.control(self.random, step).unwrap_or_else(|| {
            let owner = if chance(self.random, 85) { client.number } else { self.random.u32(..count as u32) };
            let table = pick(self.random, &self.tables);
            statement::change(self.random, table, rows_of(owner))
        });
        self.transcript += &format!("/* client {} */ {sql};\n", client.number);
        if let Err(error) = client.connection.run(&sql) {
            let code =
                server_error_code(&error).filter(|code| EXPECTED_ERRORS.contains(code)).ok_or(error)?;
            self.transcript += &format!("-- error {code}\n");
        }
        Ok(())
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

/// Clients mostly keep to their own rows, so that few statements fail on a lock.
fn rows_of(client: u32) -> Range<u32> {
    client * ROWS_PER_CLIENT..(client + 1) * ROWS_PER_CLIENT
}
