//! Random lives of a server, and restores to the moments at which they were observed.
//!
//! A life (`script`) leaves backups, an archive, binary logs and a `record` of what the server showed. From
//! that, `plan` draws restores, `restore` runs them, and `judge` or `refusals` decides whether they were right.

mod backups;
mod binlog;
mod clients;
mod contents;
mod judge;
mod life;
mod plan;
mod position;
mod record;
mod refusals;
mod restarts;
mod restore;
mod ring;
mod script;
mod statements;
mod tally;

use std::fs;
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::Result;
use fastrand::Rng;

use crate::files::scratch;
use crate::server::Setup;
pub use tally::Tally;

/// A run of several lives.
pub struct Lives {
    /// One for each life. Odd ones begin on MariaDB 10.11, and even ones on 11.8.
    pub seeds: Vec<u64>,
    /// The server that all begin on instead.
    pub server: Option<Setup>,
    /// How many restores to draw from each life. Its kills and the targets that refusals advise come on top.
    pub restores: usize,
    /// How many run at once.
    pub jobs: usize,
}

impl Lives {
    /// Calls `progress` with a line about each life, and with each failure.
    pub fn run(&self, progress: impl Fn(&str) + Sync) -> Tally {
        let (next, total) = (AtomicUsize::new(0), Mutex::new(Tally::default()));
        let job = || {
            while let Some(&seed) = self.seeds.get(next.fetch_add(1, Ordering::Relaxed)) {
                let tally = self.run_one(seed);
                for failure in &tally.failures {
                    progress(failure);
                }
                progress(&format!("seed {seed}: {}", tally.summary()));
                total.lock().expect("no job panics while counting").add(tally);
            }
        };
        std::thread::scope(|scope| {
            for _ in 0..self.jobs {
                scope.spawn(job);
            }
        });
        total.into_inner().expect("no job panics while counting")
    }

    fn run_one(&self, seed: u64) -> Tally {
        let mut tally = Tally::default();
        let mut folder = match scratch() {
            Ok(folder) => folder,
            Err(error) => {
                tally.failures.push(format!("FAILED seed {seed}: {error:#}"));
                return tally;
            }
        };
        if let Err(error) = self.live_and_restore(seed, folder.path(), &mut tally) {
            tally.failures.push(format!("the life itself: {error:#}"));
        }
        for failure in &mut tally.failures {
            *failure = format!("FAILED seed {seed}, kept in {}: {failure}", folder.path().display());
        }
        if !tally.failures.is_empty() {
            // The caller gets the same text, so it is no loss if this fails.
            let _ = fs::write(folder.path().join("failures.txt"), tally.failures.join("\n\n"));
            folder.disable_cleanup(true);
        }
        tally
    }

    fn live_and_restore(&self, seed: u64, folder: &Path, tally: &mut Tally) -> Result<()> {
        let mut random = Rng::with_seed(seed);
        let setup = self
            .server
            .clone()
            .map_or_else(if seed % 2 == 1 { Setup::small } else { Setup::small_newer }, Ok)?;
        let record = script::live(setup, random.fork(), folder)?;
        tally.lives += 1;
        tally.failed_backups += record.failed_backups;
        match ring::compare(&record.log, &record.archive()) {
            Ok(bytes) => tally.archived_bytes += bytes,
            Err(error) => tally.failures.push(format!("the archive: {error:#}")),
        }
        let plans = plan::draw(&record, self.restores, &mut random);
        restore::run_all(&record, plans, tally)
    }
}

/// One of `choices`, which must not be empty.
fn pick<T: Clone>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())].clone()
}

fn chance(random: &mut Rng, percent: u8) -> bool {
    random.u8(..100) < percent
}
