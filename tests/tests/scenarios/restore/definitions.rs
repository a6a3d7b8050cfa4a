//! Restores across DDL, for which redo lacks the `.frm` files.

use anyhow::Result;
use recover_tests::on_both_servers;
use recover_tests::server::{Server, Setup};

use super::{Site, flag};

const WRITE: &str = "UPDATE t SET k = k + 1 WHERE id = 1";
const STATEMENTS: [&str; 12] = [
    "CREATE TABLE fresh (id INT PRIMARY KEY, c VARCHAR(200)) SELECT id, k, c FROM t",
    "ALTER TABLE t ADD extra INT DEFAULT 7",
    "ALTER TABLE t DROP KEY k, ADD KEY pair (k, extra)",
    "CREATE TRIGGER stamp BEFORE INSERT ON t FOR EACH ROW SET NEW.extra = 1",
    "RENAME TABLE t TO spare, fresh TO t, spare TO fresh",
    "CREATE DATABASE other COLLATE latin1_bin;
     CREATE TABLE other.parts (id INT PRIMARY KEY) PARTITION BY HASH (id) PARTITIONS 2 SELECT id FROM t",
    "ALTER TABLE other.parts ADD PARTITION PARTITIONS 1",
    "ALTER TABLE t MODIFY id BIGINT, ALGORITHM=COPY",
    "ALTER TABLE t RENAME COLUMN c TO d",
    "TRUNCATE fresh",
    "DROP TABLE fresh",
    "DROP DATABASE other",
];

#[test]
fn each_moment_between_statements_comes_back() -> Result<()> {
    on_both_servers(|setup| {
        let mut site = Site::new(setup)?;
        let mut archiver = site.archiver()?;
        let base = site.backup("base")?;
        let mut moments = Vec::new();
        for sql in STATEMENTS {
            // A statement that InnoDB has no part in is placed only as exactly as the archiver sees it.
            let pause = if sql.contains("TRIGGER") || sql.contains("DROP DATABASE") { 0.5 } else { 0.0 };
            moments.push(site.commit(&format!(
                "DO SLEEP({pause}); {WRITE}; DO SLEEP({pause}); {sql}; DO SLEEP({pause}); {WRITE}"
            ))?);
            site.catch_up(&mut archiver)?;
        }
        archiver.stop()?;
        moments.iter().try_for_each(|moment| site.restore_from_archive(&base, moment).map(drop))
    })
}

#[test]
fn a_version_that_the_archiver_has_missed_is_not_guessed() -> Result<()> {
    for (first, second) in
        [("k BIGINT NOT NULL", "k INT NOT NULL"), ("k INT UNSIGNED NOT NULL", "k INT NOT NULL")]
    {
        let mut site = Site::new(Setup::small()?)?;
        site.archiver()?.stop()?;
        let base = site.backup("base")?;
        let between = site.commit(&format!("ALTER TABLE t MODIFY {first}; {WRITE}"))?;
        let after = site.commit(&format!("ALTER TABLE t MODIFY {second}"))?;
        site.archiver()?.stop()?;
        site.refuse(&base, &[&site.archive_flag(), &format!("--target-lsn={}", between.lsn)], "test/t")?;
        site.restore_from_archive(&base, &after)?;
    }
    Ok(())
}

#[test]
fn a_change_to_the_definition_alone_is_not_lost_for_want_of_an_archiver() -> Result<()> {
    let mut site = Site::new(Setup::small()?)?;
    site.commit("CREATE TABLE e (e ENUM('a'))")?;
    site.archiver()?.stop()?;
    let base = site.backup("base")?;
    let between = site.commit("ALTER TABLE e MODIFY e ENUM('a', 'b'); INSERT INTO e VALUES ('b')")?;
    let after = site.commit(WRITE)?;
    site.archiver()?.stop()?;
    site.refuse(&base, &[&site.archive_flag(), &format!("--target-lsn={}", between.lsn)], "test/e")?;
    site.refuse(&base, &[&flag("log-dir", &site.scenario.datadir())], "test/e")?;
    site.restore(&base, &[&site.archive_flag()], &after).map(drop)
}

