//! Every kind of index.

use anyhow::Result;

use recover_tests::server::Server;
use recover_tests::{Scenario, on_both_servers};

use crate::{in_each_format, roll_back_on_both};

#[test]
fn descending_prefix_and_floating_keys() -> Result<()> {
    let committed = "
        CREATE TABLE d_{format} (a INT, b VARCHAR(100), c CHAR(40), f FLOAT, d DOUBLE NOT NULL, x VARBINARY(50),
            l CHAR(30) CHARACTER SET latin1, w CHAR(255), PRIMARY KEY (b(20) DESC, a), KEY (c DESC, f),
            KEY (c(3)), KEY (b(5), l(4) DESC), KEY (b), KEY (f DESC, d), KEY (x(7) DESC), KEY (w(190)))
            ROW_FORMAT = {format};
        INSERT INTO d_{format} SELECT seq, CONCAT(ELT(1 + seq % 3, 'é', '😀', 'a'), MD5(seq DIV 2)),
            IF(seq % 9, CONCAT(REPEAT('ü', seq % 5), LEFT(MD5(seq), seq % 7)), NULL), NULLIF(seq % 50 - 25e0, 3) / 7,
            (seq - 400e0) * 1e200, UNHEX(LEFT(MD5(seq), seq % 12 * 2)), NULLIF(seq % 99, 5), REPEAT('€', seq % 250)
            FROM seq_1_to_800;
        CREATE TABLE f_{format} (d DOUBLE PRIMARY KEY, f FLOAT, UNIQUE (f DESC)) ROW_FORMAT = {format};
        INSERT INTO f_{format} SELECT (seq - 1000e0) / 3, (seq - 1001e0) / 7 FROM seq_1_to_2000";
    let open = "
        UPDATE d_{format} SET c = UPPER(c), f = -f, x = CONCAT(x, 0x00), w = 'w' WHERE a % 3 = 0;
        UPDATE d_{format} SET b = CONCAT(b, 'beyond the prefix'), l = NULL WHERE a % 4 = 0;
        UPDATE d_{format} SET b = UPPER(b), d = -d WHERE a % 5 = 0;
        UPDATE d_{format} SET c = CONCAT('ß', a), l = a WHERE a % 7 = 0;
        DELETE FROM d_{format} WHERE a BETWEEN 200 AND 300;
        INSERT INTO d_{format} (a, b, d) SELECT seq, seq, 0 FROM seq_1000_to_1200;
        UPDATE f_{format} SET f = -1e-300 WHERE f = 0;
        UPDATE f_{format} SET d = -1e-300 * 1e-300 WHERE d = 0;
        UPDATE f_{format} SET d = d * 1e9, f = f * 1e9 WHERE ABS(d) > 300";
    roll_back_on_both(&in_each_format(committed), &in_each_format(open))
}

#[test]
fn prefixes_of_columns_that_are_off_page() -> Result<()> {
    let committed = "
        CREATE TABLE o_{format} (id INT PRIMARY KEY, k INT, t MEDIUMTEXT, b BLOB, KEY (t(150), k), KEY (b(700)))
            ROW_FORMAT = {format};
        INSERT INTO o_{format} SELECT seq, seq, REPEAT(CONCAT('é', MD5(seq)), 10 + seq % 3 * 400),
            REPEAT(MD5(-seq), 1 + seq % 2 * 600) FROM seq_1_to_60";
    let longest = "CREATE TABLE l (id INT PRIMARY KEY, b BLOB, KEY (b(3072)));
        INSERT INTO l SELECT seq, CONCAT(REPEAT('x', 3000), REPEAT(MD5(seq), 400)) FROM seq_1_to_40";
    let open = "
        UPDATE o_{format} SET k = -k WHERE id % 2 = 0;
        UPDATE o_{format} SET t = UPPER(t), b = CONCAT(b, 'tail') WHERE id % 4 < 2;
        UPDATE o_{format} SET t = REPEAT(MD5(id + 7), 700), b = 'short' WHERE id % 5 = 0;
        UPDATE o_{format} SET id = id + 100 WHERE id % 7 = 0;
        DELETE FROM o_{format} WHERE id BETWEEN 20 AND 35;
        INSERT IGNORE INTO o_{format} SELECT seq, 0, REPEAT(MD5(seq), 900), REPEAT('b', 20000) FROM seq_25_to_70";
    roll_back_on_both(
        &format!("{}; {longest}", in_each_format(committed)),
        &format!(
            "{}; UPDATE l SET b = CONCAT('y', b) WHERE id % 2; DELETE FROM l LIMIT 9",
            in_each_format(open)
        ),
    )
}

