//! What `mariadb-backup` writes, as a base.

use anyhow::Result;
use recover_tests::files::list_files;
use recover_tests::on_all_servers;
use recover_tests::server::Setup;

use super::{Site, flag};

#[test]
fn a_backup_prepared_or_not_is_rolled_back_and_can_be_copied_back() -> Result<()> {
    on_all_servers(|setup| {
        let mut site = Site::new(setup)?;
        let moment = site.churn()?;
        site.scenario.leave_open("DELETE FROM t WHERE id < 700")?;
        let backup = site.backup("backup")?;
        let result = site.restore(&backup, &[], &moment)?;
        site.run_backup_tool(&result, &["--copy-back", &flag("datadir", &site.path("back"))])?;
        site.check(&site.path("back"), &moment)?;
        site.refuse(&backup, &[&format!("--target-lsn={}", moment.lsn)], "earliest reachable LSN")?;

        site.run_backup_tool(&backup, &["--prepare"])?;
        site.restore(&backup, &[], &moment).map(drop)
    })
}

#[test]
fn ddl_during_the_backup_is_settled() -> Result<()> {
    on_all_servers(|setup| {
        let mut site = Site::new(setup)?;
        for name in ["renamed", "dropped", "truncated", "rebuilt", "left", "right"] {
            site.commit(&format!("CREATE TABLE `{name}` SELECT *, '{name}' AS name FROM t LIMIT 300"))?;
        }
        site.backup_around("backup", |site| {
        site.scenario.commit(
            "SET lock_wait_timeout = 20; RENAME TABLE renamed TO other; DROP TABLE dropped; TRUNCATE truncated;
             INSERT INTO truncated VALUES (1, 1, '', ''); ALTER TABLE rebuilt FORCE;
             RENAME TABLE `left` TO spare, `right` TO `left`, spare TO `right`;
             CREATE DATABASE fresh; CREATE TABLE fresh.t LIKE t; INSERT INTO fresh.t SELECT * FROM t",
        )})?;
        let files = list_files(&site.path("backup"))?;
        for extension in ["new", "ren", "del"] {
            assert!(files.iter().any(|file| file.extension() == Some(extension.as_ref())), "no .{extension}");
        }
        let moment = site.commit("DO 0")?;
        site.restore(&site.path("backup"), &[], &moment).map(drop)
    })
}

#[test]
fn a_chain_of_increments() -> Result<()> {
    on_all_servers(|setup| {
        let mut site = Site::new(setup)?;
        site.commit("CREATE TABLE a SELECT * FROM t; CREATE TABLE b SELECT * FROM t; CREATE DATABASE old; CREATE TABLE old.t (i INT)")?;
        site.scenario.checkpoint()?;
        let full = site.backup("full")?;
        site.churn()?;
        let middle = site.commit(
            "CREATE DATABASE fresh; CREATE TABLE fresh.t SELECT * FROM t; RENAME TABLE a TO c; TRUNCATE b;
             CREATE TABLE packed (id INT PRIMARY KEY, c TEXT) ROW_FORMAT=COMPRESSED SELECT id, c FROM t",
        )?;
        site.scenario.leave_open("UPDATE fresh.t SET k = 0")?;
        site.scenario.checkpoint()?;
        let first = site.increment("first", &full)?;
        site.commit(
            "DROP DATABASE old; DELETE FROM packed WHERE id % 3 = 0; ALTER TABLE c ADD z INT, FORCE",
        )?;
        site.scenario.checkpoint()?;
        let last = site.churn()?;
        let second = site.increment("second", &first)?;
        let [first, second] = [first, second].map(|folder| flag("incremental-dir", &folder));

        let rolled_back = site.restore(&full, &[&first], &middle)?;
        site.refuse(&rolled_back, &[&second], "has been rolled back")?;
        site.restore(&full, &[&first, &second], &last)?;
        site.refuse(&full, &[&second], "does not fit")?;
        site.refuse(&site.path("first"), &[], "is an incremental backup")?;

        let steps = site.copy(&full)?;
        for flags in [&["--no-rollback"][..], &["--no-rollback", &first], &[&second]] {
            site.run(&steps, flags)?.exited_with(0)?;
        }
        site.check(&steps, &last)
    })
}

#[test]
fn an_unfinished_backup_is_refused() -> Result<()> {
    let site = Site::new(Setup::small()?)?;
    let backup = site.backup("backup")?;
    let copy = site.copy(&backup)?;
    let log = std::fs::File::options().write(true).open(copy.join("ib_logfile0"))?;
    log.set_len(log.metadata()?.len() - 2000)?;
    site.refuse(&copy, &[], "cut short")?;
    std::fs::remove_file(backup.join("xtrabackup_checkpoints"))?;
    site.refuse(&backup, &[], "did not finish").map(drop)
}
