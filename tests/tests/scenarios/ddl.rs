//! DDL caught in the middle.

pub(crate) mod cuts;
mod instant;
mod kills;

use anyhow::Result;
use recover_tests::sweep::ddl::History;
use recover_tests::{Scenario, on_all_servers, on_both_servers};

use cuts::{QUIET, judge_sample, record};

const SCHEMA: &str = "
    CREATE TABLE t (id INT PRIMARY KEY, k INT, c VARCHAR(200), body TEXT, KEY (k));
    INSERT INTO t SELECT seq, seq % 7, MD5(seq), REPEAT('b', IF(seq % 5, 900, 20000)) FROM seq_1_to_20;
    CREATE TABLE u (id INT PRIMARY KEY, other CHAR(5));
    INSERT INTO u VALUES (1, 'one')";

const STATEMENTS: &[&str] = &[
    "CREATE TABLE made (id INT PRIMARY KEY, a INT, g POINT NOT NULL, KEY (a), SPATIAL KEY (g))",
    "CREATE TABLE `sélection` (KEY (k)) SELECT * FROM t",
    "RENAME TABLE t TO wide, u TO t, t TO other",
    "ALTER TABLE wide ADD KEY by_c (c), ADD UNIQUE KEY by_both (k, id), DROP KEY k",
    "ALTER TABLE wide RENAME KEY by_c TO by_text, RENAME COLUMN k TO kk",
    "ALTER TABLE wide DROP KEY by_both",
    "ALTER TABLE wide DROP PRIMARY KEY, ADD PRIMARY KEY (kk, id), ALGORITHM = INPLACE",
    "ALTER TABLE wide MODIFY kk BIGINT, RENAME TO v, ALGORITHM = COPY",
    "CREATE OR REPLACE TABLE other LIKE v",
    "TRUNCATE TABLE v",
    "DROP TABLE `sélection`, made",
];

#[test]
fn in_files_of_their_own() -> Result<()> {
    on_all_servers(|setup| judge_sample(&record(&setup, SCHEMA, STATEMENTS)?, 3))
}

#[test]
fn in_the_system_tablespace() -> Result<()> {
    on_all_servers(|setup| {
        judge_sample(&record(&setup.with(&["--innodb-file-per-table=0"]), SCHEMA, STATEMENTS)?, 3)
    })
}

#[test]
fn with_fulltext_indexes() -> Result<()> {
    let statements = [
        "CREATE TABLE made (id INT PRIMARY KEY, words TEXT, FULLTEXT (words))",
        "ALTER TABLE t ADD FULLTEXT first (c)",
        "ALTER TABLE t ADD FULLTEXT second (body)",
        "ALTER TABLE t DROP KEY first",
        "RENAME TABLE made TO elsewhere.made",
        "TRUNCATE TABLE t",
        "DROP TABLE t",
    ];
    let schema = format!("{SCHEMA}; CREATE DATABASE elsewhere");
    on_all_servers(|setup| {
        // When 10.5 itself rolls back a second FULLTEXT index, it drops the tables that the first one needs.
        let has_reference = |sql: &&str| !setup.is_older() || !sql.contains("second");
        let statements: Vec<_> = statements.into_iter().filter(has_reference).collect();
        judge_sample(&record(&setup, &schema, &statements)?, 2)
    })
}

