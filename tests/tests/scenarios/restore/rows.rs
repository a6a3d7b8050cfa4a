//! `show` and `revert` from a backup and an archive, and `dump` across DDL.

use std::path::PathBuf;

use anyhow::{Context, Result};
use recover_tests::archiver::Archiver;
use recover_tests::binary::Run;
use recover_tests::rows::{Extent, Snapshot, load, pipe};
use recover_tests::server::Setup;
use recover_tests::{Scenario, on_all_servers};
use serde_json::json;

use super::{Site, flag};

const SHOP: &str = "
    SET NAMES utf8mb4;
    CREATE TABLE customers (id INT PRIMARY KEY, name VARCHAR(20) CHARSET utf8mb4, rank INT UNIQUE, note LONGTEXT,
        seen TIMESTAMP(6) DEFAULT NOW(6) ON UPDATE NOW(6));
    CREATE TABLE orders (id INT PRIMARY KEY, customer INT, total DECIMAL(6, 2),
        FOREIGN KEY (customer) REFERENCES customers (id) ON DELETE CASCADE ON UPDATE CASCADE);
    CREATE TABLE keyless (a FLOAT, c CHAR(3));
    CREATE TABLE versioned (id INT PRIMARY KEY, a INT) WITH SYSTEM VERSIONING;
    CREATE TABLE loaded (id INT PRIMARY KEY);
    INSERT INTO customers (id, name, rank, note) VALUES (1, 'Åsa', 1, REPEAT('n', 3000000)), (2, 'Bo', 2, NULL), (3, 'Cy', 3, '');
    INSERT INTO orders VALUES (1, 1, 9.5), (2, 1, 1), (3, 2, 2), (4, 3, 3);
    INSERT INTO keyless VALUES (0.1, 'a'), (0.1, 'a'), (0.1, 'A'), (NULL, NULL);
    INSERT INTO versioned VALUES (1, 1), (2, 2)";

struct Shop {
    site: Site,
    archiver: Archiver,
    base: PathBuf,
}

impl Shop {
    fn open(setup: Setup) -> Result<Self> {
        let mut site = Site::new(setup.with(&["--innodb-log-file-size=48M"]))?;
        site.commit(SHOP)?;
        site.scenario.checkpoint()?;
        let archiver = site.archiver()?;
        let base = site.backup("base")?;
        Ok(Self { site, archiver, base })
    }

    fn run(&self, arguments: &[&str]) -> Result<Run> {
        self.site.run(&self.base, &[arguments, &[&self.site.archive_flag()]].concat())
    }

    /// Returns the flag that names its transaction.
    fn commit(&mut self, sql: &str) -> Result<String> {
        self.site.scenario.commit(sql)?;
        self.site.catch_up(&mut self.archiver)?;
        let text = self.run(&["trx"])?.exited_with(0)?.stdout;
        Ok(format!(
            "--trx={}",
            text.lines().last().and_then(|line| line.split_whitespace().next()).context("no line")?
        ))
    }

    fn rows(&mut self) -> Result<Snapshot> {
        Snapshot::of(self.site.scenario.server(), Extent::Rows)
    }

    fn script(&self, ids: &[&str]) -> Result<String> {
        Ok(self.run(&[&["revert"], ids].concat())?.exited_with(0)?.stdout)
    }

    /// The script must fail with `words` and change nothing, also if the client goes on after an error.
    fn expect_failure(&mut self, id: &str, words: &str) -> Result<()> {
        let (script, before) = (self.script(&[id])?, self.rows()?);
        for flags in [&[][..], &["--force"]] {
            let output = pipe(self.site.scenario.server(), script.as_bytes(), flags)?;
            let errors = String::from_utf8_lossy(&output.stderr);
            assert!(errors.lines().any(|line| line.starts_with("ERROR") && line.contains(words)), "{errors}");
            self.rows()?.compare(&before)?;
        }
        Ok(())
    }
}

