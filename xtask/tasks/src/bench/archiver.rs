//! What `recover archive` costs while sysbench writes as fast as it can into a ring of 16 MiB.

use std::time::Instant;

use anyhow::{Context, Result};
use recover_tests::archiver::Archiver;
use recover_tests::binary::{self, succeed};
use recover_tests::files::target_directory;
use recover_tests::server::{Installation, Server, Setup};

use super::generate::sysbench;

/// The unit of `/proc/PID/stat`.
const TICKS_PER_SECOND: f64 = 100.0;

fn processor_seconds(process: u32) -> Result<f64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/stat"))?;
    let fields = status.rsplit_once(") ").context("no process name")?.1.split(' ');
    Ok(fields.skip(11).take(2).map(str::parse::<f64>).sum::<Result<f64, _>>()? / TICKS_PER_SECOND)
}

pub(crate) fn run() -> Result<()> {
    let options = ["--innodb-log-file-size=16M", "--innodb-buffer-pool-size=512M"];
    let (setup, binary) = (Setup::new(Installation::obtain()?).with(&options), binary::release()?);
    let folder = tempfile::tempdir_in(target_directory())?;
    let datadir = folder.path().join("data");
    setup.bootstrap(&datadir)?;
    let server = Server::start(&setup, &datadir)?;
    let sysbench = |step: &str| succeed(sysbench(&server, 25_000, 20).arg(step));
    sysbench("prepare")?;
    let mut archiver = Archiver::start_binary(&binary, &datadir, &folder.path().join("archive"), &[])?;
    archiver.wait_for(0)?;
    let lsn = || server.connect()?.status("Innodb_lsn_current");
    let (started, first, used) = (Instant::now(), lsn()?, processor_seconds(archiver.process_id())?);
    sysbench("run")?;
    let (seconds, last) = (started.elapsed().as_secs_f64(), lsn()?);
    let share = (processor_seconds(archiver.process_id())? - used) / seconds;
    server.connect()?.flush_log()?;
    archiver.wait_for(last)?;
    println!(
        "kept up with {:.1} MB of log a second, for {:.1}% of a core",
        (last - first) as f64 / 1e6 / seconds,
        share * 100.0
    );
    archiver.stop()
}
