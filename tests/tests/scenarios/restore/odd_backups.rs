//! Backups that lack something, or that are not what they seem.

use std::fs;
use std::os::unix::fs::FileExt;
use std::process::Command;
use std::thread::JoinHandle;

use anyhow::Result;
use recover_tests::binary::succeed;
use recover_tests::files::{Fingerprint, outside};
use recover_tests::on_both_servers;
use recover_tests::server::{Connection, Server, Setup};

use super::{Site, flag};
use crate::closing::{advised_drop, open, tables_of};

impl Site {
    fn backup_with(&self, name: &str, option: &str) -> Result<std::path::PathBuf> {
        succeed(self.scenario.backup_command(&self.path(name), None)?.arg(option))?;
        Ok(self.path(name))
    }

    pub(super) fn wait_for_state(&mut self, state: &str) -> Result<()> {
        let query = format!("SELECT COUNT(*) FROM information_schema.processlist WHERE state LIKE '{state}'");
        self.scenario.server().wait_until(state, |server| Ok(server.connect()?.value(&query)? != "0"))
    }

    /// A backup that copies the InnoDB and Aria files, calls `meanwhile`, and only then comes to its end.
    pub(super) fn backup_around(
        &mut self,
        name: &str,
        meanwhile: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        self.commit("CREATE TABLE waits (id INT PRIMARY KEY) ENGINE=MyISAM")?;
        self.scenario.checkpoint()?;
        let (blocker, mut control) = (self.scenario.server().connect()?, self.scenario.server().connect()?);
        control.run("DO GET_LOCK('backup', 0)")?;
        let blocked = in_background(blocker, "INSERT INTO waits SELECT GET_LOCK('backup', 300)");
        self.wait_for_state("User lock")?;
        let mut command = self.scenario.backup_command(&self.path(name), None)?;
        let backup = std::thread::spawn(move || succeed(&mut command));
        self.wait_for_state("Waiting for backup lock")?;
        meanwhile(self)?;
        drop(control);
        blocked.join().expect("the client ends")?;
        backup.join().expect("the backup ends")
    }
}

fn in_background(mut connection: Connection, sql: &'static str) -> JoinHandle<Result<()>> {
    std::thread::spawn(move || connection.run(sql))
}

#[test]
fn a_rebuild_that_ends_after_the_backup_is_refused_with_the_last_safe_target() -> Result<()> {
    on_both_servers(|setup| {
        let mut site = Site::new(setup)?;
        let archiver = site.archiver()?;
        let before = site.commit("DO 0")?;
        let (mut reader, alterer) = (site.scenario.server().connect()?, site.scenario.server().connect()?);
        // The statement needs the table to itself at its start and at its end. A reader that queues up behind
        // the first wait gets in between the two.
        reader.run("BEGIN; SELECT 1 FROM t LIMIT 1")?;
        let alter = in_background(alterer, "ALTER TABLE t FORCE");
        site.wait_for_state("Waiting for table metadata lock")?;
        let mut second = site.scenario.server().connect()?;
        let queued =
            std::thread::spawn(move || second.run("BEGIN; SELECT 1 FROM t LIMIT 1").map(|()| second));
        let waiting = "SELECT COUNT(*) FROM information_schema.processlist WHERE state LIKE '%metadata lock'";
        site.scenario
            .server()
            .wait_until("the reader", |server| Ok(server.connect()?.value(waiting)? == "2"))?;
        drop(reader);
        let second = queued.join().expect("the reader gets in")?;
        site.wait_for_state("Waiting for table metadata lock")?;
        site.scenario.checkpoint()?;
        let base = site.backup("base")?;
        drop(second);
        alter.join().expect("the statement ends")?;
        site.churn()?;
        site.scenario.checkpoint()?;
        let increment = site.increment("increment", &base)?;
        archiver.stop()?;

        let archive = site.archive_flag();
        let last = site
            .refuse(&base, &[&archive], "rebuilding test.t during the backup")?
            .number_after("can be reached is ")?;
        assert_eq!(site.run(&base, &["inspect", "--json", &archive])?.json()?["latest_reachable_lsn"], last);
        site.restore(&base, &[&archive, &format!("--target-lsn={last}")], &before)?;
        site.restore(&base, &[], &before)?;
        site.refuse(&base, &[&flag("incremental-dir", &increment)], "was being rebuilt").map(drop)
    })
}

