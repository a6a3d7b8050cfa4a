//! The binlog position after a crash, and faults of the binary log that keep a server from starting.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use recover_tests::binary::{Report, succeed};
use recover_tests::server::{Connection, Server, Setup};
use recover_tests::{Scenario, on_both_servers};

pub(crate) const BINLOG: [&str; 3] = ["--log-bin=binlog", "--sync-binlog=1", "--server-id=7"];
const START: &str = "CREATE TABLE t (id INT PRIMARY KEY); INSERT INTO t VALUES (1)";

/// Where a server's binary log stands.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Status {
    pub file: String,
    pub offset: u64,
    pub gtids: String,
}

impl Status {
    pub(crate) fn of(connection: &mut Connection) -> Result<Self> {
        let file = connection.value("SHOW MASTER STATUS")?;
        let events = connection.text_rows(&format!("SHOW BINLOG EVENTS IN '{file}'"))?;
        // After a rotation the server adds a checkpoint whenever it likes.
        let last = events
            .iter()
            .rfind(|event| !["Binlog_checkpoint", "Gtid_list", "Format_desc"].contains(&&*event[2]));
        let offset = last.or(events.last()).context("no event")?[4].parse()?;
        Ok(Self { file, offset, gtids: connection.value("SELECT @@gtid_binlog_pos")? })
    }

    /// The report must have this position, and call it exact.
    #[track_caller]
    pub(crate) fn check(&self, report: &Report) {
        assert_eq!(self.difference(report), None);
    }

    pub(crate) fn difference(&self, report: &Report) -> Option<String> {
        let found = report.binlog.as_ref().zip(report.gtid_position.clone()).map(|(binlog, gtids)| Self {
            file: binlog.file.trim_start_matches("./").to_owned(),
            offset: binlog.offset,
            gtids,
        });
        let is_right = found.as_ref() == Some(self) && report.binlog_caveat.is_none();
        (!is_right).then(|| format!("{found:?} with the caveat {:?}, not {self:?}", report.binlog_caveat))
    }
}

/// Moves the files of the binary log from one folder to another.
pub(crate) fn move_binlog(from: &Path, to: &Path) -> Result<String> {
    fs::create_dir_all(to)?;
    for entry in fs::read_dir(from)? {
        let name = entry?.file_name();
        if name.to_string_lossy().starts_with("binlog.") {
            fs::rename(from.join(&name), to.join(&name))?;
        }
    }
    Ok(format!("--binlog-dir={}", to.display()))
}

#[test]
fn a_crash_ends_where_its_binary_log_does() -> Result<()> {
    on_both_servers(|setup| {
        // With each, whether a binary log from elsewhere is known to end with the data too.
        for (sql, is_provable) in [
            ("ALTER TABLE t ADD a INT; CREATE TABLE u (id INT); CREATE VIEW v AS SELECT 1", true),
            (
                "XA START 'x'; INSERT INTO t VALUES (2); XA END 'x'; XA PREPARE 'x'; XA COMMIT 'x'; XA START 'y'; DELETE FROM t; XA END 'y'; XA PREPARE 'y'",
                true,
            ),
            (
                "SET gtid_domain_id = 3; CREATE TABLE m (id INT) ENGINE=MyISAM; FLUSH BINARY LOGS; INSERT INTO m VALUES (1); CREATE USER u",
                false,
            ),
            (
                "FLUSH BINARY LOGS; FLUSH BINARY LOGS; INSERT INTO t VALUES (2); RESET MASTER; INSERT INTO t VALUES (3); DROP TABLE t",
                true,
            ),
            ("FLUSH BINARY LOGS; INSERT INTO t VALUES (2); RESET MASTER", false),
        ] {
            println!("after {sql}");
            let mut scenario = Scenario::on(setup.with(&BINLOG))?;
            scenario.commit(START)?;
            scenario.connect()?.run(sql)?;
            let status = Status::of(scenario.connect()?)?;
            let crash = scenario.crash()?;
            let ours = crash.copy("ours")?;
            status.check(&crash.recover(&ours, &["--dry-run"])?);
            let elsewhere = move_binlog(&ours, &crash.path("elsewhere"))?;
            let report = crash.recover(&ours, &["--dry-run", &elsewhere])?;
            if is_provable {
                status.check(&report);
            } else {
                assert!(report.binlog_caveat.is_some(), "{report:?}");
            }
            let report = crash.recover(&ours, &[])?;
            assert!(report.binlog_caveat.context("no caveat")?.contains("--binlog-dir"));
            if sql.contains("RESET MASTER; INSERT") {
                assert_eq!(report.binlog.context("no position")?.file, "./binlog.000001");
            }
        }
        Ok(())
    })
}

