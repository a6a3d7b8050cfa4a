//! Every kind of table.

use anyhow::Result;
use recover_tests::{Scenario, on_both_servers};

use crate::{in_each_format, roll_back_on, roll_back_on_both};

#[test]
fn columns_added_dropped_and_moved_instantly() -> Result<()> {
    let many: Vec<_> =
        (0..140).map(|number| format!("ADD m{number} TINYINT DEFAULT {}", number % 2)).collect();
    let committed = format!(
        "CREATE TABLE a_{{format}} (id INT PRIMARY KEY, k INT, KEY (k)) ROW_FORMAT = {{format}};
         INSERT INTO a_{{format}} SELECT seq, seq FROM seq_1_to_600;
         ALTER TABLE a_{{format}} ADD x VARCHAR(190) DEFAULT 'usual', ADD y CHAR(9) NOT NULL DEFAULT 'y', ADD z INT,
            ADD big TEXT DEFAULT '{big}', ALGORITHM = INSTANT;
         UPDATE a_{{format}} SET x = id, z = id WHERE id % 5 = 0;
         ALTER TABLE a_{{format}} ADD KEY (x, y), ALGORITHM = NOCOPY;
         ALTER TABLE a_{{format}} {many}, ALGORITHM = INSTANT;
         CREATE TABLE d_{{format}} (gone INT NOT NULL, id VARCHAR(9) PRIMARY KEY, t TEXT, c CHAR(7), k INT,
            s VARCHAR(20) NOT NULL, KEY (k)) ROW_FORMAT = {{format}};
         INSERT INTO d_{{format}} SELECT 1, seq, IF(seq % 50, seq, REPEAT('t', 20000)), seq, seq, seq FROM seq_1_to_600;
         ALTER TABLE d_{{format}} DROP gone, DROP t, DROP s, ADD n INT DEFAULT 4 FIRST, MODIFY c CHAR(7) AFTER k,
            ALGORITHM = INSTANT;
         INSERT INTO d_{{format}} SELECT seq, seq, seq, seq FROM seq_601_to_700;
         ALTER TABLE d_{{format}} ADD late INT DEFAULT 1, ADD b BLOB;
         ALTER TABLE d_{{format}} DROP late, ALGORITHM = INSTANT;
         ALTER TABLE d_{{format}} ADD KEY (n, c), ALGORITHM = NOCOPY;
         CREATE TABLE e_{{format}} (a INT, b INT) ROW_FORMAT = {{format}};
         INSERT INTO e_{{format}} VALUES (1, 1); ALTER TABLE e_{{format}} DROP a, ADD c INT; DELETE FROM e_{{format}}",
        big = "b".repeat(9000),
        many = many.join(", ")
    );
    let open = "
        UPDATE a_{format} SET x = REPEAT('x', 190), y = 'Y' WHERE id % 3 = 0;
        UPDATE a_{format} SET x = 'usual', z = NULL, k = -k WHERE id % 10 = 0;
        UPDATE a_{format} SET m139 = 7 WHERE id % 97 = 0;
        UPDATE a_{format} SET big = 'small' WHERE id % 89 = 0;
        UPDATE a_{format} SET id = -id WHERE id % 83 = 0;
        DELETE FROM a_{format} WHERE id BETWEEN 1 AND 99; INSERT INTO a_{format} (id) SELECT seq FROM seq_1_to_9;
        UPDATE d_{format} SET n = 5, c = 'c' WHERE k % 3 = 0;
        UPDATE d_{format} SET b = REPEAT('b', 20000) WHERE k % 75 = 0;
        UPDATE d_{format} SET id = CONCAT('-', id) WHERE k % 100 = 0;
        DELETE FROM d_{format} WHERE k % 500 < 160; INSERT INTO d_{format} (id) SELECT seq FROM seq_40_to_110;
        INSERT INTO e_{format} SELECT seq, seq FROM seq_1_to_2000";
    roll_back_on_both(&in_each_format(&committed), &in_each_format(open))
}

