//! Prepared transactions: the user's, and those of two-phase commit with the binary log.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result};
use recover_tests::binary::Report;
use recover_tests::server::{Server, Setup};
use recover_tests::{Crash, Scenario, on_both_servers};

use crate::TABLE;
use crate::binlog::{BINLOG, Status, move_binlog};

const CHANGED: &str = "SELECT COUNT(*) FROM t WHERE k = -1";

fn outcomes(report: &Report) -> Vec<&str> {
    report.prepared.iter().map(|prepared| prepared.outcome.as_str()).collect()
}

/// Asks a server on `datadir`, under READ UNCOMMITTED.
fn ask(setup: &Setup, datadir: &std::path::Path, sql: &str) -> Result<String> {
    let server = Server::start(setup, datadir)?;
    server.connect()?.value(&format!("SET SESSION TRANSACTION ISOLATION LEVEL READ UNCOMMITTED; {sql}"))
}

/// One transaction between its prepare and its commit.
struct InDoubt {
    /// Its log ends there, and its binary log has the commit.
    crash: Crash,
    /// The same with the whole log.
    uncut: Crash,
    lsn: u64,
    /// The binary log's file, and its length before and after the transaction.
    file: String,
    lengths: [u64; 2],
}

fn in_doubt(setup: Setup) -> Result<InDoubt> {
    let mut scenario = Scenario::on(setup.with(&BINLOG))?;
    scenario.commit(TABLE)?;
    let mut scenario = scenario.record()?;
    scenario.hold_purge()?;
    let client = scenario.connect()?;
    client.run("UPDATE t SET c = 'earlier' WHERE id = 1000; BEGIN; UPDATE t SET k = -1 WHERE id <= 100")?;
    let (start, before) = (client.status("Innodb_lsn_current")?, client.text_rows("SHOW MASTER STATUS")?);
    client.run("COMMIT")?;
    let after = client.text_rows("SHOW MASTER STATUS")?;
    let recording = scenario.crash_recorded()?;
    let uncut = recording.unflushed;
    for entry in fs::read_dir(recording.killed.datadir())? {
        let entry = entry?;
        if entry.file_name().to_string_lossy().starts_with("binlog.") {
            fs::copy(entry.path(), uncut.datadir().join(entry.file_name()))?;
        }
    }
    // The list of the last clean shutdown is gone from a crashed directory.
    fs::remove_file(uncut.datadir().join("binlog.state"))
        .or_else(|error| if uncut.datadir().join("binlog.state").exists() { Err(error) } else { Ok(()) })?;
    for lsn in uncut.log()?.scan()?.boundaries.into_iter().filter(|lsn| *lsn > start) {
        let crash = uncut.cut(lsn)?;
        if outcomes(&crash.recover(&crash.datadir(), &["--dry-run", "--no-rollback"])?) == ["kept"] {
            let lengths = [before[0][1].parse()?, after[0][1].parse()?];
            return Ok(InDoubt { crash, uncut, lsn, file: after[0][0].clone(), lengths });
        }
    }
    anyhow::bail!("the transaction was never prepared")
}

#[test]
fn the_binary_log_decides_as_the_server_would() -> Result<()> {
    on_both_servers(|setup| {
        let InDoubt { crash, file, lengths: [before, after], .. } = in_doubt(setup.clone())?;
        // With the Xid event, with half of it, and without the transaction.
        for (length, outcome, position, rows) in [
            (after, "committed", after, "100"),
            (after - 9, "rolled_back", before, "0"),
            (before, "rolled_back", before, "0"),
        ] {
            fs::File::options().write(true).open(crash.datadir().join(&file))?.set_len(length)?;
            let ours = crash.copy("ours")?;
            let report = crash.recover(&ours, &[])?;
            assert_eq!(outcomes(&report), [outcome]);
            let binlog = report.binlog.context("no position")?;
            assert!(binlog.file.ends_with(&file) && binlog.offset == position, "{binlog:?}");
            crash.judge_result(&ours)?;
            // It starts without a binary log too.
            assert_eq!(ask(&setup, &ours, CHANGED)?, rows);
        }
        Ok(())
    })
}

