//! Random schemas and workloads, each cut at many points of its log and judged by the server.

mod column;
pub mod ddl;
mod key;
pub mod rows;
mod schema;
mod statement;
mod workload;

use std::fmt;
use std::fs;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result, anyhow};
use fastrand::Rng;

use crate::binary::Report;
use crate::server::Setup;
use crate::{Crash, Recording, judge};

/// A run of random workloads, each crashed at many points.
pub struct Sweep {
    /// The seed of the first workload; the following ones count up from it.
    pub seed: u64,
    /// The one server to use. Otherwise odd seeds take MariaDB 10.11, and even ones 11.8.
    pub server: Option<Setup>,
    /// How many crashes to judge in all.
    pub cuts: u64,
    /// How many of them share one workload.
    pub cuts_per_workload: u64,
    /// How many workloads run at once.
    pub jobs: usize,
    /// Each failure keeps its files, so a sweep gives up after this many.
    pub most_failures: usize,
}

/// What a sweep has checked, and found.
#[derive(Debug, Default)]
pub struct Outcome {
    /// Crashes without a difference.
    pub passed: u64,
    /// How many of the cuts that passed had something to roll back.
    pub with_rollback: u64,
    /// Summed over those.
    pub rows_rolled_back: u64,
    /// Workloads that were given up, because the running server had corrupted a table by itself.
    pub spoiled: u64,
    /// Each with its seed and the folder that is kept.
    pub failures: Vec<String>,
}

/// The tables that the server calls corrupt after the whole workload. It was killed between two statements, so
/// that is no work of a cut or of ours.
#[derive(Debug)]
struct Spoiled(Vec<String>);

impl fmt::Display for Spoiled {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            formatter,
            "the running server has corrupted {}, as its CHECK TABLE says",
            self.0.join(" and ")
        )
    }
}

impl Sweep {
    fn server_for(&self, seed: u64) -> Result<Setup> {
        self.server.clone().map_or_else(if seed % 2 == 1 { Setup::small } else { Setup::small_newer }, Ok)
    }

    /// Calls `progress` with a line about each cut.
    pub fn run(&self, progress: impl Fn(&str) + Sync) -> Outcome {
        let (next_workload, outcome) = (AtomicU64::new(0), Mutex::new(Outcome::default()));
        // Returns whether to go on.
        let tally = |name: &str, result: Result<Report>| {
            let mut outcome = outcome.lock().expect("no job panics while counting");
            progress(&outcome.add(name, result));
            outcome.failures.len() < self.most_failures
        };
        let job = || {
            loop {
                let index = next_workload.fetch_add(1, Ordering::Relaxed);
                let cuts =
                    self.cuts.saturating_sub(index * self.cuts_per_workload).min(self.cuts_per_workload);
                let seed = self.seed.wrapping_add(index);
                let go_on = cuts > 0
                    && self
                        .server_for(seed)
                        .and_then(|setup| judge_workload(&setup, seed, cuts, &tally))
                        .unwrap_or_else(|error| tally(&format!("seed {seed}"), Err(error)));
                if !go_on {
                    return;
                }
            }
        };
        std::thread::scope(|scope| {
            for _ in 0..self.jobs {
                scope.spawn(job);
            }
        });
        outcome.into_inner().expect("no job panics while counting")
    }
}

impl Outcome {
    fn add(&mut self, name: &str, result: Result<Report>) -> String {
        match result {
            Ok(report) => {
                let rows = report.rows_rolled_back();
                self.passed += 1;
                self.with_rollback += u64::from(rows > 0);
                self.rows_rolled_back += rows;
                format!("{:>5} ok  {name}: {rows} rows rolled back", self.passed)
            }
            Err(error) if error.is::<Spoiled>() => {
                self.spoiled += 1;
                format!("GIVEN UP {name}: {error}")
            }
            Err(error) => self.failures.push_mut(format!("FAILED {name}: {error:?}")).clone(),
        }
    }
}

fn judge_workload(
    setup: &Setup,
    seed: u64,
    cuts: u64,
    tally: &impl Fn(&str, Result<Report>) -> bool,
) -> Result<bool> {
    if seed % 5 == 4 {
        return ddl::judge_workload(setup, seed, cuts, tally);
    }
    let mut random = Rng::with_seed(seed);
    let (recording, transcript) =
        workload::record(&mut random.fork(), setup).context("running the workload")?;
    let boundaries = recording.unflushed.log()?.scan()?.boundaries;
    for number in 0..cuts {
        let (kind, crash) = choose_cut(&mut random, &recording, &boundaries, number)?;
        let crash = match random.u8(..4) {
            0 => crash.with_flags(&["--memory=8M"]),
            1 => crash.with_flags(&["--threads=1"]),
            _ => crash,
        };
        fs::write(crash.path("workload.sql"), &transcript)?;
        let (name, result) = (format!("seed {seed}, {kind}"), crash.judge());
        if result.is_err() {
            let corrupt = judge::corrupt_by_server(&recording.killed)?;
            if !corrupt.is_empty() {
                return Ok(tally(&name, result.context(Spoiled(corrupt))));
            }
        }
        if !tally(&name, result) {
            return Ok(false);
        }
    }
    Ok(true)
}

fn choose_cut(
    random: &mut Rng,
    recording: &Recording,
    boundaries: &[u64],
    number: u64,
) -> Result<(String, Crash)> {
    // Only this cut has pages that are ahead of the log being replayed.
    if number == 4 {
        return Ok(("the flushed files".to_owned(), recording.flushed.duplicate()?));
    }
    // Choosing among mini-transactions rather than bytes keeps BLOBs from taking most of the cuts.
    let pair = random.choice(boundaries.windows(2)).ok_or_else(|| anyhow!("the workload wrote no log"))?;
    let lsn = if random.bool() { pair[0] } else { random.u64(pair[0]..pair[1]) };
    Ok(if random.u8(..4) == 0 {
        (format!("log cut at {lsn}"), recording.unflushed.cut(lsn)?)
    } else {
        (format!("target {lsn}"), recording.unflushed.with_target(lsn)?)
    })
}

/// One of `choices`, which must not be empty.
fn pick<'a, T>(random: &mut Rng, choices: &'a [T]) -> &'a T {
    &choices[random.usize(..choices.len())]
}

fn chance(random: &mut Rng, percent: u8) -> bool {
    random.u8(..100) < percent
}
