//! `cargo xtask fuzz`.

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
    let failures = std::thread::scope(|scope| {
        let threads: Vec<_> = parsers.iter().map(|parser| scope.spawn(|| passes(parser))).collect();
        threads.into_iter().map(|thread| thread.join()).filter(|passed| !matches!(passed, Ok(true))).count()
    });
    ensure!(failures == 0, "{failures} parser(s) failed");
    Ok(())
}
