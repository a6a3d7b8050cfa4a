//! SIGKILL while several clients are in mid-statement and a tiny buffer pool spills their pages.

use anyhow::Result;
use recover_tests::Scenario;

fn kill_under_load(log_bytes: u64) -> Result<()> {
    let mut scenario =
        Scenario::with_options(&["--innodb-buffer-pool-size=6M", "--innodb-log-file-size=6M"])?;
    scenario.commit(
        "CREATE TABLE t (id INT PRIMARY KEY, k INT, c VARCHAR(150), v BLOB, KEY (k), KEY (c));
         INSERT INTO t SELECT seq, seq, REPEAT(MD5(seq), 4), REPEAT('v', 500) FROM seq_1_to_12000",
    )?;
    // Whatever the clients happen to be doing at the kill, this much must be rolled back.
    scenario.leave_open("INSERT INTO t SELECT seq, 0, 'open', NULL FROM seq_20001_to_20100")?;
    for client in 0..4 {
        scenario.keep_running(move |round| {
            let first = client * 3000 + round * 700 % 2400 + 1;
            let (middle, last) = (first + 200, first + 500);
            format!(
                "ROLLBACK; SET TRANSACTION ISOLATION LEVEL READ COMMITTED; BEGIN;
                 UPDATE t SET k = CRC32(k) % 9999, c = REPEAT(MD5(c), 1 + (id + {round}) % 4) WHERE id BETWEEN {first} AND {last};
                 DELETE FROM t WHERE id BETWEEN {first} AND {middle};
                 INSERT INTO t SELECT seq, {round}, MD5(seq), REPEAT('w', IF(seq % 50, 600, 20000)) FROM seq_{first}_to_{middle};
                 {}",
                if (round + client) % 3 == 0 { "ROLLBACK" } else { "COMMIT" }
            )
        })?;
    }
    scenario.wait_for_log(log_bytes)?;
    let report = scenario.crash()?.judge()?;
    assert!(report.rows_rolled_back() >= 100, "{report:?}");
    Ok(())
}

#[test]
fn early() -> Result<()> {
    kill_under_load(500_000)
}

#[test]
fn after_checkpoints_and_purge() -> Result<()> {
    kill_under_load(12_000_000)
}
