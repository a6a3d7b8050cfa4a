//! The command line of the random lives.

use std::num::{NonZeroU64, NonZeroUsize};

use anyhow::{Result, ensure};
use recover_tests::binary;
use recover_tests::lives::Lives;
use recover_tests::server::Installation;

use crate::sweep::Series;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The seed of the first life; the following ones count up from it
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Begin all lives on this server [default: 10.11 for odd seeds, 11.8 for even ones]
    #[arg(long, value_enum)]
    server: Option<Series>,
    /// How many lives to lead
    #[arg(long, default_value = "10")]
    lives: NonZeroU64,
    /// How many restores to draw from each life; 10 cover every kind of target
    #[arg(long, default_value_t = 10)]
    restores: usize,
    /// How many lives to run at once [default: three for each processor]
    #[arg(long)]
    jobs: Option<NonZeroUsize>,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    Installation::obtain()?;
    Installation::newer()?;
    binary::debug()?;
    // A life spends most of its time waiting for the archiver.
    let default_jobs = 3 * std::thread::available_parallelism()?.get();
    let lives = Lives {
        seeds: (0..options.lives.get()).map(|index| options.seed.wrapping_add(index)).collect(),
        server: options.server.map(Series::setup).transpose()?,
        restores: options.restores,
        jobs: options.jobs.map_or(default_jobs, NonZeroUsize::get),
    };
    let tally = lives.run(|line| eprintln!("{line}"));
    print!("{tally}");
    ensure!(tally.failures.is_empty(), "{} failed; see above", tally.failures.len());
    Ok(())
}
