//! `recover archive` through everything that can happen to it or to its server.

mod false_end;

use anyhow::Result;
use recover_tests::archiver::{Archiver, soak};
use recover_tests::files::target_directory;
use recover_tests::server::Setup;
use recover_tests::{binary, on_all_servers, on_both_servers};
use rustix::process::Signal;

use super::Site;
use crate::encryption::with_keys;

#[test]
fn it_carries_on_across_restarts_crashes_and_resizing() -> Result<()> {
    on_all_servers(|setup| {
        let mut site = Site::new(setup)?;
        let mut archiver = site.archiver()?;
        let base = site.backup("base")?;
        for (signal, code) in [(Signal::INT, Some(0)), (Signal::KILL, None)] {
            site.churn()?;
            archiver.end(signal, code)?;
            site.churn()?;
            archiver = site.archiver()?;
        }
        let early = site.churn()?;
        site.scenario.restart(&[], |_| Ok(()))?;
        site.churn()?;
        site.scenario.leave_open("DELETE FROM t")?;
        site.scenario.crash_and_restart()?;
        site.churn()?;
        site.scenario.restart(&["--innodb-log-file-size=12M"], |_| Ok(()))?;
        site.churn()?;
        // 10.5 resizes its log only when it starts.
        if !site.setup.is_older() {
            site.commit("SET GLOBAL innodb_log_file_size = 10 * 1024 * 1024")?;
        }
        let last = site.churn()?;
        archiver.stop()?;
        site.restore_from_archive(&base, &early)?;
        site.restore(&base, &[&site.archive_flag()], &last).map(drop)
    })
}

#[test]
fn two_sessions_that_race_for_the_last_block() -> Result<()> {
    on_both_servers(|setup| {
        let folder = tempfile::tempdir_in(target_directory())?;
        let counts = soak(&setup, &binary::debug()?, folder.path(), |counts| counts.rounds == 3)?;
        assert_eq!(counts.counters, ["30000", "30000"]);
        Ok(())
    })
}

#[test]
fn it_says_when_the_ring_has_overtaken_it() -> Result<()> {
    [Setup::small()?, Setup::small_older()?].into_iter().try_for_each(overtake)
}

fn overtake(setup: Setup) -> Result<()> {
    let mut site = Site::new(setup)?;
    let mut archiver = site.archiver()?;
    let base = site.backup("base")?;
    let saved = site.churn()?;
    site.catch_up(&mut archiver)?;
    let second =
        site.run(&site.scenario.datadir(), &["archive", &super::flag("to", &site.path("archive"))])?;
    assert!(second.exited_with(1)?.stderr.contains("locked"));

    archiver.signal(Signal::STOP)?;
    while site.churn()?.lsn < saved.lsn + (9 << 20) {}
    assert!(archiver.end(Signal::CONT, Some(1))?.contains("has overtaken the archive"));
    let again = Archiver::start(&site.scenario.datadir(), &site.path("archive"), &[])?;
    assert!(again.end(Signal::CONT, Some(1))?.contains("has overtaken the archive"));
    site.restore_from_archive(&base, &saved).map(drop)
}

#[test]
fn a_rebuilt_encrypted_log_is_encrypted_again() -> Result<()> {
    on_all_servers(|setup| {
        let (setup, key_flag) = with_keys(&setup, "aes_cbc")?;
        let mut site = Site::new(setup.with(&["--innodb-encrypt-log=ON"]))?;
        site.flags.push(key_flag);
        let mut archiver = site.archiver()?;
        let base = site.stopped_copy("base")?;
        let early = site.commit("UPDATE t SET c = 'plain text to look for'")?;
        if site.setup.is_older() {
            // Its new log begins with a new block, so only a running archiver sees that nothing lies between.
            site.scenario.restart(&["--innodb-log-file-size=12M"], |_| Ok(()))?;
            site.catch_up(&mut archiver)?;
            archiver.stop()?;
        } else {
            site.scenario.restart(&["--innodb-log-file-size=12M"], |_| archiver.stop())?;
        }
        site.churn()?;
        let keyless = Archiver::start(&site.scenario.datadir(), &site.path("archive"), &[])?;
        assert!(keyless.end(Signal::CONT, Some(1))?.contains("--file-key-management-filename"));
        let archiver = site.archiver()?;
        let last = site.churn()?;
        archiver.stop()?;
        for file in super::later_log::archive_files(&site.path("archive"))? {
            assert!(!std::fs::read(file)?.windows(10).any(|window| window == b"plain text"));
        }
        site.restore_from_archive(&base, &early)?;
        site.restore(&base, &[&site.archive_flag()], &last).map(drop)
    })
}

#[test]
fn a_time_is_a_target() -> Result<()> {
    [Setup::small()?, Setup::small_older()?].into_iter().try_for_each(restore_to_times)
}

fn restore_to_times(setup: Setup) -> Result<()> {
    let mut site = Site::new(setup)?;
    let mut archiver = site.archiver()?;
    let base = site.backup("base")?;
    let moment = site.churn()?;
    site.catch_up(&mut archiver)?;
    site.scenario.commit("DO SLEEP(1.1)")?;
    let now = "SELECT NOW(), DATE_FORMAT(UTC_TIMESTAMP() + INTERVAL 2 HOUR, '%Y-%m-%dT%T+02:00')";
    let times = site.scenario.server().connect()?.text_rows(now)?.concat();
    site.commit("DO SLEEP(1.1); DELETE FROM t")?;
    archiver.stop()?;
    for time in times {
        site.restore(&base, &[&site.archive_flag(), "--target-time", &time], &moment)?;
    }
    for time in ["2001-01-01 00:00:00", "2201-01-01 00:00:00"] {
        site.refuse(&base, &[&site.archive_flag(), "--target-time", time], "cannot stop at")?;
    }
    Ok(())
}
