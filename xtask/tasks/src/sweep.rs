//! The command line of the sweep.

use std::num::{NonZeroU64, NonZeroUsize};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use recover_tests::server::{Installation, Setup};
use recover_tests::sweep::Sweep;
use recover_tests::{Crash, binary};

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Series {
    #[value(name = "10.5")]
    Older,
    #[value(name = "10.11")]
    Middle,
    #[value(name = "11.8")]
    Newer,
}

impl Series {
    pub(crate) fn setup(self) -> Result<Setup> {
        match self {
            Self::Older => Setup::small_older(),
            Self::Middle => Setup::small(),
            Self::Newer => Setup::small_newer(),
        }
    }
}

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The seed of the first workload; the following ones count up from it
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Use only this server [default: 10.11 for odd seeds, 11.8 for even ones]
    #[arg(long, value_enum)]
    server: Option<Series>,
    /// How many cuts to judge in all
    #[arg(long, default_value = "100")]
    cuts: NonZeroU64,
    /// How many cuts to take from each workload
    #[arg(long, default_value = "5")]
    cuts_per_workload: NonZeroU64,
    /// How many workloads to run at once [default: one more than the processors]
    #[arg(long)]
    jobs: Option<NonZeroUsize>,
    /// Give up after this many failures, each of which keeps its files
    #[arg(long, default_value = "5")]
    most_failures: NonZeroUsize,
    /// Judge again the folder that a failed cut or scenario has kept
    #[arg(long, value_name = "FOLDER", exclusive = true)]
    replay: Option<PathBuf>,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    Installation::obtain()?;
    binary::debug()?;
    if let Some(folder) = &options.replay {
        println!("ok: {} rows rolled back", Crash::load(folder)?.judge()?.rows_rolled_back());
        return Ok(());
    }
    let sweep = Sweep {
        seed: options.seed,
        server: options.server.map(Series::setup).transpose()?,
        cuts: options.cuts.get(),
        cuts_per_workload: options.cuts_per_workload.get(),
        // A job spends part of its time waiting for a server.
        jobs: options.jobs.unwrap_or(std::thread::available_parallelism()?.saturating_add(1)).get(),
        most_failures: options.most_failures.get(),
    };
    let outcome = sweep.run(|line| eprintln!("{line}"));
    println!(
        "{} cuts without a difference; in {} of them, {} rows were rolled back",
        outcome.passed, outcome.with_rollback, outcome.rows_rolled_back
    );
    if outcome.spoiled > 0 {
        println!("workloads given up, because the running server corrupted a table: {}", outcome.spoiled);
    }
    ensure!(outcome.failures.is_empty(), "{} failed; see above", outcome.failures.len());
    Ok(())
}