#[test]
fn without_the_binary_log_the_user_must_choose() -> Result<()> {
    let InDoubt { crash, file, .. } = in_doubt(Setup::small()?)?;
    let (datadir, elsewhere) = (crash.datadir(), crash.path("binlogs"));
    fs::create_dir(&elsewhere)?;
    fs::rename(datadir.join(&file), elsewhere.join(&file))?;
    assert!(crash.refusal(&[])?.stderr.contains(&format!("{file} is missing")));
    for name in ["binlog.000001", "binlog.index"] {
        fs::rename(datadir.join(name), elsewhere.join(name))?;
    }
    let message = crash.refusal(&[])?.stderr;
    assert!(
        message.contains("--binlog-dir") && message.contains("--prepared commit, rollback or keep"),
        "{message}"
    );

    let folder = format!("--binlog-dir={}", elsewhere.display());
    for (flag, outcome, rows) in [
        (&*folder, "committed", "100"),
        ("--prepared=commit", "committed", "100"),
        ("--prepared=rollback", "rolled_back", "0"),
    ] {
        let ours = crash.copy("ours")?;
        assert_eq!(outcomes(&crash.recover(&ours, &[flag])?), [outcome]);
        assert_eq!(ask(&Setup::small()?, &ours, CHANGED)?, rows);
    }
    for flag in ["--prepared=keep", "--no-rollback"] {
        let ours = crash.copy("ours")?;
        assert_eq!(outcomes(&crash.recover(&ours, &[flag])?), ["kept"]);
        assert!(
            format!("{:?}", ask(&Setup::small()?, &ours, CHANGED).unwrap_err())
                .contains("Found 1 prepared transactions")
        );
        // The decision can still be made afterwards.
        assert_eq!(outcomes(&crash.recover(&ours, &[&folder])?), ["committed"]);
    }

    // A damaged event must not pass for the end of the file.
    let mut bytes = fs::read(elsewhere.join(&file))?;
    let position = bytes.len() - 60;
    bytes[position] ^= 1;
    fs::write(elsewhere.join(&file), bytes)?;
    assert!(crash.refusal(&[&folder])?.stderr.contains("is damaged at offset"));
    Ok(())
}

#[test]
fn a_forced_outcome_that_contradicts_the_binary_log_gets_a_warning() -> Result<()> {
    let InDoubt { crash, file, lengths: [before, after], .. } = in_doubt(Setup::small()?)?;
    for (length, agreeing, contradicting) in [(after, "commit", "rollback"), (before, "rollback", "commit")] {
        fs::File::options().write(true).open(crash.datadir().join(&file))?.set_len(length)?;
        for (policy, is_warned) in [(agreeing, false), (contradicting, true)] {
            let report = crash.recover(&crash.datadir(), &["--dry-run", &format!("--prepared={policy}")])?;
            assert_eq!(
                report.warnings.iter().any(|warning| warning.contains("--prepared has")),
                is_warned,
                "{report:?}"
            );
        }
    }
    Ok(())
}

