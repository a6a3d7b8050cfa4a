//! `export`, judged by importing into a running server.

use anyhow::Result;
use recover_tests::rows::{Extent, Snapshot, empty_server, import, reference};
use recover_tests::server::Setup;
use recover_tests::{Scenario, on_all_servers};

use super::{TYPES, crash_after};

const TABLES: &str = "
    CREATE TABLE parts (id INT AUTO_INCREMENT PRIMARY KEY, c TEXT, KEY (c(4))) PARTITION BY RANGE (id) SUBPARTITION BY HASH (id)
        SUBPARTITIONS 2 (PARTITION low VALUES LESS THAN (9), PARTITION `né` VALUES LESS THAN MAXVALUE) SELECT seq c FROM seq_1_to_30;
    CREATE TABLE instant (id VARCHAR(300), a INT, b CHAR(3), PRIMARY KEY (id(5)), KEY (a)) ROW_FORMAT REDUNDANT SELECT 'old' id, 1 a;
    ALTER TABLE instant DROP b, ADD c TEXT DEFAULT 'added' FIRST;
    CREATE TABLE packed (id INT PRIMARY KEY, b TEXT, KEY (b(9))) KEY_BLOCK_SIZE 2 SELECT seq id, REPEAT(MD5(seq), seq) b FROM seq_1_to_300;
    CREATE TABLE sparse (a INT, v INT AS (a + 1), b TEXT, KEY (v), UNIQUE (b)) PAGE_COMPRESSED = 1 SELECT seq a, seq b FROM seq_1_to_900;
    CREATE TABLE `wörter` (id INT PRIMARY KEY, c TEXT, FULLTEXT (c), FOREIGN KEY (id) REFERENCES packed (id)) SELECT 1 id, 'apple' c;
    CREATE TABLE places (g POINT NOT NULL, SPATIAL (g)) SELECT POINT(seq, 1) g FROM seq_1_to_900;
    CREATE SEQUENCE serials; CREATE TABLE drawn (id INT DEFAULT NEXTVAL(serials)) SELECT 1 id;
    SET GLOBAL innodb_default_row_format = COMPACT; CREATE TABLE compact (id INT) SELECT 1 id";

#[test]
fn the_tables_of_each_release_import_into_the_same_and_later_ones() -> Result<()> {
    on_all_servers(|setup| {
        let types =
            TYPES.lines().filter(|line| !line.starts_with("/*M!110700")).collect::<Vec<_>>().join("\n");
        let crash = crash_after(setup.clone(), &format!("{types}\n{TABLES}"))?;
        let expected = Snapshot::of(&reference(&crash)?, Extent::Rows)?;
        let folder = crash.path("export");
        let run =
            crash.run(&crash.datadir(), &["export", "--table=test.*", "--to", &folder.to_string_lossy()])?;
        assert!(run.exited_with(0)?.stdout.contains("ALTER TABLE `t` IMPORT TABLESPACE;"));
        assert!(
            ["ibd", "cfg", "frm"]
                .iter()
                .all(|extension| folder.join(format!("test/t.{extension}")).is_file())
        );
        for target in [Setup::small()?, Setup::small_newer()?].into_iter().skip(setup.is_newer().into()) {
            let datadir = crash.path(&format!("into-{}", target.is_newer()));
            let server = empty_server(&target, &datadir)?;
            import(&server, &datadir, &folder)?;
            Snapshot::of(&server, Extent::Rows)?.compare(&expected)?;
            let later = "SET NAMES utf8mb4; INSERT INTO parts (c) VALUES ('new');
                SELECT COUNT(*) + (SELECT MAX(id) > 30 FROM parts) FROM `wörter` WHERE MATCH (c) AGAINST ('apple')";
            assert_eq!(server.connect()?.value(later)?, "2");
        }
        Ok(())
    })
}

#[test]
fn entries_that_await_purge_or_a_merge_do_not_spoil_an_import() -> Result<()> {
    let setup = Setup::small()?.with(&["--innodb-change-buffering=all", "--innodb-buffer-pool-size=8M"]);
    let mut scenario = Scenario::on(setup.clone())?;
    scenario.commit(
        "CREATE TABLE u (id INT PRIMARY KEY, g POINT NOT NULL, k CHAR(200), SPATIAL (g), KEY (k))
             SELECT seq id, POINT(seq, 1) g, MD5(seq) k FROM seq_1_to_40000;
         CREATE TABLE instant (id INT PRIMARY KEY, k INT, KEY (k)) SELECT seq id, seq k FROM seq_1_to_9000;
         ALTER TABLE instant ADD c INT FIRST",
    )?;
    let mut reader = scenario.server().connect()?;
    reader.run("START TRANSACTION WITH CONSISTENT SNAPSHOT")?;
    scenario.commit("DELETE FROM u WHERE id < 5000; DELETE FROM instant WHERE id < 5000")?;
    scenario.commit("UPDATE u SET k = SHA1(id) WHERE id % 7 = 0")?;
    assert!(reader.status("Innodb_ibuf_size")? > 1, "nothing is buffered");
    let crash = scenario.crash()?;
    let (folder, datadir) = (crash.path("export"), crash.path("imported"));
    crash
        .run(&crash.datadir(), &["export", "--table=test.*", "--to", &folder.to_string_lossy()])?
        .exited_with(0)?;
    let server = empty_server(&setup, &datadir)?;
    import(&server, &datadir, &folder)?;
    Snapshot::of(&server, Extent::Rows)?.compare(&Snapshot::of(&reference(&crash)?, Extent::Rows)?)
}

#[test]
fn a_release_with_another_end_of_time_does_not_lose_current_rows_in_silence() -> Result<()> {
    for (source, target) in
        [(Setup::small()?, Setup::small_newer()?), (Setup::small_newer()?, Setup::small()?)]
    {
        let crash =
            crash_after(source, "CREATE TABLE v (id INT) CHARSET latin1 WITH SYSTEM VERSIONING SELECT 1 id")?;
        let (folder, datadir) = (crash.path("export"), crash.path("imported"));
        crash
            .run(&crash.datadir(), &["export", "--table=test.v", "--to", &folder.to_string_lossy()])?
            .exited_with(0)?;
        let error =
            import(&empty_server(&target, &datadir)?, &datadir, &folder).expect_err("the rows are lost");
        assert!(error.to_string().contains("use recover dump"), "{error}");
    }
    Ok(())
}

#[test]
fn what_no_server_imports_is_refused_with_the_dump_that_works() -> Result<()> {
    let crash = crash_after(Setup::small()?.with(&["--innodb-file-per-table=0"]), "")?;
    let folder = crash.path("export");
    let run = crash
        .run(&crash.datadir(), &["export", "--table=test.t", "--to", &folder.to_string_lossy()])?
        .exited_with(1)?;
    assert!(
        run.stderr.contains("system tablespace. Use recover dump --table test.t") && !folder.exists(),
        "{run:?}"
    );
    crash.with_flags(&["--table=test.t"]).judge_dump().map(drop)
}