#[test]
fn cascades_keys_and_timestamps_come_back_and_later_work_stays() -> Result<()> {
    on_all_servers(|setup| {
        let mut shop = Shop::open(setup)?;
        let later = "INSERT INTO orders VALUES (9, 3, 9); UPDATE t SET k = 5 WHERE id = 5";
        let before = shop.rows()?;
        let first = shop.commit(
            "BEGIN; DELETE FROM customers WHERE id = 1; UPDATE customers SET id = 7, name = 'BO' WHERE id = 2;
             UPDATE customers SET rank = rank - 1 ORDER BY rank; DELETE FROM keyless LIMIT 1; UPDATE keyless SET c = 'z' LIMIT 1;
             UPDATE versioned SET a = 5 WHERE id = 1; DELETE FROM versioned WHERE id = 2; INSERT INTO versioned VALUES (3, 3); COMMIT",
        )?;
        let second = shop.commit("UPDATE customers SET note = 'again'")?;
        let bulk = shop.commit(
            "SET STATEMENT unique_checks = 0, foreign_key_checks = 0 FOR INSERT INTO loaded SELECT id FROM t",
        )?;
        shop.commit(later)?;
        let script = shop.script(&[&first, &bulk, &second])?;
        load(shop.site.scenario.server(), script)?;
        assert_eq!(
            shop.site
                .scenario
                .connect()?
                .value("SELECT k + (SELECT total FROM orders WHERE id = 9) FROM t WHERE id = 5")?,
            "14.00"
        );
        shop.commit("DELETE FROM orders WHERE id = 9; UPDATE t SET k = 5 * 7919 % 1000 WHERE id = 5")?;
        shop.rows()?.compare(&before)
    })
}

#[test]
fn a_row_that_has_changed_since_fails_all_of_it() -> Result<()> {
    let mut shop = Shop::open(Setup::small()?)?;
    let id = shop.commit("UPDATE customers SET name = 'x'")?;
    shop.commit("UPDATE customers SET name = 'X', seen = seen WHERE id = 2")?;
    shop.expect_failure(&id, "test.customers (id=2) has changed since")?;

    let id = shop.commit("DELETE FROM orders WHERE id >= 3")?;
    shop.commit("DELETE FROM customers WHERE id = 3")?;
    shop.expect_failure(&id, "test.orders (id=4) would break the foreign key")?;
    shop.commit("INSERT INTO orders VALUES (3, NULL, 0)")?;
    shop.expect_failure(&id, "test.orders (id=3) has changed since")?;

    let id = shop.commit("INSERT INTO customers (id) VALUES (8)")?;
    shop.commit("INSERT INTO orders VALUES (8, 8, 8)")?;
    shop.expect_failure(&id, "test.customers (id=8) would break the foreign key")?;

    let id = shop.commit("INSERT INTO keyless VALUES (5, 'new'), (5, 'new')")?;
    shop.commit("DELETE FROM keyless WHERE a = 5 LIMIT 1")?;
    shop.expect_failure(&id, "test.keyless (a=5.0, c='new') has changed since")
}

#[test]
fn later_ddl_is_followed_or_fails_all_of_it() -> Result<()> {
    on_all_servers(|setup| {
        let mut shop = Shop::open(setup)?;
        shop.commit("CREATE TABLE `né` (id INT PRIMARY KEY, x INT, y INT) SELECT 1 id, 2 x, 3 y")?;
        let (update, key) = (shop.commit("UPDATE `né` SET x = 5")?, shop.commit("UPDATE `né` SET id = 2")?);
        let early = shop.script(&[&key])?;
        shop.commit(
            "CREATE TABLE child (p INT, FOREIGN KEY (p) REFERENCES `né` (id)); INSERT INTO child VALUES (2)",
        )?;
        let errors = pipe(shop.site.scenario.server(), early.as_bytes(), &[])?.stderr;
        let errors = String::from_utf8_lossy(&errors);
        assert!(errors.contains("né has a newer foreign key"), "{errors}");
        shop.expect_failure(&key, "would break the foreign key")?;

        shop.commit("DELETE FROM child; ALTER TABLE `né` ADD note TEXT; UPDATE `né` SET note = 'later'")?;
        shop.expect_failure(&key, "has newer columns")?;
        shop.commit("UPDATE `né` SET id = 1")?;
        let script = shop.script(&[&update])?;
        load(shop.site.scenario.server(), script)?;
        let values = "SET NAMES utf8mb4; SELECT CONCAT(x, note) FROM `né`";
        assert_eq!(shop.site.scenario.connect()?.value(values)?, "2later");

        let deletion = shop.commit("DELETE FROM `né`")?;
        shop.commit("ALTER TABLE `né` CHANGE x y INT, CHANGE y x INT")?;
        shop.expect_failure(&deletion, "its columns have changed since")?;
        shop.commit("RENAME TABLE `né` TO old, loaded TO `né`")?;
        assert!(
            shop.run(&["revert", &deletion])?.exited_with(1)?.stderr.contains("may now be another table's")
        );
        Ok(())
    })
}

