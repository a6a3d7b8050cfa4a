//! The commands that need the harness, run as `cargo xtask COMMAND`. `docs/contributing/testing.md` describes them.

mod archive_soak;
mod bench;
mod collations;
mod every_collation;
mod lives;
mod mutate;
mod rows;
mod sweep;

use std::env;

use anyhow::{Result, ensure};
use clap::Parser;
use recover_tests::files::target_directory;
use recover_tests::server::Installation;
use recover_tests::{binary, fixture, mtr};

#[derive(Parser)]
#[command(bin_name = "cargo xtask", about = "Development commands, beside `demo` and `fuzz`")]
enum Task {
    /// Run all tests, after installing MariaDB 10.11 if it is missing
    Test {
        /// More arguments for `cargo test`, such as part of a test's name
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        arguments: Vec<String>,
    },
    /// Cut the logs of random workloads at many points, and compare each result with the server's
    Sweep(sweep::Options),
    /// Give servers random lives, and compare restores from every backup with what they showed
    Lives(lives::Options),
    /// Dump, export and revert random tables and transactions, and compare with the server
    Rows(rows::Options),
    /// Archive under load, with stops and kills, and compare every byte with the server's log
    ArchiveSoak(archive_soak::Options),
    /// Run MariaDB's own crash tests, and compare with the server on each directory that they restart
    Mtr {
        /// Such as innodb.doublewrite [default: all]
        tests: Vec<String>,
    },
    /// Run the binary on directories with a mutated page or record, and fail on a panic, a hang or a runaway allocation
    Mutate {
        /// Such as undo [default: all, as many at a time as there are cores]
        parts: Vec<String>,
        #[arg(long, default_value_t = 600)]
        seconds: u64,
        #[arg(long, default_value_t = 0)]
        seed: u64,
    },
    /// Time recover and its peers on the benchmark workloads
    Bench(bench::Options),
    /// Measure what recover archive costs beside sysbench, which must be installed
    BenchArchiver,
    /// Measure the time and memory of dump, export, show and revert
    BenchRows {
        /// [default: all]
        parts: Vec<bench::rows::Part>,
    },
    /// Regenerate fixtures/ with a real server
    Fixtures,
    /// Derive the collation tables from the servers
    Collations(collations::Options),
    /// Roll back one scenario in every collation that a server has
    EveryCollation(every_collation::Options),
}

fn main() -> Result<()> {
    match Task::parse() {
        Task::Test { arguments } => test(&arguments),
        Task::Sweep(options) => sweep::run(&options),
        Task::Lives(options) => lives::run(&options),
        Task::Rows(options) => rows::run(&options),
        Task::ArchiveSoak(options) => archive_soak::run(&options),
        Task::Mtr { tests } => run_mtr(&tests),
        Task::Mutate { parts, seconds, seed } => mutate::run(parts, seconds, seed),
        Task::Bench(options) => bench::run(&options),
        Task::BenchArchiver => bench::archiver::run(),
        Task::BenchRows { parts } => bench::rows::run(&parts),
        Task::Fixtures => fixtures(),
        Task::Collations(options) => collations::run(&options),
        Task::EveryCollation(options) => every_collation::run(&options),
    }
}

fn test(arguments: &[String]) -> Result<()> {
    let installation = Installation::obtain()?;
    eprintln!("testing against MariaDB {}", installation.version());
    let mut command = binary::cargo();
    command.args(["test", "--workspace", "--no-fail-fast"]).args(arguments);
    // This builds the binary too, which the harness would otherwise do again with other features.
    if arguments.iter().all(|argument| argument == "--locked" || !argument.starts_with('-'))
        && env::var_os("RECOVER_BINARY").is_none()
    {
        command.env("RECOVER_BINARY", target_directory().join("debug/recover"));
    }
    // A test spends part of its time waiting for a server.
    if env::var_os("RUST_TEST_THREADS").is_none() {
        command.env("RUST_TEST_THREADS", std::thread::available_parallelism()?.saturating_add(1).to_string());
    }
    let mut tests = command.spawn()?;
    // Downloading goes well with compiling. After a failure, the tests that need these try again and say why.
    if arguments.iter().all(|argument| argument.starts_with('-')) {
        let _ = (Installation::newer(), Installation::older(), installation.extras());
    }
    let status = tests.wait()?;
    ensure!(status.success(), "the tests failed");
    Ok(())
}

fn run_mtr(tests: &[String]) -> Result<()> {
    Installation::obtain()?;
    let progress = |line: &str| eprintln!("{line}");
    let counts =
        if tests.is_empty() { mtr::run(mtr::ALL_TESTS, progress) } else { mtr::run(tests, progress) }?;
    counts.iter().for_each(|(verdict, count)| println!("{count:>4} {verdict}"));
    Ok(())
}

fn fixtures() -> Result<()> {
    Installation::obtain()?;
    fixture::generate()?;
    let path = fixture::archive_path();
    println!("{}: {} bytes", path.display(), path.metadata()?.len());
    Ok(())
}
