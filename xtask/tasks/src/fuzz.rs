//! `cargo xtask fuzz`.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use anyhow::{Result, ensure};
use recover_tests::fuzz::{PARSERS, fuzz};

pub(crate) fn run(mut parsers: Vec<String>, seconds: u64, seed: u64) -> Result<()> {
    if parsers.is_empty() {
        parsers = PARSERS.map(str::to_owned).into();
    }
    let passes = |parser: &str| {
        let mut started = None;
        let outcome =
            fuzz(parser, seed, |_| started.get_or_insert_with(Instant::now).elapsed().as_secs() < seconds);
        println!("{parser}: {outcome:?}");
        outcome.is_ok()
    };
    let next = AtomicUsize::new(0);
    let lane = || {
        let taken = std::iter::from_fn(|| parsers.get(next.fetch_add(1, Ordering::Relaxed)));
        taken.filter(|parser| !passes(parser)).count()
    };
    let cores = std::thread::available_parallelism()?.get();
    let failures: usize = std::thread::scope(|scope| {
        let lanes: Vec<_> = (0..cores).map(|_| scope.spawn(lane)).collect();
        lanes.into_iter().map(|lane| lane.join().unwrap_or(1)).sum()
    });
    ensure!(failures == 0, "{failures} parser(s) failed");
    Ok(())
}
