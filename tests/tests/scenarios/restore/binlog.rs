//! The binlog position after a restore. It must be where the live server stood at that moment.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use recover_tests::binary::Report;
use recover_tests::on_both_servers;
use recover_tests::server::Setup;

use super::{Site, flag};
use crate::binlog::{BINLOG, Status};

/// Runs `sql`, and returns the LSN and the binary log's end afterwards.
fn mark(site: &mut Site, sql: &str) -> Result<(u64, Status)> {
    let lsn = site.commit(sql)?.lsn;
    Ok((lsn, Status::of(&mut site.scenario.server().connect()?)?))
}

/// Restores a copy of `base` from the archive, with the live binary log if `has_binlog`.
fn restore(site: &mut Site, base: &Path, has_binlog: bool, flags: &[&str]) -> Result<Report> {
    let (archive, binlog) = (site.archive_flag(), flag("binlog-dir", &site.scenario.datadir()));
    let mut flags = [flags, &[&archive, "--json"]].concat();
    flags.extend(has_binlog.then_some(&*binlog));
    site.run(&site.copy(base)?, &flags)?.exited_with(0)?.report()
}

fn target(lsn: u64) -> String {
    format!("--target-lsn={lsn}")
}

/// A backup's file with this ending, under either of its names.
fn note(backup: &Path, ending: &str) -> Option<String> {
    ["xtrabackup", "mariadb_backup"]
        .iter()
        .find_map(|prefix| fs::read_to_string(backup.join(format!("{prefix}_{ending}"))).ok())
}

#[test]
fn the_position_is_exact_after_every_kind_of_statement() -> Result<()> {
    on_both_servers(|setup| {
        let mut site = Site::new(setup.with(&BINLOG))?;
        let mut archiver = site.archiver()?;
        let backup = site.backup("backup")?;
        let mut marks = Vec::new();
        for sql in [
            "CREATE TABLE a (id INT PRIMARY KEY, x INT, y TEXT)",
            "INSERT INTO a VALUES (1, 1, 'one'), (2, 1, 'two')",
            "ALTER TABLE a ADD c INT",
            "ALTER TABLE a COMMENT 'only the definition'",
            "CREATE INDEX x ON a (x)",
            "ALTER TABLE a MODIFY x BIGINT",
            "ALTER TABLE a FORCE",
            "SET STATEMENT binlog_alter_two_phase = 1 FOR ALTER TABLE a FORCE",
            "ALTER TABLE a ADD FULLTEXT (y)",
            "FLUSH BINARY LOGS; DROP INDEX x ON a",
            "SET gtid_domain_id = 5; CREATE TABLE `b-ü` AS SELECT id FROM a",
            "SET binlog_format = ROW; CREATE TABLE c AS SELECT id FROM a",
            "RENAME TABLE c TO d, `b-ü` TO c",
            "TRUNCATE c",
            "CREATE VIEW v AS SELECT 1",
            "UPDATE t SET k = 0 WHERE id = 1",
            "CREATE DATABASE other; CREATE TABLE other.o (id INT)",
            "CREATE TRIGGER g BEFORE INSERT ON d FOR EACH ROW SET @a = 1",
            "CREATE OR REPLACE TABLE c (z INT)",
            "XA START 'x'; INSERT INTO c VALUES (1); XA END 'x'; XA PREPARE 'x'; XA COMMIT 'x'",
            "XA START 'x'; INSERT INTO c VALUES (2); XA END 'x'; XA PREPARE 'x'; XA ROLLBACK 'x'",
            "CREATE TABLE p (id INT) PARTITION BY RANGE (id) (PARTITION p0 VALUES LESS THAN (5), PARTITION p1 VALUES LESS THAN (9))",
            "INSERT INTO p VALUES (1)",
            "ALTER TABLE p DROP PARTITION p0",
            "DROP DATABASE other",
            "DROP TABLE c, d",
            "DELETE FROM t",
        ] {
            // What writes no redo needs some after it, so that an LSN can tell it from the next statement.
            site.scenario.commit(sql)?;
            site.catch_up(&mut archiver)?;
            for _ in 0..2 {
                site.scenario
                    .commit("SET STATEMENT sql_log_bin = 0 FOR UPDATE t SET k = k + 1 WHERE id = 2")?;
                site.catch_up(&mut archiver)?;
            }
            marks.push((sql, mark(&mut site, "DO 1")?));
            for _ in 0..2 {
                site.scenario
                    .commit("SET STATEMENT sql_log_bin = 0 FOR UPDATE t SET k = k + 1 WHERE id = 2")?;
                site.catch_up(&mut archiver)?;
            }
        }
        let mut wrong = Vec::new();
        for (sql, (lsn, status)) in marks {
            let report = restore(&mut site, &backup, true, &[&target(lsn)]).context(sql)?;
            if let Some(difference) = status.difference(&report) {
                wrong.push(format!("after {sql}: {difference}"));
                continue;
            }
            let Status { file, offset, gtids } = status;
            assert_eq!(
                note(&site.path("copy"), "binlog_info").context("no note")?,
                format!("{file}\t{offset}\t{gtids}\n")
            );
            assert!(
                note(&site.path("copy"), "info")
                    .context("no note")?
                    .contains(&format!("'{file}', position '{offset}', GTID of the last change '{gtids}'"))
            );
        }
        assert!(wrong.is_empty(), "{}", wrong.join("\n"));
        Ok(())
    })
}