#[test]
fn a_semi_synchronous_replica_drops_what_was_not_acknowledged() -> Result<()> {
    const ENABLED: &str = "--rpl-semi-sync-slave-enabled=1";
    const ROLE: &str = "--init-rpl-role=SLAVE";
    on_both_servers(|setup| {
        let InDoubt { crash, file, lengths: [before, after], .. } = in_doubt(setup.clone())?;
        let option_file = format!("--defaults-file={}", crash.path("my.cnf").display());
        for options in [&[ENABLED, ROLE][..], &[ENABLED], &[ROLE]] {
            fs::write(
                crash.path("my.cnf"),
                format!("[mariadb]\n{}\n", options.join("\n").replace("--", "")),
            )?;
            let state = |datadir: &std::path::Path| -> Result<_> {
                let server = Server::start(&crash.setup().with(options), datadir)?;
                let mut connection = server.connect()?;
                let events = connection.text_rows(&format!("SHOW BINLOG EVENTS IN '{file}'"))?;
                let commits = events.iter().filter(|event| event[2] == "Xid").count();
                Ok((connection.value(CHANGED)?, Status::of(&mut connection)?.gtids, commits))
            };
            let expected = state(&crash.copy("server")?)?;
            assert!(options.len() == 1 || expected.0 == "0", "the server has not dropped it");
            let output = format!("--output={}", crash.path("output").display());
            for (result, flags) in [("output", &[&*option_file, &*output][..]), ("ours", &[&*option_file])] {
                let report = crash.recover(&crash.copy("ours")?, flags)?;
                let length = if expected.0 == "0" { before } else { after };
                assert_eq!(fs::metadata(crash.path(result).join(&file))?.len(), length, "{options:?}");
                Status { file: file.clone(), offset: length, gtids: expected.1.clone() }.check(&report);
                assert_eq!(state(&crash.path(result))?, expected, "{options:?}");
            }
            fs::remove_dir_all(crash.path("output"))?;
        }
        // A binary log outside the copy is only read.
        fs::write(crash.path("my.cnf"), "[mariadb]\nrpl_semi_sync_slave_enabled\ninit_rpl_role=slave\n")?;
        let (ours, elsewhere) = (crash.copy("ours")?, crash.path("elsewhere"));
        let flags = [&*option_file, &*move_binlog(&ours, &elsewhere)?, "--json"];
        let report = crash.run(&ours, &flags)?.exited_with(4)?.report()?;
        assert_eq!(
            (outcomes(&report), fs::metadata(elsewhere.join(&file))?.len()),
            (vec!["rolled_back"], after)
        );
        let command = report.problems[0].remedy.split_once("run: ").context("no command")?.1;
        recover_tests::binary::succeed(std::process::Command::new("sh").args(["-c", command]))?;
        assert_eq!(fs::metadata(elsewhere.join(&file))?.len(), before);
        Ok(())
    })
}

/// Kills the server while it has committed `sql` in the binary log, and only prepared it in InnoDB.
fn kill_in_doubt(mut scenario: Scenario, sql: &str) -> Result<Crash> {
    scenario.hold_purge()?;
    let start = scenario.lsn()?;
    scenario.commit(sql)?;
    let crash = scenario.crash()?;
    for lsn in crash.log()?.scan()?.boundaries.into_iter().filter(|lsn| *lsn > start) {
        let cut = crash.cut(lsn)?;
        if outcomes(&cut.recover(&cut.datadir(), &["--dry-run", "--no-rollback"])?) == ["kept"] {
            return Ok(cut);
        }
    }
    anyhow::bail!("the transaction was never prepared")
}

#[test]
fn a_reset_leaves_the_binary_log_able_to_decide() -> Result<()> {
    for later in ["DO 1", "INSERT INTO t VALUES (2)"] {
        let mut scenario = Scenario::on(Setup::small()?.with(&BINLOG))?;
        scenario.commit("CREATE TABLE t (id INT PRIMARY KEY); FLUSH BINARY LOGS; FLUSH BINARY LOGS")?;
        scenario.commit(&format!("INSERT INTO t VALUES (1); RESET MASTER; {later}"))?;
        let crash = kill_in_doubt(scenario, "INSERT INTO t VALUES (3)")?;
        let ours = crash.copy("ours")?;
        let report = crash.recover(&ours, &[])?;
        assert_eq!((outcomes(&report), &report.binlog_caveat), (vec!["committed"], &None));
        let binlog = report.binlog.context("no position")?;
        assert_eq!(
            (&*binlog.file, binlog.offset),
            ("./binlog.000001", fs::metadata(ours.join("binlog.000001"))?.len())
        );
        crash.judge_result(&ours)?;
    }
    Ok(())
}