#[test]
fn with_foreign_keys_virtual_columns_and_statistics() -> Result<()> {
    let statements = [
        "CREATE TABLE Child (id INT PRIMARY KEY, a INT, b INT, v INT AS (id + 1) VIRTUAL, KEY (v),
            CONSTRAINT Zed FOREIGN KEY (a) REFERENCES t (id), CONSTRAINT alpha FOREIGN KEY (b) REFERENCES u (id),
            FOREIGN KEY (b) REFERENCES t (id))",
        "ANALYZE TABLE t",
        "RENAME TABLE t TO Parent, Child TO _child",
        "ALTER TABLE Parent RENAME COLUMN id TO number, RENAME KEY k TO by_k",
        "ALTER TABLE _child DROP FOREIGN KEY Zed",
        "SET STATEMENT foreign_key_checks = 0 FOR ALTER TABLE Parent ADD FOREIGN KEY (k) REFERENCES u (id)",
        "ALTER TABLE u ADD w INT AS (id * 2) VIRTUAL, ADD x INT AS (id + 5) VIRTUAL, ADD KEY (x)",
        "ALTER TABLE u DROP w",
        "ALTER TABLE _child FORCE",
        "DROP TABLE _child",
    ];
    on_all_servers(|setup| {
        judge_sample(&record(&setup.with(&["--innodb-stats-persistent=1"]), SCHEMA, &statements)?, 3)
    })
}

#[test]
fn with_partitions() -> Result<()> {
    let statements = [
        "ALTER TABLE t PARTITION BY RANGE (id) (PARTITION a VALUES LESS THAN (9), PARTITION b VALUES LESS THAN (99))",
        "ALTER TABLE t ADD added INT DEFAULT 3 FIRST",
        "ALTER TABLE t ADD KEY (c)",
        "ALTER TABLE t FORCE",
        "ALTER TABLE t REORGANIZE PARTITION b INTO (PARTITION c VALUES LESS THAN (15), PARTITION d VALUES LESS THAN (99))",
        "ALTER TABLE t CONVERT PARTITION a TO TABLE single",
        "ALTER TABLE t TRUNCATE PARTITION c",
        "RENAME TABLE t TO renamed",
        "DROP TABLE renamed",
    ];
    on_all_servers(|setup| {
        let is_known = |sql: &&str| !setup.is_older() || !sql.contains("CONVERT PARTITION");
        let statements: Vec<_> = statements.into_iter().filter(is_known).collect();
        judge_sample(&record(&setup, SCHEMA, &statements)?, 3)
    })
}

#[test]
fn indexes_being_built_beside_open_transactions() -> Result<()> {
    on_all_servers(|setup| {
        let mut scenario = Scenario::on(setup.with(QUIET).with(&["--innodb-log-file-size=24M"]))?;
        scenario.commit(
            "CREATE TABLE t (id INT PRIMARY KEY, k INT, c VARCHAR(200), KEY (k));
             INSERT INTO t SELECT seq * 2, seq, MD5(seq) FROM seq_1_to_8000",
        )?;
        let mut scenario = scenario.record()?;
        scenario.keep_running(|round| {
            let id = round * 14 % 16000;
            format!(
                "BEGIN; UPDATE t SET k = -k, c = 'changed' WHERE id = {id}; DELETE FROM t WHERE id = {id} + 2;
                 REPLACE INTO t VALUES ({id} + 1, 0, 'new'); DO SLEEP(0.003); COMMIT"
            )
        })?;
        let statements =
            ["ALTER TABLE t ADD KEY (c), ADD KEY (k, c), LOCK = NONE", "ALTER TABLE t FORCE, LOCK = NONE"];
        let history = History::record(scenario, &statements)?;
        let crash = &history.recording.unflushed;
        for statement in &history.statements {
            let cuts = cuts::unfinished(crash, statement)?;
            assert!(!cuts.is_empty(), "nothing is unfinished in {}", statement.sql);
            let second_half = cuts.iter().skip(cuts.len() / 2);
            for unfinished in second_half.step_by(7).take(cuts::thoroughness()?.unwrap_or(1)) {
                let cut = crash.cut(unfinished.lsn)?;
                statement.compare(&cut, &statement.by_server(&cut)?)?;
            }
        }
        Ok(())
    })
}

/// Undoing an insert into `SYS_INDEXES` usually deletes a file, but this one must stay.
#[test]
fn discarding_a_tablespace() -> Result<()> {
    on_both_servers(|setup| {
        cuts::judge_undone(&record(&setup, SCHEMA, &["ALTER TABLE t DISCARD TABLESPACE"])?, 1)
    })
}