#[test]
fn a_table_that_was_never_flushed_is_rebuilt_twice() -> Result<()> {
    let mut site = Site::new(Setup::small()?)?;
    let mut archiver = site.archiver()?;
    let outside = site.path("outside");
    site.commit(&format!("CREATE TABLE e (id INT) DATA DIRECTORY = '{}'", outside.display()))?;
    let base = site.backup("base")?;
    for sql in ["TRUNCATE e; INSERT INTO e VALUES (7)", "ALTER TABLE e FORCE"] {
        site.commit(sql)?;
        site.catch_up(&mut archiver)?;
    }
    let warnings = site.run(&base, &[&site.archive_flag()])?.exited_with(0)?.stderr;
    let advised =
        warnings.split_once("that, run ").and_then(|(_, rest)| rest.lines().next()).expect("advice");
    let server = Server::start(&site.setup, &base)?;
    assert_eq!(server.connect()?.value(&format!("{advised}; ALTER TABLE e FORCE; SELECT id FROM e"))?, "7");
    Ok(())
}

#[test]
fn a_target_inside_a_statement_gives_either_side_of_it_or_safe_lsns() -> Result<()> {
    let mut site = Site::new(Setup::small()?)?;
    site.commit("CREATE TABLE u SELECT id FROM t LIMIT 5; DELETE FROM t WHERE id > 20")?;
    site.scenario.purge()?;
    let mut archiver = site.archiver()?;
    let base = site.backup("base")?;
    let mut moments = vec![site.commit("DELETE FROM t WHERE id = 1")?];
    for sql in [
        "ALTER TABLE t MODIFY k BIGINT, ALGORITHM=COPY",
        "ALTER TABLE t ADD z INT, FORCE",
        "RENAME TABLE t TO w",
    ] {
        site.catch_up(&mut archiver)?;
        moments.push(site.commit(sql)?);
    }
    archiver.stop()?;
    let mut refusals = 0;
    for pair in moments.windows(2) {
        for eighths in 1..8 {
            let restore = |target: u64| {
                site.run(&site.copy(&base)?, &[&site.archive_flag(), &format!("--target-lsn={target}")])
            };
            let mut run = restore(pair[0].lsn + (pair[1].lsn - pair[0].lsn) * eighths / 8)?;
            if run.code == Some(1) {
                refusals += 1;
                run = restore(run.number_after(if eighths % 2 == 0 {
                    "safe LSNs are "
                } else {
                    "before it and "
                })?)?;
            }
            let run = run.exited_with(0)?;
            let found = site.serve(&site.path("copy"))?;
            assert!(pair.iter().any(|moment| moment.contents == found), "{run:?} gave {found:#?}");
        }
    }
    assert!(refusals > 0);
    Ok(())
}

#[test]
fn a_target_inside_a_load_without_undo_is_refused() -> Result<()> {
    let mut site = Site::new(Setup::small()?)?;
    let archiver = site.archiver()?;
    let base = site.backup("base")?;
    let before = site.scenario.lsn()?;
    let after = site.commit("CREATE TABLE loaded (KEY (k), KEY (c)) SELECT * FROM t")?;
    archiver.stop()?;
    let middle = format!("--target-lsn={}", before.midpoint(after.lsn));
    let run = site.refuse(&base, &[&site.archive_flag(), &middle], "inside a DDL statement")?;
    let safe = format!("--target-lsn={}", run.number_after("before it and ")?);
    site.restore(&base, &[&site.archive_flag(), &safe], &after).map(drop)
}

