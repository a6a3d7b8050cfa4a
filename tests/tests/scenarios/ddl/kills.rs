//! Real kills inside DDL. The server must then carry out `ddl_recovery.log` on our result.

use anyhow::{Result, bail};
use recover_tests::server::Setup;
use recover_tests::sweep::ddl::{judge, unfinished};
use recover_tests::{Scenario, on_all_servers};

use super::cuts::{QUIET, thoroughness, undoes_dictionary};

const ATTEMPTS: u64 = 200;

/// So many that their rows in the dictionary take long enough to be hit.
fn columns() -> String {
    (0..400).map(|number| format!("c{number} TINYINT")).collect::<Vec<_>>().join(", ")
}

/// Runs `sql` again and again. Kills until that has hit a dictionary transaction, and judges that crash.
fn kill_inside(setup: &Setup, sql: &str) -> Result<()> {
    let mut wanted = thoroughness()?.unwrap_or(1);
    for attempt in 0..ATTEMPTS {
        let mut scenario = Scenario::on(setup.with(QUIET).with(&["--innodb-stats-persistent=1"]))?;
        scenario.commit(&format!(
            "CREATE TABLE t (id INT PRIMARY KEY, k INT, {}, KEY (k));
             INSERT INTO t (id, k, c399) SELECT seq, seq % 7, 1 FROM seq_1_to_100;
             CREATE TABLE u (id INT PRIMARY KEY) SELECT 1 id",
            columns()
        ))?;
        let sql = sql.to_owned();
        scenario.keep_running(move |_| sql.clone())?;
        scenario.keep_running(|_| "FLUSH NO_WRITE_TO_BINLOG ENGINE LOGS".to_owned())?;
        scenario.wait_for_log(20_000 + attempt * 37_000 % 200_000)?;
        let crash = scenario.crash()?;
        let log = crash.log()?;
        let end = log.scan()?.boundaries.last().copied();
        if unfinished(&log)?.last().is_some_and(|cut| Some(cut.lsn) == end && cut.in_dictionary) {
            assert_eq!(crash.datadir().join("ddl_recovery.log").exists(), !setup.is_older());
            assert!(undoes_dictionary(&judge(&crash)?));
            wanted -= 1;
            if wanted == 0 {
                return Ok(());
            }
        }
    }
    bail!("too few of {ATTEMPTS} kills were inside a dictionary transaction")
}

#[test]
fn creating_and_dropping() -> Result<()> {
    on_all_servers(|setup| {
        kill_inside(&setup, "CREATE TABLE made SELECT * FROM t; TRUNCATE made; DROP TABLE made")
    })
}

#[test]
fn rebuilding_and_swapping() -> Result<()> {
    let sql = "ALTER TABLE t FORCE, ALGORITHM = COPY; RENAME TABLE t TO swap, u TO t, swap TO u;
               ALTER TABLE u FORCE, ALGORITHM = INPLACE; RENAME TABLE t TO swap, u TO t, swap TO u";
    on_all_servers(|setup| kill_inside(&setup, sql))
}

#[test]
fn altering_instantly() -> Result<()> {
    let sql = "ALTER TABLE t MODIFY c399 TINYINT FIRST; ALTER TABLE t MODIFY c399 TINYINT AFTER c398";
    // 10.5 is no reference: after some of these kills, its own recovery loses the table or marks it corrupt.
    recover_tests::on_both_servers(|setup| kill_inside(&setup, sql))
}
