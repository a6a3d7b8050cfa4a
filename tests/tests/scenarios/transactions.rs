//! Transactions in each state that a crash can find them in.

use anyhow::Result;
use recover_tests::Scenario;

use crate::{TABLE, roll_back};

#[test]
fn several_open_transactions_among_committed_ones() -> Result<()> {
    let mut scenario = Scenario::new()?;
    scenario.commit(TABLE)?;
    // More than the 128 rollback segments, so that some share one.
    for id in (10..1400).step_by(10) {
        scenario.leave_open(&format!("UPDATE t SET k = -1, c = 'open' WHERE id = {id}"))?;
        scenario.commit(&format!("UPDATE t SET c = 'committed' WHERE id = {id} + 1"))?;
    }
    assert_eq!(scenario.crash()?.judge()?.rolled_back.len(), 139);
    Ok(())
}

#[test]
fn changes_older_than_the_checkpoint() -> Result<()> {
    let mut scenario = Scenario::new()?;
    scenario.commit(TABLE)?;
    scenario.leave_open("UPDATE t SET c = 'open', k = id")?;
    scenario.checkpoint()?;
    assert_eq!(scenario.crash()?.judge()?.rows_rolled_back(), 2000);
    Ok(())
}

#[test]
fn a_rollback_to_a_savepoint_is_not_repeated() -> Result<()> {
    let report = roll_back(
        TABLE,
        "UPDATE t SET k = -1 WHERE id <= 100; SAVEPOINT s; DELETE FROM t; ROLLBACK TO s; DELETE FROM t WHERE id > 1950",
    )?;
    assert_eq!(report.rows_rolled_back(), 150);
    Ok(())
}

#[test]
fn a_transaction_that_was_half_rolled_back() -> Result<()> {
    let mut scenario = Scenario::new()?;
    scenario.commit(TABLE)?;
    let mut scenario = scenario.record()?;
    let client = scenario.connect()?;
    client.run(
        "BEGIN; UPDATE t SET k = -k, c = MD5(c) WHERE id <= 1000; DELETE FROM t WHERE id > 1500;
         INSERT INTO t SELECT seq, seq, 'new' FROM seq_3001_to_3500",
    )?;
    let start = client.status("Innodb_lsn_current")?;
    client.run("ROLLBACK")?;
    let length = scenario.lsn()? - start;
    let recording = scenario.crash_recorded()?;
    for tenths in [1, 4, 8] {
        let report = recording.unflushed.cut(start + length * tenths / 10)?.judge()?;
        assert!(report.rows_rolled_back() > 0, "{report:?}");
    }
    Ok(())
}

#[test]
fn a_prepared_transaction_stays() -> Result<()> {
    let mut scenario = Scenario::new()?;
    scenario.commit(TABLE)?;
    scenario
        .connect()?
        .run("XA START 'kept'; UPDATE t SET k = -1 WHERE id <= 100; XA END 'kept'; XA PREPARE 'kept'")?;
    scenario.connect()?.run("XA START 'unprepared'; DELETE FROM t WHERE id > 1970; XA END 'unprepared'")?;
    let report = scenario.crash()?.judge()?;
    assert_eq!(report.rows_rolled_back(), 30);
    assert!(matches!(&report.prepared[..], [only] if only.xid.contains("kept")), "{report:?}");
    Ok(())
}

#[test]
fn changes_to_temporary_tables_are_ignored() -> Result<()> {
    let report = roll_back(
        TABLE,
        "CREATE TEMPORARY TABLE scrap (a INT) ENGINE = InnoDB; DELETE FROM t WHERE id <= 10;
         INSERT INTO scrap SELECT seq FROM seq_1_to_100; DELETE FROM t WHERE id <= 20",
    )?;
    assert_eq!(report.rows_rolled_back(), 20);
    Ok(())
}

#[test]
fn a_transaction_larger_than_memory() -> Result<()> {
    let mut scenario = Scenario::new()?;
    scenario.commit(
        "CREATE TABLE t (id INT PRIMARY KEY, k INT, v VARBINARY(1000), KEY (k));
         INSERT INTO t SELECT seq, CRC32(seq) % 1000, REPEAT(MD5(seq), 25) FROM seq_1_to_20000",
    )?;
    scenario.leave_open("UPDATE t SET k = k + 1, v = REVERSE(v) ORDER BY k")?;
    assert_eq!(scenario.crash()?.with_flags(&["--memory=8M"]).judge()?.rows_rolled_back(), 20000);
    Ok(())
}