#[test]
fn virtual_columns_and_long_unique_keys() -> Result<()> {
    let committed = "
        CREATE TABLE v_{format} (id INT PRIMARY KEY, unused INT AS (id + 1), a INT, s VARCHAR(50), k INT, t TEXT,
            twice INT AS (a * 2), loud VARCHAR(60) AS (CONCAT(s, '!')), wide TEXT AS (CONCAT(a, t)),
            short VARCHAR(50) AS (s), kept INT AS (a + k) STORED, KEY (twice), KEY (k, loud DESC), KEY (short(3), twice), KEY (wide(100)),
            KEY (kept), UNIQUE (t), UNIQUE (s, id) USING HASH) ROW_FORMAT = {format};
        INSERT INTO v_{format} (id, a, s, k, t) SELECT seq, NULLIF(seq % 40, 0), LEFT(MD5(seq), 9), seq % 9,
            REPEAT(MD5(seq), IF(seq % 20, 2, 500)) FROM seq_1_to_400;
        ALTER TABLE v_{format} DROP unused";
    let open = "
        UPDATE v_{format} SET k = k + 1 WHERE id % 2 = 0;
        UPDATE v_{format} SET a = IF(a IS NULL, 1, NULLIF(a + 1, 7)) WHERE id % 3 = 0;
        UPDATE v_{format} SET s = UPPER(s), t = UPPER(t) WHERE id % 4 = 0;
        UPDATE v_{format} SET t = CONCAT(id, t) WHERE id % 5 = 0;
        UPDATE v_{format} SET id = id + 1000 WHERE id % 7 = 0;
        DELETE FROM v_{format} WHERE id BETWEEN 100 AND 200;
        INSERT INTO v_{format} (id, a, s, k, t) SELECT seq, seq, 'again', 1, seq FROM seq_150_to_180";
    roll_back_on_both(&in_each_format(committed), &in_each_format(open))
}

/// A cascade logs NULL for the virtual columns that do not depend on the foreign key.
#[test]
fn a_cascade_between_updates_of_a_virtual_column() -> Result<()> {
    roll_back_on_both(
        "CREATE TABLE parent (id INT PRIMARY KEY);
         CREATE TABLE child (id INT PRIMARY KEY, parent INT, a INT, k INT, v INT AS (a * 2), KEY (v), KEY (k, v),
            FOREIGN KEY (parent) REFERENCES parent (id) ON UPDATE CASCADE ON DELETE SET NULL);
         INSERT INTO parent SELECT seq FROM seq_1_to_40;
         INSERT INTO child (id, parent, a, k) SELECT seq, 1 + seq % 40, seq, seq FROM seq_1_to_400",
        "UPDATE child SET k = -k WHERE id % 7 = 0;
         UPDATE parent SET id = id + 100 WHERE id <= 20;
         UPDATE child SET a = a + 1000 WHERE id % 3 = 0;
         UPDATE child SET k = k + 1000 WHERE id % 5 = 0;
         DELETE FROM child WHERE id % 11 = 0;
         DELETE FROM parent WHERE id % 2 = 0",
    )
}

#[test]
fn spatial_indexes() -> Result<()> {
    let committed = "
        CREATE TABLE g_{format} (id VARCHAR(150) PRIMARY KEY, n INT, g GEOMETRY NOT NULL, SPATIAL (g), KEY (g(30)))
            ROW_FORMAT = {format};
        INSERT INTO g_{format} SELECT CONCAT(seq, REPEAT('k', 140)), seq, CASE seq % 100
            WHEN 0 THEN ST_GeomFromText(CONCAT('LINESTRING(', REPEAT('1 2, ', 1500), seq, ' -9)'))
            WHEN 1 THEN ST_Buffer(POINT(seq, 5), 3)
            WHEN 2 THEN GEOMETRYCOLLECTION(POINT(-seq, 0), MULTIPOINT(POINT(1, 1), POINT(2, seq)))
            WHEN 3 THEN ST_GeomFromText('GEOMETRYCOLLECTION EMPTY')
            ELSE POINT(seq * 37 % 101, seq * 53 % 97) END FROM seq_1_to_1200;
        CREATE TABLE few_{format} (id INT, g POINT NOT NULL, SPATIAL (g)) ROW_FORMAT = {format};
        INSERT INTO few_{format} SELECT seq, POINT(seq % 61, seq DIV 61) FROM seq_1_to_3000";
    let open = "
        UPDATE g_{format} SET g = POINT(n, -n) WHERE n % 3 = 0;
        UPDATE g_{format} SET g = POINT(n * 37 % 101, n * 53 % 97) WHERE n % 6 = 0;
        UPDATE g_{format} SET id = UPPER(id) WHERE n % 25 < 2;
        DELETE FROM g_{format} WHERE n BETWEEN 300 AND 500;
        INSERT INTO g_{format} SELECT CONCAT(seq, REPEAT('k', 140)), seq, POINT(seq, 900) FROM seq_2000_to_2800;
        UPDATE few_{format} SET g = POINT(500, 500) WHERE id = 77;
        DELETE FROM few_{format} WHERE id = 2900";
    roll_back_on_both(&in_each_format(committed), &in_each_format(open))
}

