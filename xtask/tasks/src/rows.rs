//! `cargo xtask rows`.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Result, ensure};
use recover_tests::server::{Installation, Setup};
use recover_tests::sweep::rows::{judge_dumps, judge_reverts};

use crate::sweep::Series;

/// So many dumps, and so many reverts, share their tables.
const CASES_PER_SEED: u64 = 5;
const MOST_FAILURES: u64 = 10;

#[derive(clap::Args)]
pub(crate) struct Options {
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// How many dumps, and how many reverts
    #[arg(long, default_value_t = 300)]
    count: u64,
    #[arg(long, default_value_t = 2)]
    jobs: usize,
    /// The one server to use [default: 10.11 for odd seeds, 11.8 for even ones]
    #[arg(long, value_enum)]
    server: Option<Series>,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    Installation::obtain()?;
    let (next, failures) = (AtomicU64::new(0), AtomicU64::new(0));
    let passed = Mutex::new(std::collections::BTreeMap::<String, u64>::new());
    let tally = |name: &str, outcome: Result<()>| {
        match outcome {
            Ok(()) => {
                println!("ok  {name}");
                let kind = name.split(',').next().unwrap_or_default().to_owned();
                *passed.lock().expect("no job panics").entry(kind).or_default() += 1;
            }
            Err(error) => {
                println!("FAILED {name}: {error:?}");
                failures.fetch_add(1, Ordering::Relaxed);
            }
        }
        failures.load(Ordering::Relaxed) < MOST_FAILURES
    };
    let judge_seed = |seed: u64| {
        let by_seed = if seed % 2 == 1 { Setup::small } else { Setup::small_newer };
        let setup = options.server.map_or_else(by_seed, Series::setup)?;
        judge_dumps(&setup, seed, CASES_PER_SEED, &tally)?;
        judge_reverts(&setup, seed, CASES_PER_SEED, &tally)
    };
    let job = || loop {
        let index = next.fetch_add(1, Ordering::Relaxed);
        if index * CASES_PER_SEED >= options.count || failures.load(Ordering::Relaxed) >= MOST_FAILURES {
            return;
        }
        if let Err(error) = judge_seed(options.seed + index) {
            tally(&format!("seed {}", options.seed + index), Err(error));
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..options.jobs {
            scope.spawn(job);
        }
    });
    println!("without a difference: {:?}", passed.lock().expect("no job panics"));
    ensure!(failures.load(Ordering::Relaxed) == 0, "{failures:?} failed; see above");
    Ok(())
}
