//! The shapes that a redo log can have.

mod holes;

use anyhow::Result;
use recover_tests::Scenario;
use recover_tests::judge::pages;
use recover_tests::log_file::HEADER_SIZE;

use crate::TABLE;

const OPEN: &str = "UPDATE t SET k = -1, c = 'open' WHERE id <= 200";

#[test]
fn only_committed_changes() -> Result<()> {
    let mut scenario = Scenario::new()?;
    scenario.commit(TABLE)?;
    scenario.commit("UPDATE t SET c = MD5(c) WHERE id % 3; DELETE FROM t WHERE id % 5 < 3")?;
    scenario.purge()?;
    let report = scenario.crash()?.judge()?;
    assert!(report.redo.records > 2000 && report.redo.pages > 10, "{report:?}");
    assert_eq!(report.rolled_back, []);
    Ok(())
}

#[test]
fn a_clean_shutdown_needs_nothing() -> Result<()> {
    let mut scenario = Scenario::new()?;
    scenario.commit(TABLE)?;
    let report = scenario.record()?.crash()?.judge()?;
    assert_eq!(report.rolled_back, []);
    Ok(())
}

#[test]
fn replay_crosses_the_end_of_the_ring_on_odd_and_even_laps() -> Result<()> {
    for lap in [1, 2] {
        let mut scenario = Scenario::with_options(&["--innodb-log-file-size=4M"])?;
        let wrap = HEADER_SIZE + lap * ((4 << 20) - HEADER_SIZE);
        scenario.commit(TABLE)?;
        let churn = "UPDATE t SET c = REVERSE(c) WHERE id <= 200";
        while scenario.lsn()? < wrap - 400_000 {
            scenario.commit(churn)?;
        }
        let mut scenario = scenario.record()?;
        while scenario.lsn()? < wrap {
            scenario.commit(churn)?;
        }
        scenario.leave_open(OPEN)?;
        let crash = scenario.crash_recorded()?.unflushed;
        let (log, report) = (crash.log()?, crash.judge()?);
        assert_eq!((log.lap(report.checkpoint_lsn), log.lap(report.reached_lsn)), (lap - 1, lap));
    }
    Ok(())
}

#[test]
fn a_log_that_was_resized_and_then_wrapped() -> Result<()> {
    let mut scenario = Scenario::new()?;
    scenario.commit(TABLE)?;
    scenario.commit("SET GLOBAL innodb_log_file_size = 5 * 1024 * 1024")?;
    let resized = scenario.lsn()?;
    while scenario.lsn()? < resized + (6 << 20) {
        scenario.commit("UPDATE t SET c = REVERSE(c)")?;
    }
    scenario.leave_open(OPEN)?;
    let crash = scenario.crash()?;
    let (log, report) = (crash.log()?, crash.judge()?);
    assert!(log.first_lsn() > HEADER_SIZE && log.lap(report.reached_lsn) > 0);
    assert_eq!(report.rows_rolled_back(), 200);
    Ok(())
}

#[test]
fn either_checkpoint_block_may_be_bad_but_not_both() -> Result<()> {
    let mut scenario = Scenario::new()?;
    scenario.commit(TABLE)?;
    scenario.checkpoint()?;
    scenario.commit("DELETE FROM t WHERE id > 1500")?;
    scenario.checkpoint()?;
    scenario.leave_open(OPEN)?;
    let crash = scenario.crash()?;
    let checkpoints = crash.log()?.checkpoints();
    assert!(checkpoints[0].lsn < checkpoints[1].lsn);
    for (bad, good) in [(0, 1), (1, 0)] {
        let damaged = crash.duplicate()?;
        damaged.log()?.patch(checkpoints[bad].offset, b"torn")?;
        assert_eq!(damaged.judge()?.checkpoint_lsn, checkpoints[good].lsn);
    }
    for checkpoint in checkpoints {
        crash.log()?.patch(checkpoint.offset, b"torn")?;
    }
    assert!(crash.refusal(&[])?.stderr.contains("checkpoint"));
    Ok(())
}

#[test]
fn pages_that_are_ahead_of_the_checkpoint_get_no_record_twice() -> Result<()> {
    let mut scenario = Scenario::new()?;
    scenario.commit(TABLE)?;
    let mut scenario = scenario.record()?;
    scenario.commit(
        "INSERT INTO t SELECT seq, seq, MD5(seq) FROM seq_3001_to_4000; DELETE FROM t WHERE id % 7 = 0",
    )?;
    scenario.checkpoint()?;
    scenario.leave_open("UPDATE t SET c = 'open' WHERE id > 3900")?;
    assert!(scenario.crash_recorded()?.flushed.judge()?.rows_rolled_back() > 0);
    Ok(())
}

#[test]
fn several_batches_give_the_same_bytes_as_one() -> Result<()> {
    let mut scenario =
        Scenario::with_options(&["--innodb-log-file-size=96M", "--innodb-buffer-pool-size=128M"])?;
    scenario.commit("CREATE TABLE t (id INT PRIMARY KEY, k INT, v INT, KEY (k))")?;
    let mut scenario = scenario.record()?;
    scenario.commit("INSERT INTO t SELECT seq, CRC32(seq) % 5000, 0 FROM seq_1_to_20000")?;
    for _ in 0..20 {
        scenario.commit("UPDATE t SET v = v + 1")?;
    }
    scenario.leave_open("DELETE FROM t WHERE k < 100")?;
    let crash = scenario.crash_recorded()?.unflushed;
    let (large, small) = (crash.copy("large")?, crash.copy("small")?);
    assert_eq!(crash.recover(&large, &["--no-rollback", "--threads=1"])?.redo.batches, 1);
    assert!(crash.recover(&small, &["--no-rollback", "--memory=8M", "--threads=4"])?.redo.batches > 1);
    pages::compare(&small, &large, |_| Ok(false))?;
    assert!(crash.with_flags(&["--memory=8M"]).judge()?.rows_rolled_back() > 0);
    Ok(())
}
