//! `--log-dir` with a ring, and with archives.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;
use recover_tests::files::{Fingerprint, copy_datadir, list_files};
use recover_tests::log_file::LogFile;
use recover_tests::server::{Server, Setup};
use recover_tests::{Scenario, on_all_servers};

use super::{Site, flag};
use crate::TABLE;

pub(super) fn archive_files(folder: &Path) -> Result<Vec<PathBuf>> {
    let is_log =
        |name: &PathBuf| name.extension().is_some_and(|ending| ending == "log" || ending == "blocks");
    let names = list_files(folder)?.into_iter().filter(is_log);
    Ok(names.map(|name| folder.join(name)).collect())
}

#[test]
fn every_kind_of_base_continues_into_the_ring() -> Result<()> {
    on_all_servers(|setup| {
        let mut site = Site::new(setup)?;
        let stopped = site.stopped_copy("stopped")?;
        site.commit("DELETE FROM t WHERE id = 5")?;
        // The server is idle, so this is as good as an atomic copy.
        let snapshot = site.path("snapshot");
        copy_datadir(&site.scenario.datadir(), &snapshot)?;
        let (backup, prepared) = (site.backup("backup")?, site.path("prepared"));
        copy_datadir(&backup, &prepared)?;
        site.run_backup_tool(&prepared, &["--prepare"])?;
        let (middle, last) = (site.churn()?, site.commit("DELETE FROM t WHERE id > 100")?);
        let ring = flag("log-dir", &site.scenario.datadir());
        for base in [stopped, snapshot, backup, prepared] {
            site.restore(&base, &[&ring, &format!("--target-lsn={}", middle.lsn)], &middle)?;
            site.restore(&base, &[&ring], &last)?;
        }
        Ok(())
    })
}

#[test]
fn steps_give_what_the_server_makes_of_a_log_cut_there() -> Result<()> {
    let mut scenario = Scenario::new()?;
    scenario.commit(TABLE)?;
    let mut scenario = scenario.record()?;
    let base = recover_tests::files::scratch()?;
    let stopped = base.path().join("stopped");
    scenario.restart(&[], |datadir| copy_datadir(datadir, &stopped))?;
    let start = scenario.lsn()?;
    scenario.commit("UPDATE t SET k = k + 1; UPDATE t SET c = MD5(c)")?;
    let end = scenario.lsn()?;
    let recording = scenario.crash_recorded()?;
    let (later, before) = (recording.killed.datadir(), Fingerprint::of(&recording.killed.datadir())?);
    let target = |fifths: u64| start + (end - start) * fifths / 5;
    let judge = recording.unflushed.with_target(target(4))?;
    for fifths in 1..=4 {
        let flags = [&flag("log-dir", &later), &format!("--target-lsn={}", target(fifths)), "--no-rollback"];
        recording.killed.recover(&stopped, &flags)?;
    }
    for flags in [&[][..], &[&*flag("log-dir", &later)]] {
        let back =
            recording.killed.run(&stopped, &[flags, &[&format!("--target-lsn={}", target(2))]].concat())?;
        assert!(back.exited_with(1)?.stderr.contains("already been recovered beyond it"));
    }
    assert!(recording.killed.recover(&stopped, &[])?.rows_rolled_back() > 0);
    judge.judge_result(&stopped)?;
    assert_eq!(before.differences(&Fingerprint::of(&later)?), [""; 0]);
    let run = recording.killed.run(&stopped, &[&flag("log-dir", &later)])?.exited_with(1)?;
    assert!(run.stderr.contains("has been rolled back"), "{run:?}");
    Ok(())
}

#[test]
fn log_that_does_not_continue_the_base_is_refused() -> Result<()> {
    let mut site = Site::new(Setup::small()?)?;
    let base = site.stopped_copy("base")?;
    let ring = flag("log-dir", &site.scenario.datadir());
    site.churn()?;

    let mut stranger = Site::new(Setup::small()?)?;
    stranger.commit("DELETE FROM t WHERE id < 9")?;
    stranger.churn()?;
    site.refuse(&base, &[&flag("log-dir", &stranger.scenario.datadir())], "another server's")?;

    let written = site.copy(&base)?;
    let server = Server::start(&site.setup, &written)?;
    server.connect()?.run("DELETE FROM t WHERE id = 1")?;
    server.stop()?;
    site.refuse(&written, &[&ring], "server has been started")?;

    let start = site.scenario.lsn()?;
    while site.churn()?.lsn < start + (8 << 20) {}
    site.refuse(&base, &[&ring], "missing or overwritten").map(drop)
}