#[test]
fn a_binary_log_left_over_from_an_earlier_setting_decides_nothing() -> Result<()> {
    let mut scenario = Scenario::on(Setup::small()?.with(&BINLOG))?;
    scenario.commit("CREATE TABLE t (id INT PRIMARY KEY); INSERT INTO t VALUES (1)")?;
    let folder = recover_tests::files::scratch()?;
    let log_bin = format!("log-bin={}/binlog", folder.path().display());
    scenario.restart(&[&format!("--{log_bin}")], |_| Ok(()))?;
    let crash = kill_in_doubt(scenario, "INSERT INTO t VALUES (2)")?;
    assert!(crash.refusal(&[])?.stderr.contains("was closed before"));
    fs::write(crash.path("my.cnf"), format!("[mariadb]\n{log_bin}\n"))?;
    for flag in [
        format!("--defaults-file={}", crash.path("my.cnf").display()),
        format!("--binlog-dir={}", folder.path().display()),
    ] {
        assert_eq!(outcomes(&crash.recover(&crash.copy("ours")?, &[&flag])?), ["committed"]);
    }
    Ok(())
}

#[test]
fn a_binary_log_left_over_from_an_earlier_crash_decides_nothing() -> Result<()> {
    on_both_servers(|setup| {
        let mut scenario = Scenario::on(setup.with(&BINLOG))?;
        scenario.commit("CREATE TABLE t (id INT PRIMARY KEY)")?;
        for id in 1..20 {
            scenario.commit(&format!("INSERT INTO t VALUES ({id})"))?;
        }
        let folder = recover_tests::files::scratch()?;
        // A binary log has its time in whole seconds, by which the two are told apart.
        scenario.commit("DO SLEEP(1.1)")?;
        scenario.crash_and_restart_with(&[&format!("--log-bin={}/binlog", folder.path().display())])?;
        let crash = kill_in_doubt(scenario, "INSERT INTO t VALUES (20)")?;
        let message = crash.refusal(&[])?.stderr;
        assert!(message.contains("has been started again since"), "{message}");
        let flag = format!("--binlog-dir={}", folder.path().display());
        assert!(crash.refusal(&[&flag])?.stderr.contains("is a leftover, move that out"));
        let copy = crash.copy("ours")?;
        for name in ["binlog.index", "binlog.000001"] {
            fs::remove_file(copy.join(name))?;
        }
        assert_eq!(outcomes(&crash.recover(&copy, &[&flag])?), ["committed"]);
        Ok(())
    })
}

#[test]
fn a_later_run_of_the_server_decides_nothing() -> Result<()> {
    let InDoubt { crash, file, lengths: [before, _], .. } = in_doubt(Setup::small()?)?;
    fs::File::options().write(true).open(crash.datadir().join(&file))?.set_len(before)?;
    // The original starts again, rolls the transaction back, and gives its number to another.
    let original = crash.copy("original")?;
    let server = Server::start(crash.setup(), &original)?;
    let mut connection = server.connect()?;
    (0..100).try_for_each(|_| connection.run("UPDATE t SET k = k + 1 WHERE id = 1"))?;
    server.kill()?;
    let message = crash.refusal(&[&format!("--binlog-dir={}", original.display())])?.stderr;
    assert!(message.contains("several runs"), "{message}");
    Ok(())
}

#[test]
fn a_stop_before_the_end_rolls_back_whatever_the_binary_log_says() -> Result<()> {
    let InDoubt { uncut, lsn, .. } = in_doubt(Setup::small()?)?;
    let ours = uncut.copy("ours")?;
    let report = uncut.recover(&ours, &[&format!("--target-lsn={lsn}")])?;
    assert_eq!(outcomes(&report), ["rolled_back"]);
    assert!(report.warnings.iter().any(|warning| warning.contains("binary log")), "{report:?}");
    assert_eq!(ask(uncut.setup(), &ours, CHANGED)?, "0");
    Ok(())
}

