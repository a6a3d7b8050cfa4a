//! Files that are created, grown, renamed, deleted and truncated within the log.

use std::fs::{self, File};

use anyhow::Result;
use recover_tests::{Crash, Scenario};

use crate::TABLE;

#[test]
fn a_new_file_that_is_all_zero_or_empty() -> Result<()> {
    let mut scenario = Scenario::new()?.record()?;
    scenario.commit(TABLE)?;
    scenario.leave_open("DELETE FROM t WHERE id <= 100")?;
    let recording = scenario.crash_recorded()?;
    fs::copy(
        recording.killed.datadir().join("test/t.frm"),
        recording.unflushed.datadir().join("test/t.frm"),
    )?;
    for length in [65536, 0] {
        let crash = recording.unflushed.duplicate()?;
        File::create(crash.datadir().join("test/t.ibd"))?.set_len(length)?;
        assert_eq!(crash.judge()?.rows_rolled_back(), 100);
    }
    Ok(())
}

#[test]
fn files_grow() -> Result<()> {
    let mut scenario = Scenario::with_options(&["--innodb-log-file-size=48M"])?;
    scenario.commit("CREATE TABLE t (id INT PRIMARY KEY, v VARBINARY(7000))")?;
    let mut scenario = scenario.record()?;
    scenario.commit("INSERT INTO t SELECT seq, REPEAT(MD5(seq), 200) FROM seq_1_to_600")?;
    scenario.leave_open(&"UPDATE t SET v = REVERSE(v);".repeat(3))?;
    let crash = scenario.crash_recorded()?.unflushed;
    assert_eq!(crash.judge()?.rows_rolled_back(), 1800);
    for name in ["test/t.ibd", "ibdata1"] {
        assert!(length(&crash, "ours", name)? > length(&crash, "crashed", name)?, "{name} did not grow");
    }
    Ok(())
}

#[test]
fn tables_are_renamed_dropped_truncated_and_rebuilt() -> Result<()> {
    let mut scenario = Scenario::new()?;
    scenario.commit(TABLE)?;
    for name in ["renamed", "dropped", "truncated", "rebuilt"] {
        scenario
            .commit(&format!("CREATE TABLE {name} LIKE t; INSERT INTO {name} SELECT * FROM t LIMIT 300"))?;
    }
    scenario.checkpoint()?;
    scenario.commit(
        "UPDATE renamed SET k = 1; UPDATE dropped SET k = 2; UPDATE truncated SET k = 3; UPDATE rebuilt SET k = 4;
         CREATE DATABASE other; RENAME TABLE renamed TO other.moved, t TO renamed;
         DROP TABLE dropped; CREATE TABLE dropped (a INT); INSERT INTO dropped VALUES (1);
         TRUNCATE truncated; INSERT INTO truncated VALUES (1, 1, 'after');
         ALTER TABLE rebuilt FORCE; ALTER TABLE renamed DROP KEY c, ADD KEY (c, k)",
    )?;
    scenario.leave_open("DELETE FROM other.moved; DELETE FROM truncated; UPDATE rebuilt SET k = 5")?;
    let report = scenario.crash()?.judge()?;
    assert_eq!((report.rows_rolled_back_in("other/moved"), report.rows_rolled_back()), (300, 601));
    Ok(())
}

#[test]
fn a_logged_rename_and_deletion_have_not_happened_yet() -> Result<()> {
    let mut scenario = Scenario::new()?;
    scenario.commit(&format!("{TABLE}; CREATE TABLE dropped (a INT)"))?;
    let mut scenario = scenario.record()?;
    scenario.commit(
        "INSERT INTO dropped VALUES (1); DROP TABLE dropped; UPDATE t SET k = 0; RENAME TABLE t TO u",
    )?;
    scenario.leave_open("DELETE FROM u WHERE id <= 100")?;
    let crash = scenario.crash_recorded()?.unflushed;
    // The definitions are not InnoDB's to recover.
    let database = crash.datadir().join("test");
    fs::rename(database.join("t.frm"), database.join("u.frm"))?;
    fs::remove_file(database.join("dropped.frm"))?;
    assert_eq!(crash.judge()?.rows_rolled_back_in("test/u"), 100);
    assert!(!crash.path("ours/test/dropped.ibd").exists());
    Ok(())
}

#[test]
fn a_missing_file_with_changes_is_refused() -> Result<()> {
    let mut scenario = Scenario::new()?;
    scenario.commit(TABLE)?;
    scenario.checkpoint()?;
    scenario.commit("UPDATE t SET k = 0")?;
    let crash = scenario.crash()?;
    fs::remove_file(crash.datadir().join("test/t.ibd"))?;
    assert!(crash.refusal(&[])?.stderr.contains("t.ibd"));
    Ok(())
}

#[test]
fn separate_undo_tablespaces_of_which_one_is_truncated() -> Result<()> {
    let mut scenario = Scenario::with_options(&["--innodb-undo-tablespaces=2"])?;
    scenario.commit(&format!(
        "{TABLE}; CREATE TABLE wide (v VARBINARY(7000)); INSERT INTO wide SELECT REPEAT('ab', 3500) FROM seq_1_to_100;
         BEGIN; {} COMMIT",
        "UPDATE wide SET v = REVERSE(v);".repeat(20)
    ))?;
    let mut scenario = scenario.record()?;
    scenario.commit("SET GLOBAL innodb_undo_log_truncate = ON")?;
    let mut client = scenario.server().connect()?;
    scenario.server().wait_until("the truncation", |server| {
        client.run("UPDATE t SET k = k + 1 WHERE id = 1")?;
        client.purge()?;
        Ok(server.error_log()?.contains("Truncated "))
    })?;
    for id in 1..=8 {
        scenario.leave_open(&format!("DELETE FROM t WHERE id = {id} * 100"))?;
    }
    let recording = scenario.crash_recorded()?;
    assert_eq!(recording.killed.judge()?.rows_rolled_back(), 8);

    let crash = recording.unflushed;
    assert_eq!(crash.judge()?.rows_rolled_back(), 8);
    let undo = |folder| {
        Ok::<_, anyhow::Error>(length(&crash, folder, "undo001")? + length(&crash, folder, "undo002")?)
    };
    assert!(undo("ours")? < undo("crashed")?);
    Ok(())
}

fn length(crash: &Crash, folder: &str, file: &str) -> Result<u64> {
    Ok(fs::metadata(crash.path(folder).join(file))?.len())
}
