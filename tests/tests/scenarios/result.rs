//! What a run leaves behind, and what it must leave alone.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::Path;

use anyhow::Result;
use recover_tests::files::{Fingerprint, list_files};
use recover_tests::server::Server;
use recover_tests::{Crash, Scenario};

use crate::TABLE;

fn crash() -> Result<Crash> {
    let mut scenario = Scenario::new()?;
    scenario.commit(TABLE)?;
    scenario.leave_open("UPDATE t SET k = -1, c = 'open' WHERE id <= 300")?;
    scenario.crash()
}

/// Runs `action` and checks that no file of `datadir` was written, added or removed.
fn without_changing<T>(datadir: &Path, action: impl FnOnce() -> Result<T>) -> Result<T> {
    let before = Fingerprint::of(datadir)?;
    let result = action()?;
    assert_eq!(before.differences(&Fingerprint::of(datadir)?), [""; 0]);
    Ok(result)
}

#[test]
fn output_leaves_a_read_only_source_untouched() -> Result<()> {
    let crash = crash()?;
    let (source, output) = (crash.copy("source")?, crash.path("output"));
    for name in list_files(&source)? {
        fs::set_permissions(source.join(name), Permissions::from_mode(0o444))?;
    }
    fs::set_permissions(&source, Permissions::from_mode(0o555))?;
    let report =
        without_changing(&source, || crash.recover(&source, &[&format!("--output={}", output.display())]));
    fs::set_permissions(&source, Permissions::from_mode(0o755))?;
    assert_eq!(report?.rows_rolled_back(), 300);
    crash.judge_result(&output)
}

#[test]
fn a_read_only_server_starts_on_the_result() -> Result<()> {
    let crash = crash()?;
    let (datadir, read_only) = (crash.copy("ours")?, crash.setup().with(&["--innodb-read-only"]));
    assert!(Server::start(&read_only, &crash.copy("unrecovered")?).is_err());
    crash.recover(&datadir, &[])?;
    let server = Server::start(&read_only, &datadir)?;
    assert_eq!(server.connect()?.value("SELECT COUNT(*) FROM t WHERE k >= 0")?, "2000");
    Ok(())
}

#[test]
fn a_dry_run_reports_the_same_and_changes_nothing() -> Result<()> {
    let crash = crash()?;
    let datadir = crash.copy("ours")?;
    let dry = without_changing(&datadir, || crash.recover(&datadir, &["--dry-run"]))?;
    let real = crash.recover(&datadir, &[])?;
    assert!(dry.dry_run && !real.dry_run && !real.already_done);
    assert_eq!(dry.rows_rolled_back(), 300);
    assert_eq!((dry.reached_lsn, dry.redo, dry.rolled_back), (real.reached_lsn, real.redo, real.rolled_back));
    Ok(())
}

#[test]
fn the_same_command_again_changes_nothing_and_ends_as_before() -> Result<()> {
    let mut scenario = Scenario::new()?;
    scenario.commit(TABLE)?;
    let mut scenario = scenario.record()?;
    scenario.leave_open("DELETE FROM t WHERE id <= 300")?;
    let target = format!("--target-lsn={}", scenario.lsn()?);
    scenario.commit("INSERT INTO t VALUES (5000, 0, 'later')")?;
    let crash = scenario.crash_recorded()?.unflushed;
    for flags in [&[][..], &[target.as_str()], &["--no-rollback"]] {
        let datadir = crash.copy("ours")?;
        let first = crash.recover(&datadir, flags)?;
        assert!(datadir.join("recover.json").exists());
        let second = without_changing(&datadir, || crash.recover(&datadir, flags))?;
        assert!(second.already_done && !first.already_done);
        assert_eq!((second.reached_lsn, second.rolled_back), (first.reached_lsn, first.rolled_back));
    }
    Ok(())
}

#[test]
fn rollback_can_follow_a_run_without_it() -> Result<()> {
    let crash = crash()?;
    let datadir = crash.copy("ours")?;
    assert_eq!(crash.recover(&datadir, &["--no-rollback"])?.rolled_back, []);
    let report = crash.recover(&datadir, &[])?;
    assert_eq!((report.redo.records, report.rows_rolled_back()), (0, 300));
    crash.judge_result(&datadir)
}

#[test]
fn the_record_is_void_once_a_server_has_written() -> Result<()> {
    let first = crash()?;
    let datadir = first.copy("ours")?;
    first.recover(&datadir, &[])?;
    let server = Server::start(first.setup(), &datadir)?;
    let mut client = server.connect()?;
    client.run("UPDATE t SET c = 'later' WHERE id > 1900; BEGIN; DELETE FROM t WHERE id <= 40")?;
    server.connect()?.flush_log()?;
    server.kill()?;
    assert!(datadir.join("recover.json").exists());
    let report = first.with_files(&datadir)?.judge()?;
    assert_eq!((report.already_done, report.rows_rolled_back()), (false, 40));
    Ok(())
}

#[test]
fn the_directory_of_a_running_server_is_refused() -> Result<()> {
    let crash = crash()?;
    let datadir = crash.copy("live")?;
    let server = Server::start(crash.setup(), &datadir)?;
    let run = crash.run(&datadir, &[])?.exited_with(1)?;
    assert!(run.stderr.contains("lock") || run.stderr.contains("running"), "{run:?}");
    assert!(!datadir.join("recover.json").exists());
    assert_eq!(server.connect()?.value("SELECT COUNT(*) FROM t WHERE k >= 0")?, "2000");
    server.stop().map(drop)
}

#[test]
fn owner_and_mode_are_kept() -> Result<()> {
    let crash = crash()?;
    let (datadir, output) = (crash.copy("ours")?, crash.path("output"));
    let own = fs::metadata(&datadir)?;
    // Only root can give files away.
    let (user, group) = if own.uid() == 0 { (12345, 54321) } else { (own.uid(), own.gid()) };
    let names = list_files(&datadir)?;
    chown(&datadir, Some(user), Some(group))?;
    for name in &names {
        chown(datadir.join(name), Some(user), Some(group))?;
        fs::set_permissions(datadir.join(name), Permissions::from_mode(0o640))?;
    }
    crash.recover(&datadir, &[&format!("--output={}", output.display())])?;
    crash.recover(&datadir, &[])?;
    for result in [output, datadir] {
        let own = fs::metadata(&result)?;
        assert_eq!((own.uid(), own.gid()), (user, group), "{}", result.display());
        for name in list_files(&result)? {
            let metadata = fs::metadata(result.join(&name))?;
            assert_eq!((metadata.uid(), metadata.gid()), (user, group), "{}", name.display());
            assert!(!names.contains(&name) || metadata.mode() & 0o777 == 0o640, "{}", name.display());
        }
    }
    Ok(())
}

#[test]
fn the_report_gives_the_binlog_position_of_the_last_commit() -> Result<()> {
    let mut scenario = Scenario::with_options(&["--log-bin=binlog", "--server-id=1"])?;
    scenario.commit(TABLE)?;
    let status = scenario.connect()?.text_rows("SHOW MASTER STATUS")?.remove(0);
    scenario.leave_open("DELETE FROM t")?;
    let position = scenario.crash()?.judge()?.binlog.expect("a binlog position");
    assert!(position.file.ends_with(&status[0]), "{position:?}");
    assert_eq!(position.offset.to_string(), status[1]);
    Ok(())
}