#[test]
fn versioning_partitions_sequences_and_names_outside_ascii() -> Result<()> {
    let committed = "
        CREATE TABLE timed (id INT PRIMARY KEY, k INT, t TEXT, quiet INT WITHOUT SYSTEM VERSIONING, UNIQUE (k),
            v INT AS (k + 1), KEY (v), KEY (t(9))) WITH SYSTEM VERSIONING;
        CREATE TABLE precise (id INT PRIMARY KEY, k INT, t TEXT, quiet INT, KEY (k),
            since BIGINT UNSIGNED AS ROW START, until BIGINT UNSIGNED AS ROW END,
            PERIOD FOR SYSTEM_TIME (since, until)) WITH SYSTEM VERSIONING;
        CREATE TABLE aged (id INT, k INT, t TEXT, quiet INT, KEY (k)) WITH SYSTEM VERSIONING
            PARTITION BY SYSTEM_TIME (PARTITION old HISTORY, PARTITION new CURRENT);
        CREATE TABLE parts (id INT, k INT, t TEXT, quiet INT, PRIMARY KEY (id, k), KEY (k))
            PARTITION BY RANGE (id) SUBPARTITION BY HASH (k) SUBPARTITIONS 2
            (PARTITION `früh` VALUES LESS THAN (100), PARTITION late VALUES LESS THAN MAXVALUE);
        CREATE SEQUENCE numbers CACHE 7;
        CREATE DATABASE `база`;
        CREATE TABLE `база`.`表 é-1` (id INT PRIMARY KEY, k INT, t TEXT, quiet INT, `größe` INT DEFAULT NEXTVAL(numbers),
            KEY `索引` (`größe`, k))";
    let tables = ["timed", "precise", "aged", "parts", "`база`.`表 é-1`"];
    let in_each = |sql: &str| tables.map(|table| sql.replace('@', table)).join(";");
    let filled = in_each(
        "INSERT INTO @ (id, k, t) SELECT seq, seq, REPEAT('t', IF(seq % 40, 9, 20000)) FROM seq_1_to_200;
         UPDATE @ SET k = -k WHERE id % 4 = 0",
    );
    let open = in_each(
        "UPDATE @ SET k = k + 1001 WHERE id % 2 = 0; UPDATE @ SET quiet = 1 WHERE id % 3 = 0;
         UPDATE @ SET id = id + 500, t = 'moved' WHERE id % 5 = 0; DELETE FROM @ WHERE id BETWEEN 70 AND 130;
         INSERT INTO @ (id, k) SELECT seq, seq + 5000 FROM seq_90_to_110",
    );
    on_both_servers(|setup| {
        let report = roll_back_on(setup, &format!("{committed}; {filled}"), &open)?;
        // Reports name tables as their files are named.
        assert!(report.rows_rolled_back_in("@h0@g0@n0@g0/@8868@0020@0p@002d1") > 0, "{report:?}");
        Ok(())
    })
}

#[test]
fn foreign_key_cascades() -> Result<()> {
    roll_back_on_both(
        "CREATE TABLE a (id VARCHAR(20) PRIMARY KEY);
         CREATE TABLE b (a VARCHAR(20), n INT, t TEXT, PRIMARY KEY (a, n), v INT AS (n + 1), KEY (v),
            FOREIGN KEY (a) REFERENCES a (id) ON UPDATE CASCADE ON DELETE CASCADE);
         CREATE TABLE c (id INT PRIMARY KEY, a VARCHAR(20), n INT, boss INT, v INT AS (id + 1), KEY (n, v),
            FOREIGN KEY (a, n) REFERENCES b (a, n) ON UPDATE CASCADE ON DELETE SET NULL,
            FOREIGN KEY (boss) REFERENCES c (id) ON DELETE CASCADE);
         INSERT INTO a SELECT CONCAT('key', seq) FROM seq_0_to_49;
         INSERT INTO b (a, n, t) SELECT CONCAT('key', seq % 50), seq, REPEAT('t', IF(seq % 30, 1, 20000)) FROM seq_1_to_300;
         INSERT INTO c (id, a, n, boss) SELECT n, a, n, NULLIF(n DIV 2, 0) FROM b ORDER BY n",
        "UPDATE a SET id = UPPER(id) WHERE id < 'key2'; UPDATE a SET id = CONCAT(id, '+') WHERE id LIKE '%0';
         DELETE FROM a WHERE id > 'key4'; DELETE FROM c WHERE id = 3",
    )
}