#[test]
fn every_kind_of_base_gives_the_position() -> Result<()> {
    let mut site = Site::new(Setup::small()?.with(&BINLOG))?;
    let mut archiver = site.archiver()?;
    site.commit("CREATE USER before_all; CREATE TABLE m (id INT) ENGINE=MyISAM")?;
    let stopped = site.stopped_copy("stopped")?;
    let (_, at_backup) = mark(&mut site, "CREATE TABLE a (id INT)")?;
    site.scenario.checkpoint()?;
    let backup = site.backup("backup")?;
    let (_, at_increment) = mark(&mut site, "INSERT INTO a VALUES (1); ALTER TABLE a ADD b INT")?;
    let increment = flag("incremental-dir", &site.increment("increment", &backup)?);
    let (middle, at_middle) = mark(&mut site, "INSERT INTO a VALUES (2, 2); ALTER TABLE a ADD c INT")?;
    site.catch_up(&mut archiver)?;
    site.scenario.crash_and_restart()?;
    let (end, at_end) = mark(&mut site, "CREATE TABLE b (id INT)")?;
    site.catch_up(&mut archiver)?;
    site.commit("DELETE FROM t; INSERT INTO m VALUES (1)")?;
    site.catch_up(&mut archiver)?;

    // A backup needs no binary log for its own end.
    at_backup.check(&site.run(&site.copy(&backup)?, &["--json"])?.exited_with(0)?.report()?);
    at_increment.check(&site.run(&site.copy(&backup)?, &["--json", &increment])?.exited_with(0)?.report()?);
    at_end.check(&restore(&mut site, &stopped, true, &[&target(end)])?);
    at_end.check(&restore(&mut site, &backup, true, &[&target(end), &increment])?);
    at_middle.check(&restore(&mut site, &backup, true, &[&target(middle), "--no-rollback"])?);
    fs::rename(site.path("copy"), site.path("step"))?;
    let step = site.path("step");
    at_end.check(&restore(&mut site, &step, true, &[&target(end)])?);

    // Without the binary log the position lags, says so, and is not left for replicas.
    fs::write(backup.join("xtrabackup_slave_info"), "CHANGE MASTER TO MASTER_LOG_POS=4;\n")?;
    let report = restore(&mut site, &backup, false, &[&target(end)])?;
    assert!(report.binlog_caveat.context("no caveat")?.contains("hold DDL"));
    let copy = site.path("copy");
    assert_eq!((note(&copy, "binlog_info"), note(&copy, "slave_info")), (None, None));
    assert!(note(&copy, "info").context("no note")?.contains("binlog_pos = \n"));
    Ok(())
}

