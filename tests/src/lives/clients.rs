//! Concurrent clients. They work only while they have an allowance, so that the size of a life does not
//! depend on the speed of the machine.

use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Result, anyhow};
use fastrand::Rng;

use super::contents::{Name, WORDS};
use super::{chance, pick};
use crate::server::{Connection, Server, server_error_code};

const CLIENTS: u32 = 3;
/// No DDL touches these tables, so a transaction on them can stay open for as long as it likes.
pub(super) const STEADY_TABLES: &str = "
    CREATE TABLE test.ledger (id INT PRIMARY KEY, k INT, c TEXT, KEY (k));
    CREATE TABLE test.notes (id INT PRIMARY KEY, k INT, c TEXT, FULLTEXT (c));
    CREATE TABLE test.counters (id INT PRIMARY KEY, k INT, c LONGTEXT);
    INSERT INTO test.counters SELECT seq, 0, '' FROM seq_0_to_9";

/// What a client meets when DDL, another client or a kill gets in its way.
const EXPECTED_ERRORS: [u16; 8] = [
    1049, // no such schema
    1062, // duplicate key
    1146, // no such table
    1180, // deadlock at the commit
    1205, // lock wait timeout
    1213, // deadlock
    1412, // the definition has changed
    1526, // no partition for the value
];

#[derive(Default)]
struct State {
    turns_left: u32,
    longest_pause: u64,
    turns_under_way: u32,
    tables: Vec<Name>,
    is_over: bool,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

impl Shared {
    fn wait_until(&self, condition: impl Fn(&State) -> bool) -> MutexGuard<'_, State> {
        let state = self.state.lock().expect("nobody panics with the lock");
        self.changed.wait_while(state, |state| !condition(state)).expect("nobody panics with the lock")
    }

    fn change(&self, edit: impl FnOnce(&mut State)) {
        edit(&mut self.wait_until(|_| true));
        self.changed.notify_all();
    }
}

pub(super) struct Clients {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<Result<()>>>,
}

impl Clients {
    pub(super) fn connect(server: &Server, random: &mut Rng) -> Result<Self> {
        let mut clients = Self { shared: Arc::default(), threads: Vec::new() };
        for number in 0..CLIENTS {
            let (mut short, mut long) = (server.connect()?, server.connect()?);
            // Without gap locks, clients that keep to their own rows never wait for an open transaction.
            short.run("SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED")?;
            long.run("SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED; SET autocommit = 0")?;
            let client = Client { number, short, long, random: random.fork() };
            let shared = Arc::clone(&clients.shared);
            clients.threads.push(std::thread::spawn(move || client.work(&shared)));
        }
        Ok(clients)
    }

    /// Lets them take `turns` in all, on the steady tables and on `tables`, with pauses in milliseconds.
    pub(super) fn allow(&self, turns: u32, longest_pause: u64, tables: Vec<Name>) {
        self.shared.change(|state| {
            (state.turns_left, state.longest_pause, state.tables) = (turns, longest_pause, tables);
        });
    }

    pub(super) fn wait_for_turns_left(&self, turns: u32) {
        drop(self.shared.wait_until(|state| state.turns_left <= turns || state.is_over));
    }

    /// Returns once nobody commits any more. Transactions on the steady tables stay open.
    pub(super) fn pause(&self) {
        self.shared.change(|state| state.turns_left = 0);
        drop(self.shared.wait_until(|state| state.turns_under_way == 0));
    }

    /// Closes their connections, and fails if one has met an error that it should not have.
    pub(super) fn disconnect(&mut self) -> Result<()> {
        self.shared.change(|state| state.is_over = true);
        for thread in self.threads.drain(..) {
            thread.join().map_err(|_| anyhow!("a client panicked"))??;
        }
        Ok(())
    }
}

impl Drop for Clients {
    fn drop(&mut self) {
        self.shared.change(|state| state.is_over = true);
    }
}

struct Client {
    number: u32,
    /// Ends each transaction within a turn.
    short: Connection,
    /// Keeps its transaction open from turn to turn.
    long: Connection,
    random: Rng,
}

impl Client {
    fn work(mut self, shared: &Shared) -> Result<()> {
        loop {
            let mut state = shared.wait_until(|state| state.turns_left > 0 || state.is_over);
            if state.is_over {
                return Ok(());
            }
            state.turns_left -= 1;
            state.turns_under_way += 1;
            let (table, pause) = (self.random.choice(&state.tables).cloned(), state.longest_pause);
            drop(state);
            let result = self.take_turn(table);
            shared.change(|state| {
                state.turns_under_way -= 1;
                state.is_over |= result.is_err();
            });
            if let Err(error) = result {
                // An error that is not the server's answer means that the server was killed.
                return if server_error_code(&error).is_some() { Err(error) } else { Ok(()) };
            }
            std::thread::sleep(Duration::from_millis(self.random.u64(..=pause)));
        }
    }

    fn take_turn(&mut self, table: Option<Name>) -> Result<()> {
        // Statements of equal size leave log behind that looks as if it went on.
        let count = |id: u32| format!("UPDATE test.counters SET k = k + 1 WHERE id = {id};").repeat(3);
        let (is_long, sql) = match (self.random.u8(..12), table) {
            (0..4, Some(table)) => {
                let ending = if chance(&mut self.random, 85) { "COMMIT" } else { "ROLLBACK" };
                (false, format!("BEGIN; {}; {}; {ending}", self.change(&table), self.change(&table)))
            }
            (0..5, _) => (false, count(self.number)),
            (5, _) => (true, count(CLIENTS + self.number)),
            (6..9, _) => (true, self.change(&Name::new("test", "ledger"))),
            (9, _) => (true, self.change(&Name::new("test", "notes"))),
            _ => (true, pick(&mut self.random, &["COMMIT", "COMMIT", "COMMIT", "ROLLBACK"]).to_owned()),
        };
        let connection = if is_long { &mut self.long } else { &mut self.short };
        match connection.run(&sql) {
            Err(error) if server_error_code(&error).is_some_and(|code| EXPECTED_ERRORS.contains(&code)) => {
                connection.run("ROLLBACK")
            }
            result => result,
        }
    }

    /// A statement on one row that is this client's own.
    fn change(&mut self, table: &Name) -> String {
        let id = (self.random.u32(..20) * CLIENTS + self.number) * 5;
        let (k, word) = (self.random.u32(..1000), pick(&mut self.random, &WORDS));
        let text = format!("REPEAT('{word} ', {})", if chance(&mut self.random, 4) { 2000 } else { 2 });
        match self.random.u8(..5) {
            0 => format!("DELETE FROM {table} WHERE id = {id}"),
            1 => format!("UPDATE {table} SET k = k + 1 WHERE id = {id}"),
            _ => format!(
                "INSERT INTO {table} (id, k, c) VALUES ({id}, {k}, {text})
                 ON DUPLICATE KEY UPDATE k = k + {k}, c = VALUES(c)"
            ),
        }
    }
}
