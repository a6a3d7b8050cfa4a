//! Rollbacks that change the shape of a tree. `verify` watches for leaked pages.

use anyhow::Result;
use recover_tests::Scenario;

use crate::{in_each_format, roll_back};

/// About twenty keys fit on a page, so a thousand rows make three levels.
const DEEP_TABLE: &str = "CREATE TABLE t_{format} (id VARBINARY(700) PRIMARY KEY, k VARBINARY(700), KEY (k))
    ROW_FORMAT = {format}";

fn insert_deep(numbers: &str) -> String {
    in_each_format(&format!(
        "INSERT INTO t_{{format}} SELECT RPAD(LPAD(seq, 6, 0), 700, 'i'), RPAD(MD5(seq), 300, 'k') FROM {numbers}"
    ))
}

#[test]
fn pages_split_when_old_values_no_longer_fit() -> Result<()> {
    // The server merges the pages of the shrunken rows.
    roll_back(
        &in_each_format(
            "CREATE TABLE t_{format} (id INT PRIMARY KEY, v VARBINARY(4000)) ROW_FORMAT = {format};
             INSERT INTO t_{format} SELECT seq, REPEAT('v', 3000) FROM seq_1_to_150",
        ),
        &in_each_format("UPDATE t_{format} SET v = ''"),
    )
    .map(drop)
}

#[test]
fn others_have_taken_the_room_of_old_values() -> Result<()> {
    let mut scenario = Scenario::new()?;
    scenario.commit(
        "CREATE TABLE t (id INT PRIMARY KEY, v VARBINARY(4000));
         INSERT INTO t SELECT seq * 100, REPEAT('v', 3000) FROM seq_1_to_100",
    )?;
    scenario.connect()?.run("SET TRANSACTION ISOLATION LEVEL READ COMMITTED; BEGIN; UPDATE t SET v = ''")?;
    scenario.commit("INSERT INTO t SELECT seq, REPEAT('w', 400) FROM seq_5_to_9995_step_10")?;
    assert_eq!(scenario.crash()?.judge()?.rows_rolled_back(), 100);
    Ok(())
}

#[test]
fn splits_reach_the_upper_levels() -> Result<()> {
    let mut scenario = Scenario::with_options(&["--innodb-log-file-size=32M"])?;
    scenario.commit(
        "CREATE TABLE t (id VARBINARY(700) PRIMARY KEY, v VARBINARY(7000));
         INSERT INTO t SELECT RPAD(MD5(seq), 700, 'i'), REPEAT('v', 7000) FROM seq_1_to_600",
    )?;
    scenario.leave_open("UPDATE t SET v = NULL")?;
    assert_eq!(scenario.crash()?.judge()?.rows_rolled_back(), 600);
    Ok(())
}

#[test]
fn a_deep_tree_is_emptied() -> Result<()> {
    roll_back(&in_each_format(DEEP_TABLE), &insert_deep("seq_1_to_800")).map(drop)
}

#[test]
fn emptied_pages_at_the_start_in_the_middle_and_at_the_end() -> Result<()> {
    roll_back(
        &[in_each_format(DEEP_TABLE), insert_deep("seq_1001_to_1050"), insert_deep("seq_3001_to_3050")]
            .join(";"),
        &["seq_1_to_500", "seq_2001_to_2500", "seq_4001_to_4200"].map(insert_deep).join(";"),
    )
    .map(drop)
}

#[test]
fn whole_extents_are_freed() -> Result<()> {
    roll_back(
        "CREATE TABLE t (id INT PRIMARY KEY, v VARBINARY(7000)); INSERT INTO t VALUES (0, 'stays')",
        "INSERT INTO t SELECT seq, REPEAT('v', 7000) FROM seq_1_to_700",
    )
    .map(drop)
}
