//! Values stored off the page: rollback must free those the transaction made, and only those.

use anyhow::Result;
use recover_tests::Scenario;

use crate::{in_each_format, roll_back};

const TABLES: &str = "
    CREATE TABLE t_{format} (id INT PRIMARY KEY, k INT, a MEDIUMBLOB, b MEDIUMTEXT, KEY (k)) ROW_FORMAT = {format};
    INSERT INTO t_{format} SELECT seq, seq, REPEAT(MD5(seq), seq * 90), REPEAT(SHA1(seq), 400) FROM seq_1_to_12";

fn roll_back_in_each_format(open: &str) -> Result<()> {
    roll_back(&in_each_format(TABLES), &in_each_format(open)).map(drop)
}

#[test]
fn inserted_values_are_freed() -> Result<()> {
    roll_back_in_each_format(
        "INSERT INTO t_{format} SELECT seq, 0, REPEAT('n', 200000), 'b' FROM seq_21_to_25",
    )
}

#[test]
fn replaced_values_come_back() -> Result<()> {
    roll_back_in_each_format(
        "UPDATE t_{format} SET a = REPEAT('1', 30000) WHERE id <= 8; UPDATE t_{format} SET a = REPEAT('2', 20000) WHERE id <= 4;
         UPDATE t_{format} SET a = 'short', b = NULL WHERE id IN (1, 10); DELETE FROM t_{format} WHERE id IN (2, 12)",
    )
}

#[test]
fn a_changed_primary_key_hands_ownership_back() -> Result<()> {
    roll_back_in_each_format(
        "UPDATE t_{format} SET id = id + 100 WHERE id <= 8;
         UPDATE t_{format} SET id = id + 100, a = REPEAT('moved', 9000) WHERE id BETWEEN 101 AND 104;
         UPDATE t_{format} SET b = REPEAT('new', 9000) WHERE id = 105; DELETE FROM t_{format} WHERE id = 106;
         UPDATE t_{format} SET id = 7 WHERE id = 107",
    )
}

#[test]
fn an_update_pushed_an_unchanged_column_off_the_page() -> Result<()> {
    roll_back(
        &in_each_format(
            "CREATE TABLE t_{format} (id INT PRIMARY KEY, a BLOB, b BLOB) ROW_FORMAT = {format};
             INSERT INTO t_{format} SELECT seq, REPEAT(CHAR(64 + seq), 7000), '' FROM seq_1_to_10",
        ),
        &in_each_format("UPDATE t_{format} SET b = REPEAT('b', 5000)"),
    )
    .map(drop)
}

#[test]
fn reused_deleted_rows_with_values_of_their_own() -> Result<()> {
    let mut scenario = Scenario::new()?;
    scenario.commit(&in_each_format(TABLES))?;
    scenario.hold_purge()?;
    scenario.commit(&in_each_format(
        "DELETE FROM t_{format} WHERE id <= 4; UPDATE t_{format} SET id = 50 WHERE id = 5",
    ))?;
    scenario.leave_open(&in_each_format(
        "INSERT INTO t_{format} SELECT seq, 0, REPEAT('r', 25000), NULL FROM seq_2_to_5",
    ))?;
    assert_eq!(scenario.crash()?.judge()?.rows_rolled_back(), 12);
    Ok(())
}

#[test]
fn half_written_values() -> Result<()> {
    for statement in [
        "INSERT INTO t_DYNAMIC VALUES (99, 0, REPEAT('a', 300000), REPEAT('b', 100000))",
        "UPDATE t_COMPACT SET a = REPEAT('a', 300000), b = REPEAT('b', 100000) WHERE id = 9",
    ] {
        let mut scenario = Scenario::new()?;
        scenario.commit(&in_each_format(TABLES))?;
        let mut scenario = scenario.record()?;
        let start = scenario.lsn()?;
        scenario.leave_open(statement)?;
        let report = scenario.crash_recorded()?.unflushed.cut(start + 150_000)?.judge()?;
        assert_eq!(report.rows_rolled_back(), 1);
    }
    Ok(())
}
