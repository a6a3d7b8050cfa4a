//! A node of a Galera cluster. `mariadbd --wsrep-recover` says where a directory stands.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use recover_tests::server::{Server, Setup};
use recover_tests::{Crash, Recording, Scenario, on_all_servers};

use crate::TABLE;
use crate::binlog::{BINLOG, Status};

/// The position that the server recovers, without a GTID. This changes the directory.
fn by_server(setup: &Setup, datadir: &Path) -> Result<String> {
    let mut command = setup.command(datadir)?;
    let socket = datadir.with_extension("socket");
    let output = command.arg("--wsrep-recover").arg(format!("--socket={}", socket.display())).output()?;
    let log = String::from_utf8_lossy(&output.stderr);
    let (_, rest) = log.split_once("Recovered position: ").with_context(|| log.to_string())?;
    Ok(rest.split([',', '\n']).next().unwrap_or_default().to_owned())
}

/// The position that the running node has reached.
fn of_node(scenario: &mut Scenario) -> Result<String> {
    let sql = "SELECT GROUP_CONCAT(variable_value ORDER BY variable_name DESC SEPARATOR ':')
        FROM information_schema.global_status WHERE variable_name IN ('wsrep_local_state_uuid', 'wsrep_last_committed')";
    scenario.server().connect()?.value(sql)
}

/// Recovers a copy into `ours`. The report, and the server on the result, must give `expected`.
fn check(crash: &Crash, flags: &[&str], expected: &str) -> Result<serde_json::Value> {
    let ours = crash.copy("ours")?;
    let report = crash.run(&ours, &[flags, &["--json"]].concat())?.exited_with(0)?.json()?;
    assert_eq!(report["cluster_position"], expected, "{report}");
    crash.run_command(&ours, &["verify"])?.exited_with(0)?;
    recover_tests::files::copy_datadir(&ours, &crash.path("asked"))?;
    assert_eq!(by_server(crash.setup(), &crash.path("asked"))?, expected);
    Ok(report)
}

/// Asks a server that is no node.
fn ask(crash: &Crash, name: &str, sql: &str) -> Result<String> {
    let setup = crash.setup().without_galera();
    let mut server = Server::start(&setup, &crash.path(name))?;
    server.wait_for_rollback()?;
    server.connect()?.value(sql)
}

/// A node with [`TABLE`] that is being recorded.
fn node(setup: &Setup) -> Result<Scenario> {
    let mut scenario = Scenario::on(setup.with_galera()?)?;
    scenario.commit(TABLE)?;
    scenario.record()
}

/// The recorded files, with the binary log of the kill.
fn rewound(recording: Recording) -> Result<Crash> {
    let Recording { unflushed, killed, .. } = recording;
    let _ = fs::remove_file(unflushed.datadir().join("binlog.state"));
    for entry in fs::read_dir(killed.datadir())? {
        let entry = entry?;
        if entry.file_name().to_string_lossy().starts_with("binlog.") {
            fs::copy(entry.path(), unflushed.datadir().join(entry.file_name()))?;
        }
    }
    Ok(unflushed)
}

#[test]
fn the_position_after_a_crash_is_the_servers() -> Result<()> {
    on_all_servers(|setup| {
        let mut scenario = Scenario::on(setup.with_galera()?)?;
        scenario.commit(TABLE)?;
        for id in 1..=5 {
            scenario.commit(&format!("UPDATE t SET k = 0 WHERE id = {id}"))?;
            scenario.leave_open(&format!("DELETE FROM t WHERE id BETWEEN {id}00 AND {id}50"))?;
        }
        let position = of_node(&mut scenario)?;
        let crash = scenario.crash()?;
        assert_eq!(by_server(crash.setup(), &crash.copy("server")?)?, position);
        let inspected = crash.run(&crash.datadir(), &["inspect", "--json"])?.exited_with(0)?.json()?;
        assert_eq!(inspected["cluster_position"], position, "{inspected}");
        assert!(crash.run(&crash.datadir(), &["inspect"])?.stdout.contains(&position));
        check(&crash, &[], &position)?;
        assert!(crash.run(&crash.copy("ours")?, &[])?.exited_with(0)?.stdout.contains(&position));
        Ok(())
    })
}