#[test]
fn a_binary_log_without_its_tail_leaves_innodbs_position() -> Result<()> {
    let mut scenario = Scenario::on(Setup::small()?.with(&BINLOG))?;
    scenario.commit(&format!("{START}; FLUSH BINARY LOGS"))?;
    let empty = Status::of(scenario.connect()?)?;
    scenario.commit("INSERT INTO t VALUES (2)")?;
    let early = Status::of(scenario.connect()?)?;
    scenario.commit("INSERT INTO t VALUES (3)")?;
    let end = Status::of(scenario.connect()?)?;
    let crash = scenario.crash()?;
    for length in [empty.offset, early.offset, end.offset - 5] {
        let ours = crash.copy("ours")?;
        fs::File::options().write(true).open(ours.join(&end.file))?.set_len(length)?;
        let report = crash.recover(&ours, &[])?;
        assert!(report.warnings.iter().any(|warning| warning.contains("hold commits")), "{report:?}");
        assert_eq!((report.binlog.context("no position")?.offset, report.gtid_position), (end.offset, None));
        assert!(report.binlog_caveat.context("no caveat")?.contains("ends early"));
    }
    Ok(())
}

#[test]
fn a_binary_log_that_was_copied_later_does_not_move_the_position() -> Result<()> {
    for sql in [
        "ALTER TABLE t ADD a INT",
        "CREATE TABLE n (id INT); ALTER TABLE n ADD a INT; DROP TABLE t",
        "CREATE VIEW v AS SELECT 1",
        "INSERT INTO t VALUES (2); CREATE TABLE n (id INT); INSERT INTO t VALUES (3)",
    ] {
        let mut scenario = Scenario::on(Setup::small()?.with(&BINLOG))?;
        scenario.commit(&format!("{START}; CREATE TABLE u (id INT)"))?;
        let status = Status::of(scenario.connect()?)?;
        let snapshot = scenario.datadir().with_file_name("snapshot");
        succeed(Command::new("cp").arg("-a").arg(scenario.datadir()).arg(&snapshot))?;
        scenario.commit(sql)?;
        let crash = scenario.crash()?;
        move_binlog(&crash.datadir(), &snapshot)?;
        let report = crash.recover(&snapshot, &["--dry-run"])?;
        assert_eq!(report.gtid_position, Some(status.gtids), "{sql}");
        assert!(report.binlog_caveat.context("no caveat")?.contains("copied after"), "{sql}");
    }
    Ok(())
}

#[test]
fn an_offset_that_coincides_after_a_reset_is_not_called_exact() -> Result<()> {
    let mut scenario = Scenario::on(Setup::small()?.with(&BINLOG))?;
    scenario.commit(&format!("{START}; RESET MASTER; INSERT INTO t VALUES (2)"))?;
    let snapshot = scenario.datadir().with_file_name("snapshot");
    succeed(Command::new("cp").arg("-a").arg(scenario.datadir()).arg(&snapshot))?;
    scenario.commit("RESET MASTER; INSERT INTO t VALUES (3); INSERT INTO t VALUES (4)")?;
    let crash = scenario.crash()?;
    let report = crash.recover(&snapshot, &[&format!("--binlog-dir={}", crash.datadir().display())])?;
    assert!(report.binlog_caveat.context("no caveat")?.contains("reset"));
    Ok(())
}