#[test]
fn aria_keeps_the_rows_of_a_log_that_began_during_the_backup() -> Result<()> {
    on_both_servers(|setup| {
        let mut site = Site::new(setup.with(&["--aria-log-file-size=8M"]))?;
        site.commit(
            "CREATE TABLE a (id INT PRIMARY KEY, c VARCHAR(2000)) ENGINE=Aria; INSERT INTO a VALUES (0, '')",
        )?;
        site.backup_around("backup", |site| {
            (1..=70).try_for_each(|hundred| {
                site.scenario.commit(&format!(
                    "INSERT INTO a SELECT seq, REPEAT(MD5(seq), 50) FROM seq_{hundred}00_to_{hundred}99"
                ))
            })
        })?;
        let backup = site.path("backup");
        assert!(backup.join("aria_log.00000002").exists());
        site.run(&backup, &[])?.exited_with(0)?;
        assert_eq!(Server::start(&site.setup, &backup)?.connect()?.value("SELECT COUNT(*) FROM a")?, "7001");
        Ok(())
    })
}

#[test]
fn corrupted_pages_end_in_exit_4_and_an_unprepared_backup() -> Result<()> {
    let mut site = Site::new(Setup::small()?)?;
    site.scenario.restart(&[], |datadir| {
        Ok(open(&datadir.join("test/t.ibd"))?.write_all_at(&[7; 100], 8 * 16384 + 999)?)
    })?;
    let backup = site.backup_with("backup", "--log-innodb-page-corruption")?;
    let report = site.run(&backup, &["--json"])?.exited_with(4)?.report()?;
    assert_eq!(tables_of(&report), ["test.t"]);
    assert!(report.problems[0].problem.contains("page 8"), "{report:?}");
    assert!(!fs::read_to_string(backup.join("xtrabackup_checkpoints"))?.contains("log-applied"));
    Ok(())
}

#[test]
fn an_increment_fits_a_table_that_no_checkpoint_has_written() -> Result<()> {
    on_both_servers(|setup| {
        let mut site = Site::new(setup)?;
        let full = site.backup("full")?;
        let unwritten = site.commit("UPDATE t SET k = 0 WHERE id < 9")?;
        let first = site.increment("first", &full)?;
        site.scenario.checkpoint()?;
        let written = site.commit("UPDATE t SET k = 1 WHERE id < 9")?;
        let second = site.increment("second", &first)?;
        let [first, second] = [first, second].map(|folder| flag("incremental-dir", &folder));
        site.restore(&full, &[&first], &unwritten)?;
        site.restore(&full, &[&first, &second], &written).map(drop)
    })
}

#[test]
fn a_partial_backup_has_what_it_was_told_to_and_lists_the_rest() -> Result<()> {
    on_both_servers(|setup| {
        let mut site = Site::new(setup)?;
        let moment = site.commit("DO 0")?;
        site.commit("CREATE DATABASE other; CREATE TABLE other.changed SELECT * FROM t; CREATE TABLE other.open SELECT * FROM t")?;
        site.scenario.leave_open("DELETE FROM other.open")?;
        site.scenario.checkpoint()?;
        site.commit("DELETE FROM other.changed; CREATE TABLE other.fresh SELECT * FROM t")?;
        let backup = site.backup_with("backup", "--databases-exclude=other")?;
        let report = site.run(&backup, &["--json"])?.exited_with(4)?.report()?;
        assert_eq!(tables_of(&report), ["other.changed", "other.fresh", "other.open"]);
        assert!(!backup.join("other").exists());
        let server = Server::start(&site.setup, &backup)?;
        assert_eq!(server.transactions_found()?, 0);
        report.problems.iter().try_for_each(|problem| server.connect()?.run(advised_drop(problem)))?;
        server.stop()?;
        site.check(&backup, &moment)
    })
}

