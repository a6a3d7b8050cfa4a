//! Archiving under the load that makes a ring's last block show false log, and checking every byte.
//!
//! Two sessions update one row each, one in autocommit and one inside a long transaction. The second appends
//! to the server's buffer while the first has it written out.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use rustix::process::Signal;

use super::{Archive, Archiver};
use crate::binary::succeed;
use crate::log_file::LogFile;
use crate::server::{Connection, Server, Setup};

/// Of each session in one round. That is a few MB of log, so the ring cannot overtake anyone.
const STATEMENTS: u64 = 10_000;
const COUNTERS: &str = "SELECT n FROM c ORDER BY id";

/// What a soak has done and checked.
#[derive(Debug, Default)]
pub struct Counts {
    /// Rounds of load.
    pub rounds: u64,
    /// Bytes of the archive that equal the ring's.
    pub bytes_compared: u64,
    /// How often the ring has wrapped.
    pub laps: u64,
    /// Orderly stops of the archiver.
    pub stops: u64,
    /// Kills of the archiver.
    pub kills: u64,
    /// Samples of the times file that name true log.
    pub times_checked: usize,
    /// As the live server and the restored one both show them.
    pub counters: Vec<String>,
}

/// Runs rounds until `is_enough`, with `binary` as the archiver, and restores from the archive.
///
/// `folder` must be on a disk: in `/dev/shm` the server maps its log, and writes no blocks.
pub fn soak(
    setup: &Setup,
    binary: &Path,
    folder: &Path,
    is_enough: impl Fn(&Counts) -> bool,
) -> Result<Counts> {
    let setup = setup.with(&["--innodb-log-file-size=16M", "--innodb-flush-log-at-trx-commit=2"]);
    let [datadir, base, to] = ["live", "base", "archive"].map(|name| folder.join(name));
    setup.install(&datadir)?;
    setup.install(&base)?;
    let start = || Archiver::start_binary(binary, &datadir, &to, &[]);
    let (mut archiver, mut counts) = (start()?, Counts::default());
    archiver.wait_for(0)?;
    let server = Server::start(&setup, &datadir)?;
    ensure!(!server.error_log()?.contains("memory-mapped"), "{} is not on a disk", folder.display());
    let (mut short, mut long) = (server.connect()?, server.connect()?);
    short.run("CREATE TABLE c (id INT PRIMARY KEY, n BIGINT); INSERT INTO c VALUES (1, 0), (2, 0)")?;
    let (mut compared, mut times) = (Archive::open(&to)?.first_lsn()?, Times::default());
    while !is_enough(&counts) {
        counts.rounds += 1;
        long.run("BEGIN")?;
        archiver = std::thread::scope(|scope| {
            let clients = [scope.spawn(|| update(&mut short, 1)), scope.spawn(|| update(&mut long, 2))];
            std::thread::sleep(Duration::from_millis(counts.rounds * 37 % 200));
            let (signal, code, count) = match counts.rounds % 4 {
                1 => (Signal::TERM, Some(0), &mut counts.stops),
                3 => (Signal::KILL, None, &mut counts.kills),
                _ => return join(clients).map(|()| archiver),
            };
            archiver.end(signal, code)?;
            *count += 1;
            let archiver = start()?;
            join(clients).map(|()| archiver)
        })?;
        long.run("COMMIT")?;
        short.purge()?;
        let end = short.status("Innodb_lsn_current")?;
        short.flush_log()?;
        archiver.wait_for(end)?;
        let (ring, archive) = (LogFile::read(&datadir)?, Archive::open(&to)?);
        let (truth, boundaries) = ring.archived_form(compared..end)?;
        let difference =
            archive.read(compared..end)?.iter().zip(&truth).position(|(ours, true_byte)| ours != true_byte);
        if let Some(offset) = difference {
            return Err(anyhow!("the archive differs from the log at LSN {}", compared + offset as u64));
        }
        times.boundaries.extend(boundaries);
        times.check(&archive, end)?;
        counts.bytes_compared += end - compared;
        (compared, counts.laps, counts.times_checked) = (end, ring.lap(end), times.checked);
    }
    archiver.stop()?;
    succeed(Command::new(binary).arg("--datadir").arg(&base).arg("--log-dir").arg(&to))?;
    counts.counters = Server::start(&setup, &base)?.connect()?.text_rows(COUNTERS)?.concat();
    let live = short.text_rows(COUNTERS)?.concat();
    ensure!(counts.counters == live, "the restore has the counters {:?}, not {live:?}", counts.counters);
    Ok(counts)
}

fn update(connection: &mut Connection, id: u32) -> Result<()> {
    let sql = format!("UPDATE c SET n = n + 1 WHERE id = {id}");
    (0..STATEMENTS).try_for_each(|_| connection.run(&sql))
}

fn join(clients: [std::thread::ScopedJoinHandle<'_, Result<()>>; 2]) -> Result<()> {
    clients.into_iter().try_for_each(|client| client.join().map_err(|_| anyhow!("a client panicked"))?)
}

/// Holds the times file against the ends of true mini-transactions.
#[derive(Default)]
struct Times {
    /// Those from the last LSN that was checked on.
    boundaries: BTreeSet<u64>,
    checked: usize,
}

impl Times {
    fn check(&mut self, archive: &Archive, end: u64) -> Result<()> {
        for lsn in archive.timed_lsns()?.into_iter().skip(self.checked).take_while(|lsn| *lsn <= end) {
            ensure!(self.boundaries.contains(&lsn), "the times name LSN {lsn}, where the log never ended");
            self.boundaries = self.boundaries.split_off(&lsn);
            self.checked += 1;
        }
        Ok(())
    }
}
