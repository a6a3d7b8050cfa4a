//! The command line of the archiver's soak test.

use std::time::Instant;

use anyhow::Result;
use recover_tests::archiver::soak;
use recover_tests::binary;
use recover_tests::files::target_directory;
use recover_tests::server::Installation;

use crate::sweep::Series;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// For how long. The archive grows by a few MB a second, under target/
    #[arg(long, default_value_t = 30)]
    minutes: u64,
    #[arg(long, value_enum, default_value = "10.11")]
    server: Series,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    Installation::obtain()?;
    let (setup, binary) = (options.server.setup()?, binary::release()?);
    let (folder, started) = (tempfile::tempdir_in(target_directory())?, Instant::now());
    let counts = soak(&setup, &binary, folder.path(), |counts| {
        if counts.rounds > 0 && counts.rounds.is_multiple_of(20) {
            eprintln!("{} s: {} bytes are equal", started.elapsed().as_secs(), counts.bytes_compared);
        }
        counts.rounds > 0 && started.elapsed().as_secs() / 60 >= options.minutes
    })?;
    println!(
        "{} bytes of the archive equal the log, over {} laps of the ring, {} stops and {} kills of the archiver",
        counts.bytes_compared, counts.laps, counts.stops, counts.kills
    );
    println!("{} times name true LSNs", counts.times_checked);
    println!("the restore has the server's counters, {}", counts.counters.join(" and "));
    Ok(())
}