/// InnoDB's box ends at the first collection inside another, so it need not hold all points.
#[test]
fn geometries_that_innodb_reads_only_in_part() -> Result<()> {
    let empty = "ST_GeomFromText('GEOMETRYCOLLECTION EMPTY')";
    let deep = format!("{}POINT(seq, 9){}", "GeometryCollection(".repeat(70), ")".repeat(70));
    let shapes = [
        "GeometryCollection(POINT(5, seq), GeometryCollection(POINT(9, 9)))",
        "GeometryCollection(GeometryCollection(POINT(9, seq)), POINT(5, 5))",
        &format!("GeometryCollection(POINT(seq, 1), {empty}, POINT(-seq, 70))"),
        &format!("GeometryCollection({empty})"),
        &format!("GeometryCollection(POINT(1, seq), {deep})"),
        "GeometryCollection(MultiPoint(POINT(1, 1), POINT(seq, 2)),
            ST_GeomFromText('MULTILINESTRING((0 0, -3 1), (1 9, 2 2))'),
            ST_GeomFromText('MULTIPOLYGON(((0 0, 1 -7, 1 1, 0 0)))'),
            GeometryCollection(MultiPoint(POINT(999, 999))), POINT(-999, 0))",
        "GeometryCollection(ST_GeomFromText(CONCAT('LINESTRING(', REPEAT('1 2, ', 1500), seq, ' -9)')),
            GeometryCollection(POINT(-50, 50)))",
        "MultiPoint(POINT(0e0, -0e0), POINT(-0e0, 0e0))",
    ];
    let insert = |first: usize| {
        let rows = shapes.iter().enumerate().map(|(number, shape)| {
            format!("INSERT INTO g SELECT {first} + {number} * 10 + seq, {shape} FROM seq_0_to_9")
        });
        rows.collect::<Vec<_>>().join(";")
    };
    roll_back_on_both(
        &format!("CREATE TABLE g (id INT PRIMARY KEY, g GEOMETRY NOT NULL, SPATIAL (g)); {}", insert(0)),
        &format!(
            "{}; DELETE FROM g WHERE id % 5 = 0; UPDATE g SET g = POINT(id, id) WHERE id % 5 = 1;
             UPDATE g SET g = GeometryCollection(POINT(0, id), g) WHERE id % 5 = 2",
            insert(1000)
        ),
    )
}

/// The server marks each entry and unmarks it again. Its own rollback then loses the row from that index.
#[test]
fn a_crash_inside_the_delete_of_a_versioned_row() -> Result<()> {
    on_both_servers(|setup| {
        let mut scenario = Scenario::on(setup)?;
        scenario.commit(
            "CREATE TABLE t (a INT, b INT, KEY (a), KEY (b)) WITH SYSTEM VERSIONING;
             INSERT INTO t SELECT seq, seq FROM seq_1_to_50",
        )?;
        scenario.purge()?;
        let mut scenario = scenario.record()?;
        scenario.leave_open("DELETE FROM t WHERE a = 7")?;
        let recording = scenario.crash_recorded()?;
        let boundaries = recording.unflushed.log()?.scan()?.boundaries;
        let crash = recording.unflushed.cut(boundaries[boundaries.len() - 2])?;
        assert_eq!(crash.judge()?.rows_rolled_back(), 1);
        for (result, rows) in [("ours", "1"), ("server", "0")] {
            let server = Server::start(crash.setup(), &crash.path(result))?;
            let found = server.connect()?.value("SELECT COUNT(*) FROM t FORCE INDEX (b) WHERE b = 7")?;
            assert_eq!(found, rows, "in {result}");
        }
        Ok(())
    })
}

#[test]
fn fulltext_indexes() -> Result<()> {
    roll_back_on_both(
        "CREATE TABLE hidden (id INT PRIMARY KEY, k INT, a TEXT, b VARCHAR(99), FULLTEXT (a), FULLTEXT (a, b));
         CREATE TABLE own (FTS_DOC_ID BIGINT UNSIGNED AUTO_INCREMENT PRIMARY KEY, a TEXT, FULLTEXT (a));
         INSERT INTO hidden SELECT seq, seq, CONCAT(MD5(seq), ' common'), MD5(-seq) FROM seq_1_to_200;
         INSERT INTO own (a) SELECT MD5(seq) FROM seq_1_to_200;
         DELETE FROM hidden WHERE id % 10 = 0;
         SET GLOBAL innodb_optimize_fulltext_only = ON; OPTIMIZE TABLE hidden;
         INSERT INTO hidden SELECT seq, seq, MD5(seq), 'cached' FROM seq_201_to_250",
        "UPDATE hidden SET a = 'zebra' WHERE id % 3 = 0;
         UPDATE hidden SET k = 0, id = id + 1000 WHERE id % 7 = 0;
         DELETE FROM hidden WHERE id % 4 = 0;
         INSERT INTO hidden SELECT seq, seq, 'yak', 'yeti' FROM seq_300_to_350;
         DELETE FROM own WHERE FTS_DOC_ID % 2; INSERT INTO own (a) VALUES ('walrus')",
    )
}