#[test]
fn without_archived_definitions_the_tables_are_named() -> Result<()> {
    let mut site = Site::new(Setup::small()?)?;
    let base = site.backup("base")?;
    site.commit("ALTER TABLE t ADD extra INT; CREATE TABLE fresh (id INT PRIMARY KEY)")?;
    let ring = flag("log-dir", &site.scenario.datadir());
    site.refuse(&base, &[&ring], "test/fresh, test/t")?;
    let run = site.run(&base, &[&ring, "--accept-stale-definitions", "--json"])?.exited_with(0)?;
    let warnings = run.report()?.warnings;
    assert_eq!(warnings.iter().filter(|warning| warning.contains("definition file")).count(), 2, "{run:?}");
    Ok(())
}

/// The first file is renamed well before the last commit, and the `ALTER` leaves nothing in the log.
#[test]
fn a_later_change_of_a_default_is_not_taken_for_the_work_of_a_rename() -> Result<()> {
    let mut site = Site::new(Setup::small()?)?;
    let others = (0..100)
        .map(|number| (format!("CREATE TABLE a{number} (id INT)"), format!("a{number} TO b{number}")));
    let (creations, renames): (Vec<_>, Vec<_>) = others.unzip();
    site.commit(&creations.join(";"))?;
    let mut archiver = site.archiver()?;
    let base = site.backup("base")?;
    site.commit(&format!("RENAME TABLE t TO u, {}", renames.join(", ")))?;
    let moment = site.commit("UPDATE u SET k = 0 WHERE id = 1")?;
    site.commit("UPDATE u SET k = 0 WHERE id = 2")?;
    site.catch_up(&mut archiver)?;
    site.commit("ALTER TABLE u ALTER k SET DEFAULT 7")?;
    archiver.stop()?;
    site.restore_from_archive(&base, &moment).map(drop)
}

#[test]
fn an_exchange_of_a_partition_changes_no_definition() -> Result<()> {
    on_both_servers(|setup| {
        let mut site = Site::new(setup)?;
        site.commit("CREATE TABLE p LIKE t; ALTER TABLE p PARTITION BY HASH (id) PARTITIONS 1")?;
        let mut archiver = site.archiver()?;
        let base = site.backup("base")?;
        let moment = site.commit("ALTER TABLE p EXCHANGE PARTITION p0 WITH TABLE t")?;
        site.commit("UPDATE p SET k = 0 WHERE id = 2")?;
        site.catch_up(&mut archiver)?;
        site.commit("ALTER TABLE t ALTER k SET DEFAULT 7")?;
        archiver.stop()?;
        site.restore_from_archive(&base, &moment).map(drop)
    })
}

#[test]
fn the_work_definition_of_a_killed_alter_does_not_keep_its_schema_alive() -> Result<()> {
    let mut site = Site::new(Setup::small()?)?;
    site.commit("CREATE DATABASE d; CREATE TABLE d.a (id INT)")?;
    let archiver = site.archiver()?;
    let base = site.stopped_copy("base")?;
    std::fs::copy(base.join("d/a.frm"), base.join("d/#sql-alter-1-2.frm"))?;
    let moment = site.commit("DROP DATABASE d")?;
    archiver.stop()?;
    site.restore_from_archive(&base, &moment).map(drop)
}

#[test]
fn a_replacement_that_the_archiver_has_missed_is_not_split() -> Result<()> {
    let mut site = Site::new(Setup::small()?)?;
    let archiver = site.archiver()?;
    let base = site.backup("base")?;
    archiver.stop()?;
    let moment = site.commit("CREATE OR REPLACE TABLE t (id INT)")?;
    site.archiver()?.stop()?;
    let listed = site.run(&base, &["trx", "--json", &site.archive_flag()])?.exited_with(0)?.json()?;
    let creation = listed["transactions"].as_array().and_then(|all| all.last()).expect("it is listed");
    site.refuse(&base, &[&site.archive_flag(), &format!("--before-trx={}", creation["id"])], "test/t")?;
    site.restore_from_archive(&base, &moment).map(drop)
}
