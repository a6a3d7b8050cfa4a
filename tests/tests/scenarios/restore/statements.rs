//! Statements that commit more than once. No target may split one.

use anyhow::Result;
use recover_tests::on_both_servers;
use recover_tests::server::{Server, Setup};
use serde_json::Value;

use super::{Moment, Site};

const PREPARATION: &str = "
    CREATE TABLE a SELECT * FROM t LIMIT 5; CREATE TABLE b SELECT * FROM t LIMIT 7;
    CREATE TABLE f (id INT PRIMARY KEY, c TEXT, FULLTEXT (c)) SELECT id, c FROM t LIMIT 9;
    CREATE TABLE p (id INT PRIMARY KEY) PARTITION BY RANGE (id) (PARTITION p0 VALUES LESS THAN (10),
        PARTITION p1 VALUES LESS THAN (20), PARTITION p2 VALUES LESS THAN (30), PARTITION p3 VALUES LESS THAN (40),
        PARTITION p4 VALUES LESS THAN (50)) SELECT id FROM t WHERE id <= 45;
    CREATE DATABASE shop COLLATE latin1_bin; CREATE TABLE shop.x SELECT 1 AS id; CREATE TABLE shop.y SELECT 2 AS id;
    CREATE VIEW shop.early AS SELECT 1; CREATE VIEW shop.z AS SELECT 2;
    CREATE TRIGGER shop.stamp BEFORE INSERT ON shop.x FOR EACH ROW SET NEW.id = 1";
/// With the start of the line that `trx` shows.
const STATEMENTS: [(&str, &str); 13] = [
    ("RENAME TABLE a TO spare, b TO a, spare TO b", "RENAME TABLE test/a, test/spare, test/b"),
    ("ALTER TABLE f FORCE, ALGORITHM=COPY", "ALTER TABLE test/f"),
    ("ALTER TABLE f RENAME TO g, FORCE", "ALTER TABLE test/f, test/g"),
    ("ALTER TABLE g RENAME TO h, ALGORITHM=COPY, FORCE", "ALTER TABLE test/"),
    ("RENAME TABLE h TO g", "RENAME TABLE test/h, test/g"),
    ("ALTER TABLE p DROP PARTITION p0, p1", "ALTER TABLE test/p"),
    ("ALTER TABLE p DROP PARTITION p2", "ALTER TABLE test/p"),
    ("TRUNCATE p", "TRUNCATE TABLE test/p"),
    ("CREATE OR REPLACE TABLE a SELECT * FROM t LIMIT 300", "CREATE OR REPLACE TABLE test/a"),
    ("DROP TABLE a, b", "DROP TABLE test/a, test/b"),
    ("DROP TABLE g", "DROP TABLE test/g"),
    ("DROP DATABASE shop", "DROP DATABASE shop/"),
    ("DROP TABLE p", "DROP TABLE test/p"),
];

fn list(site: &Site, base: &std::path::Path) -> Result<Vec<Value>> {
    let listed = site.run(base, &["trx", "--json", &site.archive_flag()])?.exited_with(0)?.json()?;
    Ok(listed["transactions"].as_array().expect("a list").clone())
}

#[test]
fn each_is_one_line_and_any_of_its_ids_stands_for_all_of_it() -> Result<()> {
    on_both_servers(|setup| {
        let mut site = Site::new(setup)?;
        site.commit(PREPARATION)?;
        site.scenario.checkpoint()?;
        let mut archiver = site.archiver()?;
        let base = site.backup("base")?;
        let mut moments = vec![site.commit("DO 0")?];
        for (sql, _) in STATEMENTS {
            moments.push(site.commit(sql)?);
            site.catch_up(&mut archiver)?;
        }
        archiver.stop()?;

        let text = site.run(&base, &["trx", &site.archive_flag()])?.exited_with(0)?.stdout;
        let lines: Vec<_> = text.lines().skip(1).collect();
        assert_eq!(lines.len(), STATEMENTS.len(), "{text}");
        let mut statements: Vec<_> =
            list(&site, &base)?.iter().map(|found| found["statement"].clone()).collect();
        statements.dedup();
        for (position, (sql, shown)) in STATEMENTS.iter().enumerate() {
            assert!(lines[position].contains(shown), "{sql}:\n{text}");
            let ids = statements[position]["ids"].as_array().expect("a list");
            let [before, after] =
                [format!("--before-trx={}", ids[ids.len() - 1]), format!("--after-trx={}", ids[0])];
            println!("{sql}: {before}, {after}");
            site.restore(&base, &[&site.archive_flag(), &before], &moments[position])?;
            site.restore(&base, &[&site.archive_flag(), &after], &moments[position + 1])?;
        }
        let inside = format!("--target-lsn={}", list(&site, &base)?[0]["commit_lsn"]);
        site.refuse(&base, &[&site.archive_flag(), &inside], "inside a DDL statement").map(drop)
    })
}