#[test]
fn archives_in_both_variants_with_a_gap_and_as_the_own_log() -> Result<()> {
    let mut site = Site::new(Setup::small()?)?;
    let archiver = site.archiver()?;
    let base = site.stopped_copy("base")?;
    let start = LogFile::read(&base)?.checkpoint_lsn()?;
    let (early, mut last) = (site.churn()?, site.churn()?);
    while last.lsn < early.lsn + (9 << 20) {
        last = site.churn()?;
    }
    let middle = site.scenario.server().connect()?.status("Innodb_lsn_last_checkpoint")?;
    archiver.stop()?;
    let (archive, files) = (site.archive_flag(), archive_files(&site.path("archive"))?);
    site.restore(&base, &[&archive], &last)?;
    site.restore(&base, &[&archive, &format!("--start-lsn={start}")], &last)?;
    site.refuse(&base, &[&archive, &format!("--start-lsn={}", middle + 1)], "no checkpoint marker")?;
    let inspected = site.run(&base, &["inspect", "--json", &archive])?.exited_with(0)?.json()?;
    let newest = &inspected["logs"][1]["checkpoints"].as_array().and_then(|all| all.last()).expect("listed")
        ["end_lsn"];
    site.refuse(&base, &[&archive, &format!("--start-lsn={newest}")], "skip log")?;

    for file in &files {
        let mut bytes = fs::read(file)?;
        let narrow: Vec<u8> = bytes[..12288].chunks(8).flat_map(|slot| &slot[4..]).copied().collect();
        bytes[..12288].fill(0);
        bytes[..narrow.len()].copy_from_slice(&narrow);
        fs::remove_file(file)?;
        fs::write(file, bytes)?;
    }
    site.restore(&base, &[&archive], &last)?;

    let own = site.path("own");
    copy_datadir(&base, &own)?;
    fs::remove_file(own.join("ib_logfile0"))?;
    for file in &files {
        fs::copy(file, own.join(file.file_name().expect("a file")))?;
    }
    site.refuse(&own, &[], "--start-lsn")?;
    site.restore(&own, &[&format!("--start-lsn={start}")], &last)?;

    fs::remove_file(&files[1])?;
    site.refuse(&base, &[&archive], "the log has a gap")?;
    site.restore_from_archive(&base, &early)?;
    let inspected = site.run(&base, &["inspect", "--json", &archive])?.exited_with(0)?.json()?;
    assert_eq!(inspected["gaps"][0]["from_lsn"], inspected["latest_reachable_lsn"]);
    assert!(inspected["gaps"][0]["to_lsn"].is_u64(), "{inspected}");
    Ok(())
}

#[test]
fn the_doublewrite_buffer_keeps_nothing_of_the_abandoned_future() -> Result<()> {
    const BUFFER: std::ops::Range<usize> = 64 * 16384..192 * 16384;
    let mut scenario = Scenario::new()?;
    scenario.commit(TABLE)?;
    let mut scenario = scenario.record()?;
    scenario.commit("DELETE FROM t WHERE id = 1")?;
    let target = scenario.lsn()?;
    scenario.commit("UPDATE t SET k = -k")?;
    scenario.checkpoint()?;
    let recording = scenario.crash_recorded()?;
    let crash = recording.unflushed.with_target(target)?;
    let system = crash.datadir().join("ibdata1");
    let mut bytes = fs::read(&system)?;
    bytes[BUFFER].copy_from_slice(&fs::read(recording.killed.datadir().join("ibdata1"))?[BUFFER]);
    fs::write(&system, bytes)?;
    let has_future = || -> Result<bool> {
        Ok(fs::read(&system)?[BUFFER].chunks(16384).any(|page| page[16..24] > target.to_be_bytes()[..]))
    };
    assert!(has_future()?);
    crash.recover(&crash.datadir(), &[])?;
    assert!(!has_future()?);
    Ok(())
}

#[test]
fn a_binary_log_from_the_abandoned_future_gets_a_warning() -> Result<()> {
    let mut scenario = Scenario::with_options(&["--log-bin=binlog"])?;
    scenario.commit(TABLE)?;
    let mut scenario = scenario.record()?;
    scenario.commit("DELETE FROM t WHERE id = 1")?;
    let target = scenario.lsn()?;
    scenario.commit("DELETE FROM t WHERE id = 2")?;
    let recording = scenario.crash_recorded()?;
    let crash = recording.unflushed.with_target(target)?;
    let binlogs = flag("binlog-dir", &recording.killed.datadir());
    let report = crash.recover(&crash.copy("ours")?, &[&binlogs])?;
    assert!(report.warnings.iter().any(|warning| warning.contains("binary log")), "{report:?}");
    Ok(())
}
