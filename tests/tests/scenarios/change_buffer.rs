//! The change buffer of 10.11.

use std::fs;

use anyhow::Result;
use recover_tests::Scenario;

/// How many records the root of the change buffer has, and its level.
fn root(datadir: &std::path::Path) -> Result<(u16, u16)> {
    let system = fs::read(datadir.join("ibdata1"))?;
    let field =
        |offset: usize| u16::from_be_bytes([system[4 * 16384 + offset], system[4 * 16384 + offset + 1]]);
    Ok((field(54), field(64)))
}

#[test]
fn buffered_changes_are_merged_before_rollback() -> Result<()> {
    for (options, memory) in [("", "--memory=1G"), ("KEY_BLOCK_SIZE=8", "--memory=8M")] {
        let mut scenario = Scenario::with_options(&[
            "--innodb-change-buffering=all",
            "--innodb-change-buffer-max-size=50",
            "--innodb-log-file-size=64M",
        ])?;
        for name in ["t", "untouched"] {
            scenario.commit(&format!(
                "CREATE TABLE {name} (id INT PRIMARY KEY, k CHAR(100) CHARSET latin1, n INT, KEY (k), KEY (n)) {options};
                 INSERT INTO {name} SELECT seq, MD5(seq), IF(seq % 9, CRC32(seq) % 9999, NULL) FROM seq_1_to_12000"
            ))?;
        }
        // After a restart no leaf is in memory, so changes to them are buffered.
        let mut scenario = scenario.record()?;
        scenario.commit("INSERT INTO untouched SELECT seq, MD5(seq), seq FROM seq_20001_to_20050; UPDATE t SET k = MD5(-id) WHERE id <= 200; DELETE FROM t WHERE id BETWEEN 201 AND 300")?;
        scenario.leave_open("UPDATE t SET k = UPPER(k), n = -n WHERE id BETWEEN 150 AND 500; DELETE FROM t WHERE id > 11800; INSERT INTO t SELECT seq, MD5(seq), seq FROM seq_20001_to_20300")?;
        let crash = scenario.crash()?.with_flags(&[memory]);
        assert!(crash.judge()?.rows_rolled_back() > 700);
        assert!(root(&crash.path("ours-redo"))?.1 > 0, "too little was buffered");
        assert!(root(&crash.path("ours"))?.0 > 0, "the changes of the other table should stay");
    }
    Ok(())
}