#[test]
fn searches_find_the_rows_that_come_back() -> Result<()> {
    const SEARCH: &str = "SELECT COUNT(*) FROM f WHERE MATCH (c) AGAINST ('apple' IN BOOLEAN MODE)";
    on_both_servers(|setup| {
        let mut site = Site::new(setup)?;
        site.commit("CREATE TABLE f (id INT PRIMARY KEY, c TEXT, FULLTEXT (c)); INSERT INTO f SELECT seq, 'apple' FROM seq_1_to_30")?;
        let archiver = site.archiver()?;
        let base = site.backup("base")?;
        site.commit("DELETE FROM f WHERE id <= 10; UPDATE f SET c = 'pear' WHERE id <= 15; DELETE FROM f")?;
        archiver.stop()?;
        let text = site.run(&base, &["trx", &site.archive_flag()])?.exited_with(0)?.stdout;
        let all = site.run(&base, &["trx", "--internal", &site.archive_flag()])?.exited_with(0)?.stdout;
        assert!(!text.contains("FTS_") && all.contains("_DELETED"), "{text}{all}");
        assert!(
            text.lines().any(|line| line.contains("30 inserted") && line.contains("earliest reachable")),
            "{text}"
        );
        let accidents: Vec<_> =
            text.lines().filter(|line| line.ends_with("deleted") || line.ends_with("updated")).collect();
        assert_eq!(accidents.len(), 3, "{text}");
        for (line, expected) in accidents.into_iter().zip(["30", "20", "15"]) {
            let target = format!("--before-trx={}", line.split_whitespace().next().expect("an id"));
            let copy = site.copy(&base)?;
            site.run(&copy, &[&site.archive_flag(), &target])?.exited_with(0)?;
            site.run(&copy, &["verify"])?.exited_with(0)?;
            let server = Server::start(&site.setup, &copy)?;
            assert_eq!(server.connect()?.value(SEARCH)?, expected, "{line}");
        }
        Ok(())
    })
}

#[test]
fn searches_find_the_rows_of_a_prepared_transaction_that_is_rolled_back() -> Result<()> {
    let mut site = Site::new(Setup::small()?)?;
    site.commit(
        "CREATE TABLE f (id INT PRIMARY KEY, c TEXT, FULLTEXT (c)) SELECT seq id, 'apple' c FROM seq_1_to_9",
    )?;
    let archiver = site.archiver()?;
    let base = site.backup("base")?;
    site.commit("DELETE FROM f WHERE id = 9")?;
    site.commit("XA START 'x'; DELETE FROM f WHERE id < 3; XA END 'x'; XA PREPARE 'x'; XA COMMIT 'x'")?;
    archiver.stop()?;
    let text = site.run(&base, &["trx", &site.archive_flag()])?.exited_with(0)?.stdout;
    let line = text.lines().find(|line| line.ends_with("2 deleted")).expect("it is listed");
    let target = format!("--before-trx={}", line.split_whitespace().next().expect("an id"));
    site.run(&base, &[&site.archive_flag(), &target])?.exited_with(0)?;
    let server = Server::start(&site.setup, &base)?;
    let search = "XA ROLLBACK 'x'; SELECT COUNT(*) FROM f WHERE MATCH (c) AGAINST ('apple')";
    assert_eq!(server.connect()?.value(search)?, "8");
    Ok(())
}

/// The cause for which the random lives let a restore find more than the live server did.
#[test]
fn after_a_kill_the_server_gives_a_new_row_a_document_id_that_it_skips() -> Result<()> {
    on_both_servers(|setup| {
        let mut scenario = recover_tests::Scenario::on(setup)?;
        scenario.commit(
            "CREATE TABLE f (id INT PRIMARY KEY, c TEXT, FULLTEXT (c));
             INSERT INTO f VALUES (1, 'apple'), (2, 'birch'); DELETE FROM f WHERE id = 2;
             SET GLOBAL innodb_max_purge_lag_wait = 0",
        )?;
        scenario.crash_and_restart()?;
        let search = "INSERT INTO f VALUES (3, 'daisy');
                      SELECT COUNT(*) FROM f WHERE MATCH (c) AGAINST ('daisy' IN BOOLEAN MODE)";
        assert_eq!(scenario.connect()?.value(search)?, "0");
        Ok(())
    })
}