#[test]
fn every_cut_of_the_servers_own_rollback_of_a_bulk_insert() -> Result<()> {
    let mut scenario = Scenario::new()?;
    scenario.commit("CREATE TABLE b (id INT PRIMARY KEY, c VARCHAR(900), KEY (c(400)))")?;
    let mut scenario = scenario.record()?;
    scenario.commit(
        "SET unique_checks = 0, foreign_key_checks = 0; BEGIN;
        INSERT INTO b SELECT seq, REPEAT(MD5(seq), 20) FROM seq_1_to_50; DO (SELECT COUNT(*) FROM b)",
    )?;
    let start = scenario.lsn()?;
    scenario.commit("ROLLBACK")?;
    let crash = scenario.crash_recorded()?.unflushed;
    let cuts: Vec<_> = crash.log()?.scan()?.boundaries.into_iter().filter(|lsn| *lsn > start).collect();
    assert!(cuts.len() > 8, "{cuts:?}");
    cuts.into_iter().take(14).try_for_each(|lsn| crash.with_target(lsn)?.judge().map(drop))
}

#[test]
fn bulk_inserts_into_empty_tables() -> Result<()> {
    on_both_servers(|setup| {
        let mut scenario = Scenario::on(setup)?;
        scenario.commit(&in_each_format(
            "CREATE TABLE b_{format} (id INT AUTO_INCREMENT PRIMARY KEY, c VARCHAR(150), t TEXT, KEY (c), UNIQUE (id, c))
                ROW_FORMAT = {format}",
        ))?;
        scenario.commit(
            "CREATE TABLE parts (id INT, KEY (id)) PARTITION BY HASH (id) PARTITIONS 2; INSERT INTO parts VALUES (1);
             CREATE TABLE shapes (id INT PRIMARY KEY, g POINT NOT NULL, SPATIAL (g));
             CREATE TABLE altered (id INT PRIMARY KEY, gone INT); INSERT INTO altered VALUES (1, 1);
             ALTER TABLE altered DROP gone; DELETE FROM altered",
        )?;
        scenario.purge()?;
        let bulk = "SET unique_checks = 0, foreign_key_checks = 0";
        let fill = "SELECT seq, REPEAT(MD5(seq), 4), REPEAT('t', IF(seq % 500, 1, 20000)) FROM seq_1_to_3000";
        scenario.leave_open(&format!(
            "{bulk}; INSERT INTO b_COMPACT {fill}; DO (SELECT COUNT(*) FROM b_COMPACT)"
        ))?;
        scenario.leave_open(&format!(
            "{bulk}; INSERT INTO b_DYNAMIC {fill}; INSERT INTO b_REDUNDANT {fill};
             UPDATE b_DYNAMIC SET c = id WHERE id % 3 = 0; DELETE FROM b_REDUNDANT WHERE id < 700"
        ))?;
        scenario.leave_open(&format!(
            "{bulk}; INSERT INTO parts SELECT seq FROM seq_2_to_3000;
             INSERT INTO shapes SELECT seq, POINT(seq, seq % 9) FROM seq_1_to_1500;
             INSERT INTO altered SELECT seq FROM seq_1_to_1500"
        ))?;
        let report = scenario.crash()?.judge()?;
        assert_eq!(report.rows_rolled_back_in("test/b_COMPACT"), 1, "one record stands for all rows");
        Ok(())
    })
}
