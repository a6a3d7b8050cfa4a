//! Times us and our peers in turn, on equal copies of the two benchmark workloads.

pub(crate) mod archiver;
mod contender;
mod measure;
mod workload;

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::num::NonZeroUsize;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use recover_tests::binary;
use recover_tests::files::{list_files, target_directory};
use recover_tests::server::{Server, Setup};

use contender::Contender;
use measure::Measurement;
use workload::{Generated, Workload};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Run only this workload
    #[arg(long)]
    workload: Option<Workload>,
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

pub(crate) fn run(options: &Options) -> Result<()> {
    for workload in options.workload.map_or(vec![Workload::Redo, Workload::Rollback], |only| vec![only]) {
        let generated = workload.generate(options.scale)?;
        if !options.generate_only {
            print_table(workload, options, &compete(workload, &generated, options)?);
        }
    }
    Ok(())
}

fn compete(
    workload: Workload,
    generated: &Generated,
    options: &Options,
) -> Result<Vec<(Contender, Measurement)>> {
    let (setup, binary) = (workload::setup(options.scale)?, binary::release()?);
    let contenders: &[_] = match workload {
        _ if options.only_us => &[Contender::Recover],
        Workload::Redo => &[Contender::Recover, Contender::Server, Contender::Prepare, Contender::BareIo],
        // `--prepare` rolls nothing back.
        Workload::Rollback => &[Contender::Recover, Contender::Server, Contender::BareIo],
    };
    let mut samples = vec![Vec::new(); contenders.len()];
    for run in 1..=options.runs.get() {
        for (contender, samples) in contenders.iter().zip(&mut samples) {
            let copy =
                tempfile::Builder::new().prefix("copy-").tempdir_in(target_directory().join("bench"))?;
            let datadir = copy.path();
            copy_and_sync(&generated.datadir, datadir)?;
            let sample = contender.run(datadir, &setup, &binary, &options.flags)?;
            eprintln!("{} run {run}: {} took {:.2} s", workload.name(), contender.name(), sample.seconds);
            samples.push(sample);
            if *contender == Contender::Recover && run == 1 && !options.no_check {
                check(workload, generated, &setup, &binary, datadir).context("our result is wrong")?;
                eprintln!("the server accepts our result");
            }
        }
    }
    Ok(contenders.iter().copied().zip(samples.iter().map(|samples| Measurement::median(samples))).collect())
}

/// Leaves the copy in the page cache, with nothing waiting to be written.
fn copy_and_sync(from: &Path, to: &Path) -> Result<()> {
    for name in list_files(from)? {
        let destination = to.join(&name);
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
    measure::sync(to)
}

fn check(
    workload: Workload,
    generated: &Generated,
    setup: &Setup,
    binary: &Path,
    datadir: &Path,
) -> Result<()> {
    let verify = std::process::Command::new(binary).args(["verify", "--datadir"]).arg(datadir).output()?;
    ensure!(verify.status.success(), "verify failed: {verify:?}");
    let server = Server::start(setup, datadir)?;
    let log = server.error_log()?;
    ensure!(
        !log.contains("Starting crash recovery") && server.transactions_found()? == 0,
        "work is left:\n{log}"
    );
    let mut connection = server.connect()?;
    let (actual, expected) = (workload.checksums(&mut connection)?, &generated.checksums);
    ensure!(actual == *expected, "the rows have the checksums\n{actual}instead of\n{expected}");
    connection.purge()?;
    for table in workload.tables() {
        let rows = connection.text_rows(&format!("CHECK TABLE {table} EXTENDED"))?;
        ensure!(
            rows.iter().all(|row| row.join(" ").ends_with(" status OK")),
            "CHECK TABLE complains: {rows:?}"
        );
    }
    let log = server.kill()?;
    ensure!(!log.contains("[ERROR] InnoDB"), "the server complains:\n{log}");
    Ok(())
}

/// We are the first of `results`.
fn print_table(workload: Workload, options: &Options, results: &[(Contender, Measurement)]) {
    println!("\n{} at {}%, median of {}", workload.name(), options.scale, options.runs);
    println!("{:<26}{:>9}{:>14}{:>15}{:>14}", "", "seconds", "resident MiB", "anonymous MiB", "time / ours");
    for (contender, result) in results {
        let ratio = result.seconds / results[0].1.seconds;
        let (name, resident, anonymous) =
            (contender.name(), result.resident_kib / 1024, result.anonymous_kib / 1024);
        println!("{name:<26}{:>9.2}{resident:>14}{anonymous:>15}{ratio:>14.2}", result.seconds);
    }
}