#[test]
fn a_target_in_the_servers_own_log_follows_the_ddl_before_it() -> Result<()> {
    let mut scenario = Scenario::on(Setup::small()?.with(&BINLOG))?;
    scenario.commit(&format!("{START}; ALTER TABLE t ADD a INT; CREATE TABLE u (id INT); CREATE USER u"))?;
    let (target, status) = (format!("--target-lsn={}", scenario.lsn()?), Status::of(scenario.connect()?)?);
    scenario.commit("DELETE FROM t")?;
    let crash = scenario.crash()?;
    let report = crash.recover(&crash.copy("ours")?, &[&target])?;
    status.check(&report);
    assert!(report.warnings.iter().any(|warning| warning.contains("data lack")), "{report:?}");
    Ok(())
}

/// Spoils a crash with each shell command. Exit 4 must come exactly when the server does not start, and the remedy
/// must make it start.
fn judge_start(setup: Setup, commands: &[&'static str]) -> Result<usize> {
    let mut scenario = Scenario::on(setup.clone())?;
    scenario.commit(&format!("{START}; FLUSH BINARY LOGS; INSERT INTO t VALUES (2)"))?;
    let (crash, mut failures) = (scenario.crash()?, 0);
    for command in commands {
        let ours = crash.copy("ours")?;
        succeed(Command::new("sh").args(["-c", command]).current_dir(&ours))?;
        let run = crash.run(&ours, &["--json"])?;
        let starts = Server::start(&setup, &crash.with_files(&ours)?.datadir()).is_ok();
        let report = run.exited_with(if starts { 0 } else { 4 }).context(*command)?.report()?;
        if !starts {
            let [problem] = &report.problems[..] else { anyhow::bail!("{report:?}") };
            assert!(
                problem.prevents_start && problem.remedy.to_lowercase().contains("remove"),
                "{problem:?}"
            );
            fs::remove_file(ours.join(problem.file.as_ref().context("no file")?))?;
            assert_eq!(Server::start(&setup, &ours)?.connect()?.value("SELECT COUNT(*) FROM t")?, "2");
            failures += 1;
        }
    }
    Ok(failures)
}

#[test]
fn exit_4_comes_exactly_when_the_server_would_not_start() -> Result<()> {
    on_both_servers(|setup| {
        let fatal =
            ["rm binlog.000002", "rm binlog.0*", ": > binlog.000002", "truncate -s 100 binlog.000002"];
        assert_eq!(judge_start(setup.with(&BINLOG), &fatal)?, fatal.len());
        let harmless = [
            "rm binlog.index",
            "truncate -s -4 binlog.index",
            "echo junk > tc.log",
            "echo ./a-relay-bin.000001 > a-relay-bin.index",
        ];
        assert_eq!(judge_start(setup.with(&BINLOG), &harmless)?, 0);
        let without = [": > tc.log", "head -c 24576 /dev/zero > tc.log"];
        assert_eq!(judge_start(setup.clone(), &without)?, if setup.is_newer() { 2 } else { 0 });
        Ok(())
    })
}

#[test]
fn a_binary_log_that_is_switched_off_raises_no_alarm() -> Result<()> {
    let mut scenario = Scenario::on(Setup::small()?.with(&BINLOG))?;
    scenario.commit(START)?;
    let crash = scenario.crash()?;
    fs::remove_file(crash.datadir().join("binlog.000001"))?;
    let option_file = format!("--defaults-file={}", crash.path("my.cnf").display());
    for (options, code) in [
        ("log_bin=binlog", 4),
        ("log_bin=binlog\nskip-log-bin", 0),
        ("log_bin=/nowhere/binlog", 0),
        ("log-bin\nlog-basename=new", 0),
    ] {
        fs::write(crash.path("my.cnf"), format!("[mariadb]\n{options}\n"))?;
        crash.run(&crash.datadir(), &["--dry-run", &option_file])?.exited_with(code).context(options)?;
    }
    Ok(())
}