#[test]
fn what_redo_does_not_bring_is_replayed_or_named() -> Result<()> {
    let mut site = Site::new(Setup::small()?.with(&BINLOG))?;
    site.commit("CREATE TABLE m (id INT) ENGINE=MyISAM; INSERT INTO m VALUES (1)")?;
    let mut archiver = site.archiver()?;
    let backup = site.backup("backup")?;
    let (_, before) = mark(&mut site, "UPDATE t SET k = 0 WHERE id = 1")?;
    let (behind, _) = mark(&mut site, "INSERT INTO m VALUES (2); CREATE USER u IDENTIFIED BY 'secret'")?;
    let (across, _) = mark(&mut site, "UPDATE t SET k = 0 WHERE id = 2")?;
    let (after_reset, at_reset) = {
        site.commit("FLUSH BINARY LOGS; UPDATE t SET k = 0 WHERE id = 3")?;
        site.catch_up(&mut archiver)?;
        before.check(&restore(&mut site, &backup, true, &[&target(behind)])?);
        let caveat =
            restore(&mut site, &backup, true, &[&target(across)])?.binlog_caveat.context("no caveat")?;
        assert!(
            caveat.contains(&format!(
                "lack a write to a table of another engine at {}:{}",
                before.file, before.offset
            )),
            "{caveat}"
        );
        mark(&mut site, "RESET MASTER; UPDATE t SET k = 0 WHERE id = 4; CREATE TABLE a (id INT)")?
    };
    site.commit("DELETE FROM t")?;
    site.catch_up(&mut archiver)?;
    for has_binlog in [true, false] {
        let report = restore(&mut site, &backup, has_binlog, &[&target(across)])?;
        assert!(report.binlog.is_none() && report.binlog_caveat.context("no caveat")?.contains("reset"));
    }
    let report = restore(&mut site, &backup, true, &[&target(after_reset)])?;
    assert_eq!(report.gtid_position, Some(at_reset.gtids));
    assert!(report.binlog_caveat.context("no caveat")?.contains("reset"));
    Ok(())
}

#[test]
fn a_time_divides_statements_that_share_an_lsn() -> Result<()> {
    let mut site = Site::new(Setup::small()?.with(&BINLOG))?;
    let mut archiver = site.archiver()?;
    let backup = site.backup("backup")?;
    let mut marks = Vec::new();
    for sql in ["UPDATE t SET k = 0 WHERE id = 1", "CREATE VIEW v AS SELECT 1", "CREATE DATABASE d"] {
        let (_, status) = mark(&mut site, sql)?;
        site.catch_up(&mut archiver)?;
        site.scenario.commit("DO SLEEP(1.2)")?;
        marks.push((site.scenario.connect()?.value("SELECT CONCAT(UTC_TIMESTAMP(3), ' UTC')")?, status));
        site.scenario.commit("DO SLEEP(1.1)")?;
    }
    site.commit("DROP VIEW v; DELETE FROM t")?;
    archiver.stop()?;
    for (time, status) in marks {
        status.check(&restore(&mut site, &backup, true, &["--target-time", &time])?);
    }
    Ok(())
}

#[test]
fn what_innodb_holds_without_a_commit_is_not_called_missing() -> Result<()> {
    let mut site = Site::new(Setup::small()?.with(&BINLOG))?;
    site.commit("CREATE SEQUENCE q NOCACHE")?;
    let mut archiver = site.archiver()?;
    let backup = site.backup("backup")?;
    let (altered, _) = mark(&mut site, "ALTER SEQUENCE q RESTART 100")?;
    let (later, status) = mark(&mut site, "ALTER TABLE t DISABLE KEYS; UPDATE t SET k = 0 WHERE id = 1")?;
    site.commit("DELETE FROM t")?;
    site.catch_up(&mut archiver)?;
    status.check(&restore(&mut site, &backup, true, &[&target(later)])?);
    let caveat =
        restore(&mut site, &backup, true, &[&target(altered)])?.binlog_caveat.context("no caveat")?;
    assert!(caveat.contains("not known whether the data hold `ALTER SEQUENCE"), "{caveat}");
    Ok(())
}

#[test]
fn a_binary_log_begun_after_the_target_gives_no_position() -> Result<()> {
    let mut site = Site::new(Setup::small()?.with(&BINLOG))?;
    site.commit("RESET MASTER; UPDATE t SET k = 0 WHERE id = 1")?;
    let mut archiver = site.archiver()?;
    let backup = site.backup("backup")?;
    let (before_reset, _) = mark(&mut site, "UPDATE t SET k = 0 WHERE id = 2")?;
    site.commit("RESET MASTER")?;
    for number in 0..8 {
        site.commit(&format!("CREATE TABLE n{number} (id INT)"))?;
    }
    site.catch_up(&mut archiver)?;
    let report = restore(&mut site, &backup, true, &[&target(before_reset)])?;
    assert!(report.binlog.is_none() && report.binlog_caveat.context("no caveat")?.contains("reset"));
    assert_eq!(note(&site.path("copy"), "binlog_info"), None);
    Ok(())
}

