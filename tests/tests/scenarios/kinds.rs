//! What scripts and people can tell from outside: the kind of an error, and where a run is.

use std::fs;

use anyhow::Result;
use recover_tests::Scenario;
use recover_tests::binary::Run;

use crate::TABLE;

fn kind_of(run: Run) -> Result<String> {
    Ok(run.exited_with(1)?.json()?["kind"].as_str().unwrap_or("none").to_owned())
}

#[test]
fn each_error_has_its_kind() -> Result<()> {
    let mut scenario = Scenario::new()?;
    scenario.commit(TABLE)?;
    assert_eq!(kind_of(Run::new(&scenario.datadir(), &["--json", "--dry-run"])?)?, "locked");
    let crash = scenario.crash()?;
    for (flag, kind) in [
        ("--target-lsn=999999999999", "unreachable"),
        ("--before-trx=999999", "unreachable"),
        ("--start-lsn=1", "usage"),
        ("--defaults-file=no-such-file", "missing"),
    ] {
        assert_eq!(kind_of(crash.refusal(&["--json", flag])?)?, kind, "{flag}");
    }
    let log = crash.datadir().join("ib_logfile0");
    fs::File::options().write(true).open(&log)?.set_len(5000)?;
    for command in [&["--json"][..], &["inspect", "--json"], &["trx", "--json"], &["log", "--json"]] {
        assert_eq!(kind_of(Run::new(&crash.datadir(), command)?)?, "damaged", "{command:?}");
    }
    fs::remove_file(&log)?;
    assert_eq!(kind_of(crash.refusal(&["--json"])?)?, "missing");
    Ok(())
}

#[test]
fn each_phase_batch_and_table_tells_its_time() -> Result<()> {
    let mut scenario = Scenario::new()?;
    scenario.commit(TABLE)?;
    scenario.leave_open("DELETE FROM t")?;
    let text = Run::new(&scenario.crash()?.datadir(), &["-vv"])?.exited_with(0)?.stderr;
    for span in ["survey", "plan", "redo:batch", "rollback:table", "closing_check", "publish"] {
        assert!(text.lines().any(|line| line.contains(span) && line.contains("time.busy")), "{span}: {text}");
    }
    Ok(())
}