#[test]
fn a_creation_that_fails_leaves_no_table() -> Result<()> {
    let mut site = Site::new(Setup::small()?)?;
    let archiver = site.archiver()?;
    let base = site.backup("base")?;
    let before = site.commit("DO 0")?;
    assert!(site.commit("CREATE TABLE c (UNIQUE (k)) SELECT k, SLEEP(id = 5) AS pause FROM t").is_err());
    site.commit("DO 0")?;
    archiver.stop()?;
    let listed = list(&site, &base)?;
    let ids = listed.last().expect("it is listed")["statement"]["ids"].as_array().expect("a list");
    assert_eq!(ids.len(), 2, "{listed:?}");
    for target in [format!("--before-trx={}", ids[1]), format!("--after-trx={}", ids[0])] {
        site.restore(&base, &[&site.archive_flag(), &target], &before)?;
    }
    Ok(())
}

#[test]
fn a_replacement_that_fails_or_is_killed_is_one_statement() -> Result<()> {
    const REPLACE: &str = "CREATE OR REPLACE TABLE c (UNIQUE (k)) SELECT k, SLEEP";
    for is_killed in [false, true] {
        let mut site = Site::new(Setup::small()?)?;
        let mut archiver = site.archiver()?;
        site.commit("CREATE TABLE c (id INT); INSERT INTO c VALUES (1)")?;
        let base = site.backup("base")?;
        let before = site.commit("DO 0")?;
        if is_killed {
            site.scenario.keep_running(|_| format!("{REPLACE}(1000) AS pause FROM t"))?;
            let mut watcher = site.scenario.server().connect()?;
            let asleep = "SELECT COUNT(*) FROM information_schema.processlist WHERE state = 'User sleep'";
            site.scenario.server().wait_until("the load to pause", |_| Ok(watcher.value(asleep)? == "1"))?;
            site.catch_up(&mut archiver)?;
            site.scenario.crash_and_restart()?;
        } else {
            assert!(site.commit(&format!("{REPLACE}(id = 5) AS pause FROM t")).is_err());
        }
        let after = site.commit("DO 0")?;
        archiver.stop()?;
        let listed = list(&site, &base)?;
        let ids = listed.last().expect("it is listed")["statement"]["ids"].as_array().expect("a list");
        assert_eq!(ids.len(), 3, "{listed:?}");
        site.restore(&base, &[&site.archive_flag(), &format!("--before-trx={}", ids[2])], &before)?;
        site.restore(&base, &[&site.archive_flag(), &format!("--after-trx={}", ids[0])], &after)?;
    }
    Ok(())
}

#[test]
fn a_creation_is_no_part_of_an_earlier_replacement_that_failed() -> Result<()> {
    let mut site = Site::new(Setup::small()?)?;
    let mut archiver = site.archiver()?;
    site.commit("CREATE TABLE c (id INT)")?;
    let base = site.backup("base")?;
    let replace = "CREATE OR REPLACE TABLE c (UNIQUE (k)) SELECT k, SLEEP(id = 5) AS pause FROM t";
    assert!(site.commit(replace).is_err());
    site.catch_up(&mut archiver)?;
    let between = site.commit("UPDATE t SET k = 0 WHERE id = 1")?;
    site.catch_up(&mut archiver)?;
    site.commit("CREATE TABLE c (other INT)")?;
    archiver.stop()?;
    site.restore_from_archive(&base, &between).map(drop)
}

#[test]
fn a_rename_that_the_archiver_has_missed_is_not_split_without_a_word() -> Result<()> {
    let mut site = Site::new(Setup::small()?)?;
    site.commit("CREATE TABLE b (id INT)")?;
    let archiver = site.archiver()?;
    let base = site.backup("base")?;
    archiver.signal(rustix::process::Signal::STOP)?;
    site.commit("RENAME TABLE t TO t2, b TO b2; ALTER TABLE b2 COMMENT 'later'")?;
    archiver.signal(rustix::process::Signal::CONT)?;
    archiver.stop()?;
    let listed = list(&site, &base)?;
    let second = listed.last().expect("it is listed");
    assert_eq!(second["statement"]["kind"], "rename_table");
    let target = format!("--before-trx={}", second["id"]);
    let run = site.run(&base, &[&site.archive_flag(), &target, "--dry-run"])?.exited_with(0)?;
    assert!(run.stderr.contains("the result has half of it"), "{run:?}");
    Ok(())
}

#[test]
fn a_new_name_does_not_hide_a_change_of_engine() -> Result<()> {
    let mut site = Site::new(Setup::small()?)?;
    let archiver = site.archiver()?;
    let base = site.backup("base")?;
    site.commit("ALTER TABLE t ENGINE=Aria, RENAME TO u")?;
    archiver.stop()?;
    site.refuse(&base, &[&site.archive_flag()], "test.t to another engine").map(drop)
}