#[test]
fn a_value_that_cannot_come_back_fails_all_of_it() -> Result<()> {
    let mut shop = Shop::open(Setup::small()?)?;
    shop.site.scenario.commit("CREATE TRIGGER other BEFORE INSERT ON keyless FOR EACH ROW SET NEW.a = 5")?;
    shop.commit(
        "SET time_zone = '+05:00'; CREATE TABLE zoned (id INT PRIMARY KEY, at TIMESTAMP NULL, day DATE AS (DATE(at)) STORED);
         INSERT INTO zoned (id, at) VALUES (1, '2020-01-02 01:00:00'); DO SLEEP(0.3)",
    )?;
    assert!(shop.run(&["dump"])?.exited_with(0)?.stderr.contains("the column `day` of test.zoned in UTC"));
    for sql in ["DELETE FROM keyless LIMIT 1", "DELETE FROM zoned"] {
        let id = shop.commit(sql)?;
        shop.expect_failure(&id, "would not get its old values")?;
    }
    Ok(())
}

#[test]
fn a_later_definition_is_not_taken_for_that_of_the_target() -> Result<()> {
    let mut scenario = Scenario::new()?;
    scenario.commit("CREATE TABLE t (id INT PRIMARY KEY, x DECIMAL(10, 2)) SELECT 1 id, 12.34 x")?;
    scenario.checkpoint()?;
    scenario.commit("UPDATE t SET x = 1")?;
    let target = format!("--target-lsn={}", scenario.lsn()?);
    scenario.commit("ALTER TABLE t DROP x, ADD x DECIMAL(10, 4)")?;
    let crash = scenario.crash()?;
    let run = crash.run(&crash.datadir(), &["dump", &target])?.exited_with(1)?;
    assert!(run.stderr.contains("--accept-stale-definitions"), "{run:?}");
    let run = crash.run(&crash.datadir(), &["--dry-run", &target])?.exited_with(0)?;
    assert!(run.stderr.contains("its .frm file may be the later one"), "{run:?}");
    Ok(())
}

#[test]
fn triggers_are_listed_and_cannot_spoil_the_old_values() -> Result<()> {
    let mut shop = Shop::open(Setup::small()?)?;
    let before = shop.rows()?;
    let id = shop.commit("DELETE FROM orders")?;
    shop.site.scenario.commit(
        "CREATE TRIGGER doubling BEFORE INSERT ON orders FOR EACH ROW SET NEW.total = NEW.total * 2",
    )?;
    shop.site.scenario.commit(
        "CREATE TRIGGER zeroing BEFORE UPDATE ON orders FOR EACH ROW SET NEW.total = 0; DO SLEEP(0.3)",
    )?;
    shop.commit("UPDATE t SET k = k + 1; UPDATE t SET k = k - 1")?;
    shop.expect_failure(&id, "would not get its old values")?;
    shop.commit("DROP TRIGGER zeroing; DO SLEEP(0.3); UPDATE t SET k = k + 1; UPDATE t SET k = k - 1")?;
    let script = shop.script(&[&id])?;
    assert!(
        script.contains("--   doubling BEFORE INSERT ON orders") && !script.contains("zeroing"),
        "{script}"
    );
    load(shop.site.scenario.server(), script)?;
    shop.rows()?.compare(&before)
}

#[test]
fn show_has_the_values_and_the_definition_of_that_time() -> Result<()> {
    let mut shop = Shop::open(Setup::small()?)?;
    let id = shop.commit(
        "BEGIN; UPDATE orders SET total = 7 WHERE id = 3; DELETE FROM customers WHERE id = 1;
         SAVEPOINT s; DELETE FROM t; ROLLBACK TO s; INSERT INTO keyless VALUES (1.5, X'1B5B'); COMMIT",
    )?;
    shop.commit(
        "ALTER TABLE orders RENAME COLUMN total TO sum, DROP FOREIGN KEY orders_ibfk_1; DROP TABLE keyless",
    )?;
    let shown = shop.run(&["show", &id, "--json"])?.exited_with(0)?.json()?;
    let changes = shown["changes"].as_array().context("no list")?;
    let kinds: Vec<_> = changes
        .iter()
        .map(|change| format!("{} {}", change["kind"], change["table"]).replace('"', ""))
        .collect();
    assert_eq!(
        kinds,
        [
            "update test.orders",
            "delete test.customers",
            "delete test.orders",
            "delete test.orders",
            "insert test.keyless"
        ]
    );
    assert_eq!(changes[0]["before"], json!({"id": 3, "customer": 2, "total": "2.00"}));
    assert_eq!(changes[0]["after"]["total"], "7.00");
    assert!(changes[1]["before"]["note"] == "n".repeat(3_000_000) && changes[1]["after"].is_null());

    let text = shop.run(&["show", &id])?.exited_with(0)?.stdout;
    for words in [
        "UPDATE test.orders  id=3, customer=2, total=2.00 -> 7.00\n",
        "name='Åsa'",
        "… (3000000 bytes)",
        r"c='\u{1b}['",
    ] {
        assert!(text.contains(words), "no {words} in {text}");
    }
    assert_eq!(shop.run(&["show", &id, "--table=test.keyless"])?.exited_with(0)?.stdout.lines().count(), 2);
    assert!(shop.run(&["revert", &id])?.exited_with(1)?.stderr.contains("DROP TABLE test.keyless ran later"));
    assert!(shop.run(&["show", "--trx=99999"])?.exited_with(1)?.stderr.contains("no transaction 99999"));
    Ok(())
}

