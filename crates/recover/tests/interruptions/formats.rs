//! What earlier releases have stored must still open. `fixtures/formats-N.tar.zst` has version N of each file.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use recover::{Silent, recover};
use recover_storage::Storage;
use recover_tests::archiver::Archiver;
use recover_tests::binary::Run;
use recover_tests::files::{copy_datadir, scratch};
use recover_tests::server::Setup;
use recover_tests::{Scenario, fixture};

use crate::device::Dying;
use crate::{TABLE, contents, options};

/// The stored crash, left just after a run on it has committed its journal.
pub(crate) fn interrupt(folder: &Path) -> Result<PathBuf> {
    interrupt_on(fixture::unpack(folder)?.crashed)
}

fn interrupt_on(crashed: PathBuf) -> Result<PathBuf> {
    for last in 0..1000 {
        let (graveyard, mut options) = (scratch()?, options(&crashed));
        options.storage = Storage::new(Arc::new(Dying::new(last, graveyard.path())));
        if recover(&options, &Silent).is_err() && !crashed.join("ib_logfile0").exists() {
            return Ok(crashed);
        }
    }
    bail!("no run was interrupted")
}

#[test]
fn version_1_opens() -> Result<()> {
    check_stored("formats-1")
}

#[test]
fn version_1_opens_with_a_log_of_blocks() -> Result<()> {
    check_stored("blocks-1")
}

fn check_stored(name: &str) -> Result<()> {
    let folder = scratch()?;
    fixture::unpack_named(name, folder.path())?;
    let path = |name| folder.path().join(name);
    let report = recover(&options(&path("finished")), &Silent)?;
    assert!(report.already_done && report.rolled_back.len() == 2, "{report:?}");
    recover(&options(&path("interrupted")), &Silent)?;
    assert!(contents(&path("interrupted"))? == contents(&path("finished"))?);

    let (time, archive) = (fs::read_to_string(path("time"))?, path("archive"));
    let flags = ["--log-dir", archive.to_str().context("a plain path")?, "--target-time", &time];
    Run::new(&path("base"), &flags)?.exited_with(0)?;
    assert!(path("base/test/t.frm").exists() && path("base/test/t.ibd").exists());
    Run::new(&path("base"), &["verify"])?.exited_with(0).map(drop)
}

#[test]
fn version_1_of_the_statements_opens() -> Result<()> {
    let folder = scratch()?;
    fixture::unpack_named("statements-1", folder.path())?;
    let archive = folder.path().join("archive");
    let flags = ["trx", "--log-dir", archive.to_str().context("a plain path")?];
    let listing = Run::new(&folder.path().join("base"), &flags)?.exited_with(0)?.stdout;
    assert!(listing.contains("DROP TABLE test/a, test/b"), "{listing}");
    Ok(())
}

#[test]
#[ignore = "writes fixtures/statements-new.tar.zst, to be named after a new format version"]
fn store_the_current_statements() -> Result<()> {
    let (folder, mut scenario) = (scratch()?, Scenario::new()?);
    scenario.commit("CREATE TABLE a (id INT); CREATE TABLE b (id INT)")?;
    let mut archiver = Archiver::start(&scenario.datadir(), &folder.path().join("archive"), &[])?;
    archiver.wait_for(0)?;
    scenario.restart(&[], |live| copy_datadir(live, &folder.path().join("base")))?;
    scenario.commit("DROP TABLE a, b")?;
    archiver.stop()?;
    fixture::pack("statements-new", folder.path())
}

#[test]
#[ignore = "writes fixtures/formats-new.tar.zst, to be named after a new format version"]
fn store_the_current_formats() -> Result<()> {
    let work = scratch()?;
    store("formats-new", &interrupt(work.path())?, Setup::small()?)
}

#[test]
#[ignore = "writes fixtures/blocks-new.tar.zst, to be named after a new format version"]
fn store_the_current_formats_with_a_log_of_blocks() -> Result<()> {
    let mut scenario = Scenario::on(Setup::small_older()?.with(&["--innodb-log-file-size=4M"]))?;
    scenario.commit("CREATE TABLE t (id INT PRIMARY KEY) SELECT seq id FROM seq_1_to_100")?;
    scenario.leave_open("DELETE FROM t WHERE id = 1")?;
    scenario.leave_open("DELETE FROM t WHERE id = 2")?;
    let crash = scenario.crash()?;
    store("blocks-new", &interrupt_on(crash.copy("interrupted")?)?, Setup::small_older()?)
}

fn store(name: &str, interrupted: &Path, setup: Setup) -> Result<()> {
    let (folder, work) = (scratch()?, scratch()?);
    let path = |name| folder.path().join(name);
    copy_datadir(interrupted, &path("interrupted"))?;
    recover(&options(interrupted), &Silent)?;
    copy_datadir(interrupted, &path("finished"))?;

    let mut scenario = Scenario::on(setup)?;
    let mut archiver = Archiver::start(&scenario.datadir(), &work.path().join("archive"), &[])?;
    archiver.wait_for(0)?;
    scenario.restart(&[], |live| copy_datadir(live, &path("base")))?;
    scenario.commit(&format!("{TABLE}; DO SLEEP(1.1)"))?;
    fs::write(
        path("time"),
        scenario.server().connect()?.value("SELECT DATE_FORMAT(UTC_TIMESTAMP(), '%Y-%m-%dT%TZ')")?,
    )?;
    scenario.commit("DO SLEEP(1.1); DROP TABLE t")?;
    archiver.stop()?;
    copy_datadir(&work.path().join("archive"), &path("archive"))?;
    fixture::pack(name, folder.path())
}
