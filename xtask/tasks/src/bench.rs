//! Times us and our peers in turn, on equal copies of the benchmark workloads.

pub(crate) mod archiver;
mod check;
mod contender;
mod generate;
mod measure;
pub(crate) mod rows;
mod table;
mod workload;

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::num::NonZeroUsize;
use std::path::Path;

use anyhow::{Context, Result};
use recover_tests::binary;
use recover_tests::files::{list_files, target_directory};
use rustix::fs::{Advice, fadvise};

use contender::{Contender, Field};
use measure::Measurement;
use workload::{Cache, Workload};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Run only these workloads
    #[arg(long, value_delimiter = ',')]
    workload: Vec<Workload>,
    /// How often each contender runs; the median counts
    #[arg(long, default_value = "3")]
    runs: NonZeroUsize,
    /// The size of the workloads, in percent
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u64).range(1..=1000))]
    scale: u64,
    /// Leave out the peers
    #[arg(long)]
    only_us: bool,
    /// Do not have the server check our result
    #[arg(long)]
    no_check: bool,
    /// Generate the workloads and time nothing
    #[arg(long)]
    generate_only: bool,
    /// More flags for recover
    #[arg(last = true)]
    flags: Vec<String>,
}

/// The first is ours, with the workload's own flags.
type Results = Vec<(Contender, Measurement)>;

pub(crate) fn run(options: &Options) -> Result<()> {
    let all = <Workload as clap::ValueEnum>::value_variants();
    for &workload in if options.workload.is_empty() { all } else { &options.workload } {
        let tenth = workload.is_headline().then_some(options.scale.div_ceil(10));
        if options.generate_only {
            tenth
                .into_iter()
                .chain([options.scale])
                .try_for_each(|scale| workload.generate(scale).map(drop))?;
            continue;
        }
        let mut contenders = workload.contenders();
        contenders.retain(|contender| !options.only_us || matches!(contender, Contender::Recover(_)));
        for &cache in workload.caches() {
            let results = compete(workload, options.scale, cache, &contenders, options)?;
            println!("\n{workload} at {}%, {cache:?} cache, median of {}", options.scale, options.runs);
            table::print(&results);
            if let Some(tenth) = tenth {
                table::print_growth(&results, &compete(workload, tenth, cache, &contenders[..1], options)?);
            }
        }
    }
    Ok(())
}

fn compete(
    workload: Workload,
    scale: u64,
    cache: Cache,
    contenders: &[Contender],
    options: &Options,
) -> Result<Results> {
    let generated = workload.generate(scale)?;
    let flags = workload.flags(scale)?.into_iter().chain(options.flags.iter().cloned()).collect();
    let mut field = Field { setup: workload.setup(scale)?, binary: binary::release()?, flags, log: 0..0 };
    let mut samples = vec![Vec::new(); contenders.len()];
    for run in 1..=options.runs.get() {
        for (contender, samples) in contenders.iter().zip(&mut samples) {
            let copy =
                tempfile::Builder::new().prefix("copy-").tempdir_in(target_directory().join("bench"))?;
            copy_and_sync(&generated.datadir, copy.path(), cache)?;
            let sample = field.run(*contender, copy.path())?;
            eprintln!("{workload} run {run}: {contender} took {:.2} s", sample.seconds);
            samples.push(sample);
            if *contender == contenders[0] && run == 1 && !options.no_check {
                check::check(&field, &generated.checksums, copy.path()).context("our result is wrong")?;
                eprintln!("the server accepts our result");
            }
            drop(copy);
            // Freeing the blocks takes the device a while, which must not count for the next contender.
            measure::sync(&generated.datadir)?;
        }
    }
    Ok(contenders.iter().copied().zip(samples.into_iter().map(Measurement::median)).collect())
}

/// Leaves nothing waiting to be written.
fn copy_and_sync(from: &Path, to: &Path, cache: Cache) -> Result<()> {
    let names = list_files(from)?;
    for name in &names {
        let destination = to.join(name);
        fs::create_dir_all(destination.parent().unwrap_or(to))?;
        // Not `fs::copy`: a reflink would leave the cache cold and make every write an allocation.
        let (source, mut destination) = (fs::File::open(from.join(name))?, fs::File::create(destination)?);
        let mut source = BufReader::with_capacity(1 << 20, source);
        while let buffer @ [_, ..] = source.fill_buf()? {
            let length = buffer.len();
            destination.write_all(buffer)?;
            source.consume(length);
        }
    }
    measure::sync(to)?;
    for name in names.iter().filter(|_| cache == Cache::Cold) {
        fadvise(fs::File::open(to.join(name))?, 0, None, Advice::DontNeed)?;
    }
    Ok(())
}
