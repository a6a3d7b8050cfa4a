//! The change buffer of 10.11.

use std::fs;

use anyhow::Result;
use recover_tests::server::{Server, Setup};
use recover_tests::{Crash, Scenario, on_both_servers};

use crate::TABLE;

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

/// A copy of `crash` in which the second half of the root is garbage.
fn with_torn_root(crash: &Crash) -> Result<Crash> {
    let torn = crash.duplicate()?;
    let mut system = fs::read(torn.datadir().join("ibdata1"))?;
    system[4 * 16384 + 8192..5 * 16384].fill(7);
    fs::write(torn.datadir().join("ibdata1"), system)?;
    Ok(torn)
}

/// A crash with a transaction to roll back and nothing to redo, after `before` on a restarted server.
fn crash_after(setup: Setup, before: &str) -> Result<Crash> {
    let mut scenario = Scenario::on(setup.with(&["--innodb-doublewrite=0"]))?;
    scenario.commit(&format!("{TABLE}; CREATE TABLE small (id INT PRIMARY KEY) SELECT 1 id"))?;
    let mut scenario = scenario.record()?;
    scenario.commit(before)?;
    scenario.leave_open("DELETE FROM small")?;
    scenario.checkpoint()?;
    scenario.crash()
}

const BUFFER_CHANGES: &str = "SET GLOBAL innodb_change_buffering = 'all';
    INSERT INTO t SELECT seq, 0, REPEAT(MD5(seq), 3) FROM seq_3001_to_3020";

#[test]
fn the_torn_root_of_an_empty_buffer_is_written_anew() -> Result<()> {
    on_both_servers(|setup| {
        // A buffer that has been used keeps spare pages.
        let used = format!("{BUFFER_CHANGES}; CHECK TABLE t");
        let crash = crash_after(setup.clone(), if setup.is_newer() { "DO 0" } else { &used })?;
        assert_eq!(root(&crash.datadir())?, (0, 0));
        let torn = with_torn_root(&crash)?;
        assert_eq!(torn.recover(&torn.datadir(), &[])?.rows_rolled_back(), 1);
        crash.judge_result(&torn.datadir())
    })
}

#[test]
fn a_torn_root_is_mended_with_nothing_to_roll_back() -> Result<()> {
    on_both_servers(|setup| {
        let crash = crash_after(setup.clone(), "DO 0")?;
        crash.recover(&crash.datadir(), &[])?;
        fs::remove_file(crash.datadir().join("recover.json"))?;
        let torn = with_torn_root(&crash)?;
        let listed = torn.run(&torn.datadir(), &["--no-rollback"])?.exited_with(4)?.stdout;
        assert!(listed.contains("change buffer"), "{listed}");
        torn.recover(&torn.datadir(), &[])?;
        assert_eq!(Server::start(&setup, &torn.datadir())?.connect()?.value("SELECT id FROM small")?, "1");
        Ok(())
    })
}

#[test]
fn the_torn_root_of_a_buffer_with_changes_is_refused() -> Result<()> {
    let crash = crash_after(Setup::small()?, BUFFER_CHANGES)?;
    assert!(root(&crash.datadir())?.0 > 0, "nothing was buffered");
    let message = with_torn_root(&crash)?.refusal(&[])?.stderr;
    assert!(message.contains("page 4") && message.contains("change buffer, which is not empty"), "{message}");
    Ok(())
}
