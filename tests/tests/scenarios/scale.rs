//! Very many transactions, and very many versions of one row.

use anyhow::Result;
use recover_tests::Scenario;
use recover_tests::server::{Server, Setup, allow_many_connections};

use crate::{TABLE, roll_back};

#[test]
fn a_thousand_open_transactions() -> Result<()> {
    allow_many_connections()?;
    let mut scenario = Scenario::on(Setup::small_newer()?.with(&["--max-connections=1100"]))?;
    scenario.commit(TABLE)?;
    for id in 1..=1000 {
        scenario.leave_open(&format!(
            "UPDATE t SET k = -id WHERE id = {id}; DELETE FROM t WHERE id = {id} + 1000;
             INSERT INTO t VALUES (-{id}, {id}, 'new')"
        ))?;
    }
    let report = scenario.crash()?.judge()?;
    assert_eq!((report.rolled_back.len(), report.rows_rolled_back()), (1000, 3000));
    Ok(())
}

/// The server looks through a row's older versions for each entry that it removes, so with an indexed
/// column it would take hours to give its verdict. Here the judge sees ten of the updates do that.
#[test]
fn one_row_updated_a_hundred_thousand_times() -> Result<()> {
    let report = roll_back(
        "CREATE TABLE t (id INT PRIMARY KEY, n INT, k INT, KEY (k)); INSERT INTO t VALUES (1, 0, 0), (2, 0, 0)",
        "UPDATE t SET k = 1 WHERE id = 1;
         FOR i IN 2..100000 DO UPDATE t SET n = i, k = 1 + i DIV 10000 WHERE id = 1; END FOR",
    )?;
    assert_eq!(report.rows_rolled_back(), 100_000);
    Ok(())
}

/// Judged by the one right answer instead. Work that grew with the square of the versions would not end.
#[test]
fn one_key_updated_a_hundred_thousand_times() -> Result<()> {
    let mut scenario = Scenario::new()?;
    scenario.commit("CREATE TABLE t (id INT PRIMARY KEY, k INT, KEY (k)); INSERT INTO t VALUES (1, 0)")?;
    scenario.leave_open("FOR i IN 1..100000 DO UPDATE t SET k = i WHERE id = 1; END FOR")?;
    let crash = scenario.crash()?;
    let recovered = crash.copy("ours")?;
    assert_eq!(crash.recover(&recovered, &[])?.rows_rolled_back(), 100_000);
    crash.run_command(&recovered, &["verify"])?.exited_with(0)?;
    let server = Server::start(crash.setup(), &recovered)?;
    assert_eq!(server.transactions_found()?, 0);
    let rows = server.connect()?.text_rows(
        "SET SESSION TRANSACTION ISOLATION LEVEL READ UNCOMMITTED;
         SELECT * FROM t USE INDEX (); SELECT * FROM t FORCE INDEX (k); CHECK TABLE t EXTENDED",
    )?;
    assert_eq!(rows, [&["1", "0"][..], &["1", "0"], &["test.t", "check", "status", "OK"]]);
    Ok(())
}
