//! Prepared transactions: the user's, and those of two-phase commit with the binary log.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result};
use recover_tests::binary::Report;
use recover_tests::server::{Server, Setup};
use recover_tests::{Crash, Scenario, on_both_servers};

use crate::TABLE;

const BINLOG: [&str; 3] = ["--log-bin=binlog", "--sync-binlog=1", "--server-id=7"];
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
