//! Each kind of change, key and column is undone in every index.

use anyhow::Result;
use recover_tests::Scenario;

use crate::{TABLE, in_each_format, roll_back};

#[test]
fn inserts() -> Result<()> {
    let report = roll_back(TABLE, "INSERT INTO t SELECT seq, seq % 50, MD5(seq) FROM seq_3001_to_3500")?;
    assert_eq!(report.rolled_back.len(), 1);
    assert_eq!(report.rows_rolled_back_in("test/t"), 500);
    Ok(())
}

#[test]
fn updates_in_place_and_of_another_size() -> Result<()> {
    let report = roll_back(
        TABLE,
        "UPDATE t SET k = k + 1 WHERE id <= 600;
         UPDATE t SET c = IF(id % 3, LEFT(c, id % 90), NULL) WHERE id BETWEEN 401 AND 1000",
    )?;
    assert_eq!(report.rows_rolled_back(), 1200);
    Ok(())
}

#[test]
fn deletes() -> Result<()> {
    assert_eq!(roll_back(TABLE, "DELETE FROM t WHERE id % 2")?.rows_rolled_back(), 1000);
    Ok(())
}

#[test]
fn primary_key_changes() -> Result<()> {
    roll_back(TABLE, "UPDATE t SET id = id + 5000 WHERE id <= 300; UPDATE t SET id = id - 1 WHERE id < 900")
        .map(drop)
}

#[test]
fn many_changes_to_the_same_rows() -> Result<()> {
    roll_back(
        TABLE,
        "UPDATE t SET k = k + 1 WHERE id <= 100; UPDATE t SET k = k - 1, c = 'x' WHERE id <= 150;
         DELETE FROM t WHERE id BETWEEN 50 AND 200;
         INSERT INTO t SELECT seq, 5, NULL FROM seq_80_to_120; UPDATE t SET c = 'again' WHERE id <= 90;
         INSERT INTO t VALUES (9000, 1, 'new'); UPDATE t SET k = 2 WHERE id = 9000; DELETE FROM t WHERE id = 9000",
    )
    .map(drop)
}

#[test]
fn inserts_that_reuse_deleted_rows() -> Result<()> {
    for purged in [false, true] {
        let mut scenario = Scenario::new()?;
        scenario.commit(TABLE)?;
        let mut reader = scenario.server().connect()?;
        reader.run("START TRANSACTION WITH CONSISTENT SNAPSHOT")?;
        scenario.commit("DELETE FROM t WHERE id <= 500")?;
        scenario.leave_open(
            "INSERT INTO t SELECT seq, IF(seq % 2, seq * 7919 % 1000, 0), 'new' FROM seq_1_to_400",
        )?;
        if purged {
            // Purge passes the reused rows by, and never comes back for them.
            reader.run("COMMIT")?;
            scenario.purge()?;
        }
        assert_eq!(scenario.crash()?.judge()?.rows_rolled_back(), 400);
    }
    Ok(())
}

#[test]
fn index_entries_that_older_versions_still_need() -> Result<()> {
    let mut scenario = Scenario::new()?;
    scenario.commit(TABLE)?;
    scenario.hold_purge()?;
    scenario.commit("UPDATE t SET k = k + 5000 WHERE id <= 500")?;
    scenario.leave_open("UPDATE t SET k = k - 5000 WHERE id <= 300")?;
    assert_eq!(scenario.crash()?.judge()?.rows_rolled_back(), 300);
    Ok(())
}

#[test]
fn unique_keys_that_moved_between_rows() -> Result<()> {
    roll_back(
        "CREATE TABLE t (id INT PRIMARY KEY, u INT, UNIQUE (u));
         INSERT INTO t SELECT seq, IF(seq % 10, seq, NULL) FROM seq_1_to_1000",
        "DELETE FROM t WHERE id <= 100; UPDATE t SET u = u - 100 ORDER BY id;
         REPLACE INTO t SELECT seq + 2000, seq FROM seq_200_to_300",
    )
    .map(drop)
}

#[test]
fn every_row_format_with_nulls_and_long_values() -> Result<()> {
    let report = roll_back(
        &in_each_format(
            "CREATE TABLE t_{format} (id INT PRIMARY KEY, a INT, b CHAR(40), c VARCHAR(180), d CHAR(9) CHARSET latin1,
                KEY (a), KEY (b, d), KEY (c)) ROW_FORMAT = {format};
             INSERT INTO t_{format} SELECT seq, NULLIF(seq % 5, 0), IF(seq % 3, REPEAT('é', seq % 40), NULL),
                REPEAT('€', seq % 180), IF(seq % 4, seq, NULL) FROM seq_1_to_600",
        ),
        &in_each_format(
            "UPDATE t_{format} SET a = IF(a, NULL, 1), b = IF(b IS NULL, 'b', NULL), c = MD5(c), d = a WHERE id % 2;
             DELETE FROM t_{format} WHERE id % 6 = 0; INSERT INTO t_{format} (id) SELECT seq FROM seq_700_to_799",
        ),
    )?;
    assert_eq!(report.rows_rolled_back_in("test/t_REDUNDANT"), 500);
    assert_eq!(report.rows_rolled_back(), 1500);
    Ok(())
}