#[test]
fn show_reads_a_crashed_directory() -> Result<()> {
    let mut scenario = Scenario::new()?;
    scenario.commit("CREATE TABLE t (id INT PRIMARY KEY, a INT) SELECT 1 id, 1 a")?;
    let mut scenario = scenario.record()?;
    scenario.commit("UPDATE t SET a = 2")?;
    scenario.checkpoint()?;
    scenario.leave_open("UPDATE t SET a = 3")?;
    let recording = scenario.crash_recorded()?;
    let crash = &recording.unflushed;
    let listing = crash.run(&crash.datadir(), &["trx", "--json", "--table=test.t"])?.json()?;
    let flag = |position: usize| format!("--trx={}", listing["transactions"][position]["id"]);
    for (position, words) in [(0, "a=1 -> 2"), (1, "a=2 -> 3")] {
        assert!(
            crash.run(&crash.datadir(), &["show", &flag(position)])?.exited_with(0)?.stdout.contains(words)
        );
    }
    assert!(
        crash
            .run(&crash.datadir(), &["revert", &flag(1)])?
            .exited_with(1)?
            .stderr
            .contains("has not committed")
    );
    let run = crash.run(&recording.flushed.datadir(), &["show", &flag(0)])?.exited_with(1)?;
    assert!(run.stderr.contains("Give a backup from before"), "{run:?}");
    Ok(())
}

#[test]
fn ddl_is_refused_with_the_dump_that_brings_the_table_back() -> Result<()> {
    let mut shop = Shop::open(Setup::small()?)?;
    // The table is in another file, and under another name, in the base and in each increment.
    shop.commit("RENAME TABLE t TO u, keyless TO t; UPDATE u SET k = 1 WHERE id < 900")?;
    shop.site.scenario.checkpoint()?;
    let increment = flag("incremental-dir", &shop.site.increment("increment", &shop.base)?);
    shop.commit("RENAME TABLE u TO `né`; DELETE FROM `né` WHERE id > 1500")?;
    let before = shop.rows()?;
    let id = shop.commit("DROP TABLE `né`")?;
    assert!(shop.run(&["show", &id])?.exited_with(0)?.stdout.contains("DROP TABLE test.né"));
    let refusal = shop.run(&["revert", &id])?.exited_with(1)?;
    let advice = refusal
        .stderr
        .split_once("recover dump")
        .and_then(|(_, rest)| rest.split(',').next())
        .context("no advice")?;
    let arguments: Vec<_> = ["dump"].into_iter().chain(advice.split_whitespace()).collect();
    let dump = shop.run(&arguments)?.exited_with(0)?.stdout;
    assert_eq!(shop.run(&[&arguments[..], &[&increment]].concat())?.exited_with(0)?.stdout, dump);
    load(shop.site.scenario.server(), dump)?;
    shop.rows()?.compare(&before)
}

#[test]
fn trx_filters_by_time_size_and_kind() -> Result<()> {
    let mut shop = Shop::open(Setup::small()?)?;
    shop.commit("DELETE FROM t WHERE id <= 100; DO SLEEP(1.1)")?;
    let now = shop.site.scenario.connect()?.value("SELECT CONCAT(UTC_TIMESTAMP(), ' UTC')")?;
    shop.commit("DO SLEEP(1.1); DELETE FROM t WHERE id <= 103; TRUNCATE keyless")?;
    for (flags, expected) in [
        (&["--until", &now][..], &["100 deleted"][..]),
        (&["--since", &now], &["3 deleted", "TRUNCATE TABLE test/keyless"]),
        (&["--min-rows=4"], &["100 deleted"]),
        (&["--ddl"], &["TRUNCATE TABLE test/keyless"]),
    ] {
        let text = shop.run(&[&["trx"], flags].concat())?.exited_with(0)?.stdout;
        let lines: Vec<_> = text.lines().skip(1).collect();
        assert!(
            lines.len() == expected.len()
                && lines.iter().zip(expected).all(|(line, end)| line.ends_with(end)),
            "{text}"
        );
    }
    assert!(
        shop.site.run(&shop.base, &["trx", "--since", &now])?.exited_with(1)?.stderr.contains("no times")
    );
    Ok(())
}
