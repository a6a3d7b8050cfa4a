//! `cargo xtask mutate`.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use anyhow::{Result, ensure};
use recover_tests::mutation::{PARTS, try_mutations};

pub(crate) fn run(mut parts: Vec<String>, seconds: u64, seed: u64) -> Result<()> {
    if parts.is_empty() {
        parts = PARTS.map(str::to_owned).into();
    }
    let passes = |part: &str| {
        let mut started = None;
        let outcome = try_mutations(part, seed, |_| {
            started.get_or_insert_with(Instant::now).elapsed().as_secs() < seconds
        });
        println!("{part}: {outcome:?}");
        outcome.is_ok()
    };
    let next = AtomicUsize::new(0);
    let lane = || {
        let taken = std::iter::from_fn(|| parts.get(next.fetch_add(1, Ordering::Relaxed)));
        taken.filter(|part| !passes(part)).count()
    };
    let cores = std::thread::available_parallelism()?.get();
    let failures: usize = std::thread::scope(|scope| {
        let lanes: Vec<_> = (0..cores).map(|_| scope.spawn(lane)).collect();
        lanes.into_iter().map(|lane| lane.join().unwrap_or(1)).sum()
    });
    ensure!(failures == 0, "{failures} part(s) failed");
    Ok(())
}