#[test]
fn a_backup_has_its_remote_tables_itself() -> Result<()> {
    on_both_servers(|setup| {
        let mut site = Site::new(setup)?;
        let folder = outside(&site.scenario.datadir());
        fs::create_dir_all(&folder)?;
        let create = |name| {
            format!("CREATE TABLE {name} DATA DIRECTORY '{}' SELECT * FROM t LIMIT 9", folder.display())
        };
        site.commit(&format!("CREATE DATABASE other; {}; RENAME TABLE far TO other.moved", create("far")))?;
        site.scenario.checkpoint()?;
        let archiver = site.archiver()?;
        let full = site.backup("full")?;
        site.commit(&format!("UPDATE other.moved SET k = 0; {}", create("later")))?;
        let increment = flag("incremental-dir", &site.increment("increment", &full)?);
        archiver.stop()?;
        site.scenario.commit("DELETE FROM other.moved; DELETE FROM later")?;
        site.scenario.checkpoint()?;
        let before = recover_tests::files::Fingerprint::of(&folder)?;
        for flags in [increment, site.archive_flag()] {
            let result = site.copy(&full)?;
            site.run(&result, &[&flags])?.exited_with(0)?;
            let found = Server::start(&site.setup, &result)?
                .connect()?
                .text_rows("SELECT COUNT(*), SUM(k) FROM other.moved; SELECT COUNT(*) FROM later")?;
            assert_eq!(found.concat(), ["9", "0", "9"]);
        }
        assert_eq!(before.differences(&recover_tests::files::Fingerprint::of(&folder)?), [""; 0]);
        Ok(())
    })
}

#[test]
fn a_packed_backup_gets_the_command_that_unpacks_it() -> Result<()> {
    let mut site = Site::new(Setup::small()?)?;
    let moment = site.commit("DO 0")?;
    let compressed = site.backup_with("compressed", "--compress")?;
    site.refuse(&compressed, &[], "mariadb-backup --decompress")?;

    let (stream, mut command) =
        (site.path("full.xb"), site.scenario.backup_command(&site.path("unused"), None)?);
    succeed(command.arg("--stream=xbstream").stdout(fs::File::create(&stream)?))?;
    let refusal = site.run(&stream, &[])?.exited_with(1)?.stderr;
    succeed(Command::new("sh").args(["-c", refusal.split('`').nth(1).expect("a command")]))?;
    site.restore(&site.path("full.xb.unpacked"), &[], &moment).map(drop)
}

#[test]
fn a_system_file_that_is_added_before_an_increment() -> Result<()> {
    let mut site = Site::new(Setup::small()?)?;
    let base = site.backup("base")?;
    let size = fs::metadata(site.scenario.datadir().join("ibdata1"))?.len() >> 20;
    site.scenario
        .restart(&[&format!("--innodb-data-file-path=ibdata1:{size}M;ibdata2:4M:autoextend")], |_| Ok(()))?;
    let moment = site.churn()?;
    let increment = site.increment("increment", &base)?;
    let run = site.run(&base, &[&flag("incremental-dir", &increment)])?.exited_with(0)?;
    assert!(run.stderr.contains("innodb_data_file_path=ibdata1:12M:autoextend"), "{run:?}");
    assert!(!fs::read_to_string(base.join("backup-my.cnf"))?.contains("ibdata2"));
    site.check(&base, &moment)
}

/// Such files have no id yet, so that only their names at the time of the backup tell them apart.
#[test]
fn tables_that_were_never_flushed_swap_names_and_nothing_is_written_outside() -> Result<()> {
    let mut site = Site::new(Setup::small()?)?;
    let (outside, output) = (site.path("outside"), site.path("output"));
    fs::create_dir(&outside)?;
    let archiver = site.archiver()?;
    site.commit(&format!(
        "CREATE TABLE a SELECT 1 AS id; CREATE TABLE b DATA DIRECTORY '{}' SELECT 2 AS id",
        outside.display()
    ))?;
    let base = site.backup("base")?;
    site.commit("RENAME TABLE a TO c; RENAME TABLE b TO a; RENAME TABLE c TO b")?;
    let moment = site.commit("DROP TABLE a")?;
    archiver.stop()?;
    let before = Fingerprint::of(&outside)?;
    site.run(&base, &[&site.archive_flag(), &flag("output", &output)])?.exited_with(0)?;
    assert_eq!(before.differences(&Fingerprint::of(&outside)?), [""; 0]);
    site.check(&output, &moment)
}
