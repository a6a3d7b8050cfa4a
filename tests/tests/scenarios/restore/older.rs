//! What operators do to a server of 10.5 between a backup and a restore.

use anyhow::Result;
use recover_tests::Scenario;
use recover_tests::binary::Run;
use recover_tests::files::{copy_datadir, scratch};
use recover_tests::server::{Server, Setup};
use rustix::process::Signal;

use super::{Site, flag};

#[test]
fn the_archiver_does_not_follow_a_directory_that_was_rolled_back_offline() -> Result<()> {
    let mut site = Site::new(Setup::small_older()?)?;
    let mut archiver = site.archiver()?;
    let base = site.backup("base")?;
    let moment = site.churn()?;
    site.scenario.leave_open("UPDATE t SET k = -1 WHERE id <= 10")?;
    site.catch_up(&mut archiver)?;
    // So it sees only the log that the server has made of ours, which begins with the next block.
    let result = site.copy(&site.scenario.datadir())?;
    site.run(&result, &[])?.exited_with(0)?;
    Server::start(&site.setup, &result)?.stop()?;
    archiver.signal(Signal::STOP)?;
    site.scenario.restart(&[], |live| copy_datadir(&result, live))?;
    assert!(archiver.end(Signal::CONT, Some(1))?.contains("follows a run of recover"));
    site.restore(&base, &[&site.archive_flag()], &moment).map(drop)
}

#[test]
fn a_backup_to_which_its_own_tool_has_applied_an_increment() -> Result<()> {
    let mut site = Site::new(Setup::small_older()?)?;
    let full = site.backup("full")?;
    let middle = site.commit("UPDATE t SET k = k + 1 WHERE id < 50")?;
    let increment = site.increment("increment", &full)?;
    site.run_backup_tool(&full, &["--prepare"])?;
    site.run_backup_tool(&full, &["--prepare", &flag("incremental-dir", &increment)])?;
    site.restore(&full, &[], &middle)?;
    let last = site.churn()?;
    site.restore(&full, &[&flag("log-dir", &site.scenario.datadir())], &last).map(drop)
}

#[test]
fn a_copy_of_a_new_installation_continues_into_the_ring() -> Result<()> {
    let (mut scenario, folder) = (Scenario::on(Setup::small_older()?)?, scratch()?);
    let copy = folder.path().join("copy");
    scenario.restart(&[], |live| copy_datadir(live, &copy))?;
    scenario.connect()?.flush_log()?;
    Run::new(&copy, &[flag("log-dir", &scenario.datadir())])?.exited_with(0).map(drop)
}