#[test]
fn other_engines_are_named_and_no_table_vanishes_into_one() -> Result<()> {
    let mut site = Site::new(Setup::small()?)?;
    site.commit(
        "CREATE TABLE notes ENGINE=MyISAM SELECT 1 AS id; CREATE TABLE joins ENGINE=Aria SELECT 2 AS id",
    )?;
    let mut archiver = site.archiver()?;
    let base = site.backup("base")?;
    let joined = site.commit("ALTER TABLE joins ENGINE=InnoDB")?;
    site.catch_up(&mut archiver)?;
    site.commit("ALTER TABLE t ENGINE=MyISAM")?;
    archiver.stop()?;
    let archive = site.archive_flag();
    let last =
        site.refuse(&base, &[&archive], "test.t to another engine")?.number_after("can be reached is ")?;
    let result = site.restore_from_archive(&base, &Moment { lsn: last, ..joined })?;
    assert!(!result.join("test/joins.MAD").exists());
    let run = site.run(&site.copy(&base)?, &[&archive, "--skip-table=test.t"])?.exited_with(0)?;
    for words in ["grants, routines", "other engines: test.notes\n", "are missing: test.t\n"] {
        assert!(run.stderr.contains(words), "no `{words}` in {run:?}");
    }
    Ok(())
}

#[test]
fn a_time_places_what_writes_no_log() -> Result<()> {
    let mut site = Site::new(Setup::small()?)?;
    site.scenario.purge()?;
    let archiver = site.archiver()?;
    let base = site.backup("base")?;
    let moment = site
        .commit("UPDATE t SET k = 0 WHERE id = 1; DO SLEEP(1); CREATE VIEW v AS SELECT 1; DO SLEEP(1.2)")?;
    let time = site.scenario.server().connect()?.value("SELECT CONCAT(UTC_TIMESTAMP(3), ' UTC')")?;
    site.commit("DO SLEEP(0.1); DROP VIEW v; DO SLEEP(1.1)")?;
    archiver.stop()?;
    let result = site.copy(&base)?;
    let run = site.run(&result, &[&site.archive_flag(), "--target-time", &time])?.exited_with(0)?;
    assert!(run.stdout.contains("Time reached"), "{run:?}");
    site.check(&result, &moment)
}

#[test]
fn a_sequence_in_use_is_no_load() -> Result<()> {
    let mut site = Site::new(Setup::small()?)?;
    let archiver = site.archiver()?;
    let base = site.backup("base")?;
    let moment = site.commit("CREATE SEQUENCE s NOCACHE; DO NEXTVAL(s)")?;
    site.commit("DO NEXTVAL(s); UPDATE t SET k = 0")?;
    archiver.stop()?;
    site.restore_from_archive(&base, &moment).map(drop)
}

#[test]
fn an_upgrade_that_makes_undo_tablespaces_ends_the_coverage() -> Result<()> {
    let mut site = Site::new(Setup::small()?)?;
    let mut archiver = site.archiver()?;
    let base = site.backup("base")?;
    let before = site.churn()?;
    site.scenario.commit("SET GLOBAL innodb_fast_shutdown = 0")?;
    site.scenario.restart(&["--innodb-undo-tablespaces=2"], |_| Ok(()))?;
    site.churn()?;
    site.catch_up(&mut archiver)?;
    let (archive, words) = (site.archive_flag(), "innodb_undo_tablespaces");
    let last = site.refuse(&base, &[&archive], words)?.number_after("can be reached is ")?;
    assert!(site.run(&base, &["trx", &archive])?.exited_with(0)?.stderr.contains(words));
    site.restore_from_archive(&base, &Moment { lsn: last, ..before }).map(drop)
}

/// A kill inside `DROP DATABASE` leaves such a schema, and so does `mkdir`.
#[test]
fn a_schema_without_an_option_file_is_dropped_too() -> Result<()> {
    let mut site = Site::new(Setup::small()?)?;
    std::fs::create_dir(site.scenario.datadir().join("bare"))?;
    site.commit("CREATE TABLE bare.x SELECT 1 AS id; CREATE TABLE bare.y SELECT 1 AS id")?;
    let base = site.stopped_copy("base")?;
    let mut archiver = site.archiver()?;
    let mut moments = Vec::new();
    for sql in
        ["DROP TABLE bare.x, bare.y", "DELETE FROM t LIMIT 1", "DROP DATABASE bare; DELETE FROM t LIMIT 1"]
    {
        moments.push(site.commit(sql)?);
        site.catch_up(&mut archiver)?;
    }
    archiver.stop()?;
    assert!(site.restore_from_archive(&base, &moments[0])?.join("bare").exists());
    assert!(!site.restore_from_archive(&base, &moments[2])?.join("bare").exists());
    Ok(())
}