/// Only a node with a binary log prepares its write sets. It may have lost the end of that, or start without it.
#[test]
fn a_prepared_write_set_ends_as_under_the_server() -> Result<()> {
    const CHANGED: &str = "SELECT COUNT(*) FROM t WHERE k = -1";
    on_all_servers(|setup| {
        let mut scenario = node(&setup.with(&BINLOG))?;
        scenario.hold_purge()?;
        let client = scenario.connect()?;
        client.run("UPDATE t SET c = '' WHERE id = 1000; BEGIN; UPDATE t SET k = -1 WHERE id <= 100")?;
        let (start, before) = (client.status("Innodb_lsn_current")?, Status::of(client)?);
        client.run("COMMIT")?;
        let uncut = rewound(scenario.crash_recorded()?)?;
        let mut outcomes = Vec::new();
        for lsn in uncut.log()?.scan()?.boundaries.into_iter().filter(|lsn| *lsn > start) {
            let whole = uncut.cut(lsn)?;
            if whole.recover(&whole.datadir(), &["--dry-run", "--no-rollback"])?.prepared.is_empty() {
                continue;
            }
            let shortened = whole.duplicate()?;
            fs::File::options()
                .write(true)
                .open(shortened.datadir().join(&before.file))?
                .set_len(before.offset)?;
            let option_file = whole.path("my.cnf");
            fs::write(&option_file, "[mariadb]\nskip-log-bin\n")?;
            let without = whole.duplicate()?.with_options(&["--skip-log-bin"]);
            let without = without.with_flags(&[&format!("--defaults-file={}", option_file.display())]);
            for crash in [&whole, &shortened, &without] {
                let position = by_server(crash.setup(), &crash.copy("server")?)?;
                let inspected = crash.run_command(&crash.datadir(), &["inspect", "--json"])?.json()?;
                assert_eq!(inspected["cluster_position"], position, "after {outcomes:?}: {inspected}");
                let report = check(crash, &[], &position)?;
                assert_eq!(
                    ask(crash, "ours", CHANGED)?,
                    ask(crash, "server", CHANGED)?,
                    "after {outcomes:?}"
                );
                outcomes.push(report["prepared"][0]["outcome"].clone());
            }
            break;
        }
        let by_order = if setup.is_older() { "committed" } else { "rolled_back" };
        assert_eq!(outcomes, ["committed", "rolled_back", by_order]);
        Ok(())
    })
}

#[test]
fn a_target_has_its_own_position_and_the_state_file_claims_no_other() -> Result<()> {
    let mut scenario = node(&Setup::small()?)?;
    let mut marks = Vec::new();
    for sql in ["UPDATE t SET k = 0", "ALTER TABLE t ADD KEY (k, id)", "DELETE FROM t WHERE id > 7"] {
        scenario.commit(sql)?;
        marks.push((scenario.lsn()?, of_node(&mut scenario)?));
    }
    // So that no mark is the end of the log.
    scenario.commit("UPDATE t SET k = 1")?;
    let recording = scenario.crash_recorded()?;
    let crash = recording.unflushed;
    let state = |name: &str| fs::read_to_string(crash.path(name).join("grastate.dat"));
    assert!(!state("crashed")?.contains("seqno:   -1"), "the stopped node has noted no position");
    for (lsn, position) in &marks {
        let report = check(&crash, &[&format!("--target-lsn={lsn}")], position)?;
        assert!(report["warnings"].to_string().contains("grastate.dat"), "{report}");
        assert!(report["warnings"].to_string().contains("only InnoDB stands at"), "{report}");
        assert!(state("ours")?.contains("seqno:   -1") && state("ours")?.contains("safe_to_bootstrap: 0"));
    }

    // The position of DDL is written after its commit.
    let listing = crash.run(&crash.datadir(), &["trx"])?.exited_with(0)?.stdout;
    let line = listing.lines().find(|line| line.contains("ALTER")).with_context(|| listing.clone())?;
    let id = line.split_whitespace().next().unwrap_or_default();
    check(&crash, &["--before-trx", id], &marks[0].1)?;
    check(&crash, &["--after-trx", id], &marks[1].1).map(drop)
}