#[test]
fn a_usable_coordinator_log_is_left_to_the_server() -> Result<()> {
    let InDoubt { crash, file, .. } = in_doubt(Setup::small()?)?;
    ["binlog.000001", "binlog.index", &file]
        .iter()
        .try_for_each(|name| fs::remove_file(crash.datadir().join(name)))?;
    let mut log = vec![0; 6 * 4096];
    fs::write(crash.datadir().join("tc.log"), &log)?;
    crash.refusal(&[])?;
    log[..5].copy_from_slice(&[0xFE, 0x23, 0x05, 0x74, 2]);
    fs::write(crash.datadir().join("tc.log"), &log)?;
    let report = crash.recover(&crash.copy("ours")?, &[])?;
    assert_eq!(outcomes(&report), ["kept"]);
    assert!(report.warnings.iter().any(|warning| warning.contains("tc.log")), "{report:?}");
    Ok(())
}

#[test]
fn a_user_transaction_can_be_committed_or_rolled_back() -> Result<()> {
    on_both_servers(|setup| {
        let mut scenario = Scenario::on(setup.clone())?;
        scenario.commit(TABLE)?;
        scenario.connect()?.run("XA START 'x'; UPDATE t SET k = -1, c = 'new' WHERE id <= 1500; DELETE FROM t WHERE id > 1900; XA END 'x'; XA PREPARE 'x'")?;
        let crash = scenario.crash()?;
        for (flag, verb, outcome) in
            [("--prepared=commit", "COMMIT", "committed"), ("--prepared=rollback", "ROLLBACK", "rolled_back")]
        {
            let ours = crash.copy("ours")?;
            assert_eq!(outcomes(&crash.recover(&ours, &[flag])?), [outcome]);
            let decided = crash.duplicate()?;
            let server = Server::start(&setup, &decided.datadir())?;
            server.connect()?.run(&format!("XA {verb} 'x'"))?;
            server.stop()?;
            decided.judge_result(&ours)?;
        }
        Ok(())
    })
}

#[test]
fn kills_under_concurrent_commits_lose_nothing_that_was_acknowledged() -> Result<()> {
    const CLIENTS: usize = 8;
    on_both_servers(|setup| {
        for _ in 0..20 {
            let mut scenario = Scenario::on(setup.with(&BINLOG).with(&["--max-binlog-size=16K"]))?;
            scenario
                .commit("CREATE TABLE t (client INT, round INT, PRIMARY KEY (client, round), KEY (round))")?;
            let acknowledged = Arc::new([const { AtomicU64::new(0) }; CLIENTS]);
            for client in 0..CLIENTS {
                let acknowledged = Arc::clone(&acknowledged);
                scenario.keep_running(move |round| {
                    acknowledged[client].store(round, Ordering::Relaxed);
                    format!("INSERT INTO t VALUES ({client}, {round})")
                })?;
            }
            scenario.wait_for_log(100_000)?;
            let crash = scenario.crash()?;
            let ours = crash.copy("ours")?;
            let report = crash.recover(&ours, &[])?;
            if report.prepared.is_empty() {
                continue;
            }
            crash.judge_result(&ours)?;
            let server = Server::start(crash.setup(), &ours)?;
            let mut connection = server.connect()?;
            for (client, rounds) in
                acknowledged.iter().map(|rounds| rounds.load(Ordering::Relaxed)).enumerate()
            {
                assert_eq!(
                    connection.value(&format!(
                        "SELECT COUNT(*) FROM t WHERE client = {client} AND round < {rounds}"
                    ))?,
                    rounds.to_string()
                );
            }
            let mut commits = Vec::new();
            for file in connection.text_rows("SHOW BINARY LOGS")? {
                let events = connection.text_rows(&format!("SHOW BINLOG EVENTS IN '{}'", file[0]))?;
                commits.extend(
                    events
                        .into_iter()
                        .filter(|event| event[2] == "Xid")
                        .map(|event| format!("./{}:{}", event[0], event[4])),
                );
            }
            assert_eq!(connection.value("SELECT COUNT(*) FROM t")?, commits.len().to_string());
            assert_eq!(
                report.binlog.map(|binlog| format!("{}:{}", binlog.file, binlog.offset)),
                commits.pop()
            );
            return Ok(());
        }
        anyhow::bail!("no kill caught a prepared transaction")
    })
}