#[test]
fn a_backups_own_position_is_dead_after_a_reset() -> Result<()> {
    let mut site = Site::new(Setup::small()?.with(&BINLOG))?;
    site.commit("RESET MASTER; UPDATE t SET k = 0 WHERE id = 1")?;
    let backup = site.backup("backup")?;
    let binlog = flag("binlog-dir", &site.scenario.datadir());
    let position =
        |site: &Site| site.run(&backup, &[&binlog, "--dry-run", "--json"])?.exited_with(0)?.report();
    site.commit("UPDATE t SET k = 0 WHERE id = 2")?;
    let report = position(&site)?;
    assert!(report.binlog.is_some() && report.binlog_caveat.is_none());
    // First the old offset lies inside a transaction. Then offset and GTID coincide, and only the time tells.
    for sql in [
        "RESET MASTER; UPDATE t SET k = -1 WHERE id = 3 OR id = 4",
        "DO SLEEP(1.1); RESET MASTER; UPDATE t SET k = 0 WHERE id = 5",
    ] {
        site.commit(sql)?;
        let report = position(&site)?;
        assert!(report.binlog.is_none() && report.binlog_caveat.context("no caveat")?.contains("reset"));
    }
    Ok(())
}

#[test]
fn a_surplus_commit_of_an_earlier_statement_does_not_pass_for_the_next() -> Result<()> {
    let mut site = Site::new(Setup::small()?.with(&BINLOG))?;
    site.commit("CREATE TABLE n (id INT PRIMARY KEY, c TEXT, FULLTEXT (c)) SELECT 1 id, 2 c;
         CREATE TABLE p (id INT) PARTITION BY LIST (id) (PARTITION a VALUES IN (1), PARTITION b VALUES IN (2))")?;
    let mut archiver = site.archiver()?;
    let backup = site.backup("backup")?;
    site.commit("ALTER TABLE n RENAME TO m, FORCE; UPDATE t SET k = 0 WHERE id = 2")?;
    let (lsn, status) = mark(&mut site, "UPDATE t SET k = 0 WHERE id = 1")?;
    site.commit("ALTER TABLE p CONVERT PARTITION b TO TABLE n")?;
    site.catch_up(&mut archiver)?;
    let report = restore(&mut site, &backup, true, &[&target(lsn)])?;
    assert_eq!(report.binlog.context("no position")?.offset, status.offset);
    Ok(())
}

#[test]
fn positions_are_followed_through_undo_tablespaces_that_were_never_flushed() -> Result<()> {
    let mut site = Site::new(Setup::small_newer()?.with(&BINLOG).with(&["--innodb-undo-tablespaces=0"]))?;
    site.commit("SET GLOBAL innodb_fast_shutdown = 0")?;
    site.scenario.restart(&["--innodb-undo-tablespaces=3"], |_| Ok(()))?;
    site.commit("UPDATE t SET k = 0 WHERE id = 1")?;
    let mut archiver = site.archiver()?;
    let base = site.path("snapshot");
    recover_tests::files::copy_datadir(&site.scenario.datadir(), &base)?;
    site.commit("UPDATE t SET k = 0 WHERE id = 2")?;
    site.catch_up(&mut archiver)?;
    let (_, status) = mark(&mut site, "ALTER TABLE t ALTER k SET DEFAULT 7, COMMENT 'new'; DO SLEEP(0.3)")?;
    let lsn = site.commit("DO 0")?.lsn;
    site.commit("UPDATE t SET k = 0 WHERE id = 3; ALTER TABLE t FORCE")?;
    site.catch_up(&mut archiver)?;
    let report = restore(&mut site, &base, true, &[&target(lsn)])?;
    assert_eq!((report.binlog.context("no position")?.offset, report.binlog_caveat), (status.offset, None));
    Ok(())
}

#[test]
fn a_definition_that_precedes_its_commit_does_not_pass_for_the_statement() -> Result<()> {
    let mut site = Site::new(Setup::small()?.with(&BINLOG))?;
    site.commit("CREATE TABLE p (id INT) PARTITION BY LIST (id) (PARTITION a VALUES IN (1), PARTITION b VALUES IN (2))")?;
    let mut archiver = site.archiver()?;
    let backup = site.backup("backup")?;
    let (lsn, status) = mark(&mut site, "UPDATE t SET k = 0 WHERE id = 1")?;
    site.commit("ALTER TABLE p CONVERT PARTITION b TO TABLE n")?;
    site.catch_up(&mut archiver)?;
    archiver.stop()?;
    // As if the archiver had looked between the new file and the commit.
    let list = site.path("archive").join("recover-definitions.jsonl");
    let mut lines = String::new();
    for line in fs::read_to_string(&list)?.lines() {
        let mut version: serde_json::Value = serde_json::from_str(line)?;
        if version["path"] == "test/n.frm" {
            (version["after"], version["seen"]) = (lsn.into(), lsn.into());
        }
        lines += &format!("{version}\n");
    }
    fs::write(&list, lines)?;
    let report = restore(&mut site, &backup, true, &[&target(lsn)])?;
    assert_eq!((report.binlog.context("no position")?.offset, report.binlog_caveat), (status.offset, None));
    Ok(())
}

#[test]
fn a_position_in_a_log_begun_after_the_last_commit_passes_no_statement() -> Result<()> {
    let mut site = Site::new(Setup::small()?.with(&BINLOG))?;
    let mut archiver = site.archiver()?;
    let backup = site.backup("backup")?;
    let (lsn, _) = mark(&mut site, "UPDATE t SET k = 0 WHERE id = 1")?;
    let (_, created) = mark(&mut site, "RESET MASTER; CREATE TABLE z (id INT)")?;
    site.commit("INSERT INTO z VALUES (1)")?;
    site.catch_up(&mut archiver)?;
    let report = restore(&mut site, &backup, true, &[&target(lsn)])?;
    assert!(report.binlog.is_none_or(|position| position.offset < created.offset));
    assert!(report.binlog_caveat.is_some());
    Ok(())
}

#[test]
fn a_finished_exchange_of_a_partition_is_not_under_way_at_a_crash() -> Result<()> {
    let mut scenario = recover_tests::Scenario::with_options(&BINLOG)?;
    scenario.commit(
        "CREATE TABLE a (id INT); CREATE TABLE p (id INT) PARTITION BY HASH (id) PARTITIONS 1;
         ALTER TABLE p EXCHANGE PARTITION p0 WITH TABLE a; INSERT INTO a VALUES (1)",
    )?;
    let crash = scenario.crash()?;
    assert_eq!(crash.recover(&crash.copy("ours")?, &[])?.binlog_caveat, None);
    Ok(())
}

#[test]
fn a_triggers_write_to_another_engine_is_named_in_every_step() -> Result<()> {
    let mut site = Site::new(Setup::small()?.with(&BINLOG).with(&["--binlog-format=ROW"]))?;
    site.commit(
        "CREATE TABLE m (id INT) ENGINE=MyISAM; CREATE TABLE a (id INT);
         CREATE TRIGGER g AFTER INSERT ON a FOR EACH ROW INSERT INTO m VALUES (1)",
    )?;
    let mut archiver = site.archiver()?;
    let backup = site.backup("backup")?;
    let (first, _) = mark(&mut site, "INSERT INTO a VALUES (1); UPDATE t SET k = 0 WHERE id = 1")?;
    let (second, _) = mark(&mut site, "UPDATE t SET k = 0 WHERE id = 2")?;
    site.commit("DELETE FROM t")?;
    site.catch_up(&mut archiver)?;
    let caveat = restore(&mut site, &backup, true, &[&target(first), "--no-rollback"])?.binlog_caveat;
    assert!(caveat.as_ref().is_some_and(|text| text.contains("another engine")), "{caveat:?}");
    let step = site.path("step");
    fs::rename(site.path("copy"), &step)?;
    assert_eq!(restore(&mut site, &step, true, &[&target(second)])?.binlog_caveat, caveat);
    Ok(())
}

/// A server that makes new undo tablespaces copies the position into their rollback segments.
#[test]
fn a_position_that_new_rollback_segments_inherit_is_no_commit() -> Result<()> {
    let mut site = Site::new(Setup::small()?.with(&BINLOG))?;
    let mut archiver = site.archiver()?;
    let (_, status) =
        mark(&mut site, "UPDATE t SET k = 0 WHERE id = 1; SET GLOBAL innodb_fast_shutdown = 0")?;
    let base = site.stopped_copy("base")?;
    site.scenario.commit("SET GLOBAL innodb_fast_shutdown = 0")?;
    site.scenario.restart(&["--innodb-undo-tablespaces=3"], |_| Ok(()))?;
    let (lsn, _) = mark(&mut site, "UPDATE t SET k = 1 WHERE id = 1")?;
    site.catch_up(&mut archiver)?;
    let refusal = site.refuse(&base, &[&site.archive_flag(), &target(lsn)], "innodb_undo_tablespaces")?;
    let report = restore(&mut site, &base, true, &[&target(refusal.number_after("can be reached is ")?)])?;
    assert_eq!(report.gtid_position, Some(status.gtids), "{report:?}");
    assert_eq!(report.binlog_caveat, None);
    Ok(())
}