#[test]
fn numeric_temporal_and_binary_keys() -> Result<()> {
    roll_back(
        "CREATE TABLE t (a BIGINT, b DECIMAL(12, 3), c TINYINT UNSIGNED, d DATE, e DATETIME(6), f TIME(2),
            g TIMESTAMP NULL, h BINARY(5), i VARBINARY(20), j BIT(11), k ENUM('x', 'y'), l YEAR,
            PRIMARY KEY (a, b), KEY (b), KEY (c), KEY (d), KEY (e), KEY (f), KEY (g), KEY (h), KEY (i), KEY (j, k, l));
         INSERT INTO t SELECT n * 99991, n / 7, n & 255, '2000-01-01' + INTERVAL n DAY,
            '2000-01-01' + INTERVAL n * 777 MICROSECOND, SEC_TO_TIME(n / 4), FROM_UNIXTIME(1e9 + n),
            LEFT(UNHEX(MD5(n)), n & 3), CONCAT(REPEAT(' ', n & 3), REPEAT(x'00', n & 12)), n & 2047, 1 + (n & 1), 2000 + n % 50
            FROM (SELECT CAST(seq AS SIGNED) - 500 AS n FROM seq_1_to_1000) numbers",
        "UPDATE t SET c = 255 - c, d = d + INTERVAL 1 YEAR, e = e - INTERVAL 1 SECOND, f = -f, g = NULL, h = 'h',
            i = CONCAT(i, x'00'), j = j ^ 5, k = 'y', l = 1999 WHERE a % 2;
         UPDATE t SET b = -b - 1000 WHERE a % 3 = 0",
    )
    .map(drop)
}

#[test]
fn text_keys_that_change_only_in_case_accents_or_padding() -> Result<()> {
    for collation in ["latin1_swedish_ci", "utf8mb4_general_ci"] {
        roll_back(
            &format!(
                r"CREATE TABLE t (id VARCHAR(40) PRIMARY KEY, v VARCHAR(40), c CHAR(20), KEY (v), KEY (c))
                    COLLATE {collation};
                  INSERT INTO t SELECT CONCAT(letter, seq), CONCAT(letter, seq % 40, IF(seq % 3, 'e', '\t')), letter
                    FROM (SELECT seq, ELT(1 + seq % 9, 'a', 'Å', 'ä', 'Z', 'ö', 'ü', 'y', 'ß', '_') AS letter
                    FROM seq_1_to_1500) letters"
            ),
            "UPDATE t SET v = UPPER(v), c = LOWER(c) WHERE CRC32(id) % 2;
             UPDATE t SET v = CONCAT(REPLACE(v, 'e', 'é'), '  ') WHERE CRC32(id) % 3 = 0;
             UPDATE t SET id = UPPER(id) WHERE CRC32(id) % 5 = 0;
             UPDATE t SET v = REVERSE(v) WHERE CRC32(id) % 7 = 0",
        )?;
    }
    Ok(())
}

#[test]
fn tables_without_a_primary_key() -> Result<()> {
    roll_back(
        "CREATE TABLE hidden (a INT, b VARCHAR(50), KEY (a)); CREATE TABLE bare (a INT);
         CREATE TABLE promoted (a INT NOT NULL, b INT, UNIQUE (a), KEY (b));
         INSERT INTO hidden SELECT seq % 10, 'twin' FROM seq_1_to_1000; INSERT INTO bare SELECT a FROM hidden;
         INSERT INTO promoted SELECT seq, seq FROM seq_1_to_500",
        "UPDATE hidden SET a = 11, b = NULL WHERE a < 3; DELETE FROM hidden WHERE a = 5;
         INSERT INTO hidden SELECT 5, 'twin' FROM seq_1_to_100; DELETE FROM bare WHERE a > 6;
         UPDATE promoted SET a = -a, b = 0 WHERE a % 2",
    )
    .map(drop)
}

#[test]
fn tables_in_the_system_tablespace() -> Result<()> {
    roll_back(
        &format!("SET GLOBAL innodb_file_per_table = 0; {TABLE}"),
        "UPDATE t SET c = MD5(c); INSERT INTO t SELECT seq, 0, REPEAT('x', 200) FROM seq_3001_to_4000",
    )
    .map(drop)
}
