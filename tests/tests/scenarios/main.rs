//! Crashes of a real server, recovered by the real binary. One program, so that all run side by side.

mod advice;
mod binlog;
mod blobs;
mod change_buffer;
mod closing;
mod collations;
mod compression;
mod damage;
mod ddl;
mod doublewrite;
mod encryption;
mod files;
mod galera;
mod indexes;
mod judge;
mod key_versions;
mod kills;
mod kinds;
mod layouts;
mod lives;
mod log;
mod many_tables;
mod mtr;
mod mutation;
mod newer;
mod older;
mod prepared;
mod remote;
mod restore;
mod result;
mod rollback;
mod rows;
mod scale;
mod server;
mod sweep;
mod tables;
mod targets;
mod transactions;
mod trees;
mod verify;

use anyhow::Result;
use recover_tests::binary::Report;
use recover_tests::server::Setup;
use recover_tests::{Scenario, on_both_servers};

const ROW_FORMATS: [&str; 3] = ["REDUNDANT", "COMPACT", "DYNAMIC"];

/// A table of 2,000 rows on a few dozen pages.
const TABLE: &str = "
    CREATE TABLE t (id INT PRIMARY KEY, k INT NOT NULL, c VARCHAR(200), KEY (k), KEY (c));
    INSERT INTO t SELECT seq, seq * 7919 % 1000, REPEAT(MD5(seq), 3) FROM seq_1_to_2000";

/// Commits some SQL, crashes with more in an open transaction, and has the server judge our rollback.
fn roll_back(committed: &str, open: &str) -> Result<Report> {
    roll_back_on(Setup::small()?, committed, open)
}

fn roll_back_on_both(committed: &str, open: &str) -> Result<()> {
    on_both_servers(|setup| roll_back_on(setup, committed, open).map(drop))
}

fn roll_back_on(setup: Setup, committed: &str, open: &str) -> Result<Report> {
    let mut scenario = Scenario::on(setup)?;
    scenario.commit(committed)?;
    scenario.leave_open(open)?;
    let report = scenario.crash()?.judge()?;
    assert!(report.rows_rolled_back() > 0, "nothing was rolled back");
    Ok(report)
}

/// `sql` once for each row format, which replaces `{format}`, in table names too.
fn in_each_format(sql: &str) -> String {
    ROW_FORMATS.map(|format| sql.replace("{format}", format)).join(";")
}
