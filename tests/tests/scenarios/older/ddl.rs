//! DDL of 10.5 is not atomic: it destroys trees and files before it commits. `crate::ddl` holds random cuts
//! against the server. These are the states of which a user must be told.

use anyhow::{Context, Result};
use recover_tests::server::{Server, Setup};
use recover_tests::{Crash, Scenario};

use crate::ddl::cuts::{before_commit, record};

const SCHEMA: &str =
    "CREATE TABLE t (id INT PRIMARY KEY, k INT, KEY (k)) SELECT seq id, seq k FROM seq_1_to_50";

/// The last moment of `sql` before its last commit. The file is gone by then.
fn cut_before_commit(sql: &str) -> Result<(Crash, Crash, u64)> {
    let history = record(&Setup::small_older()?, SCHEMA, &[sql])?;
    let whole = history.recording.unflushed;
    let lsn = *before_commit(&whole, &history.statements[0])?.first().context("no cut")?;
    let cut = whole.cut(lsn)?;
    std::fs::remove_file(cut.datadir().join("test/t.ibd"))?;
    Ok((cut, whole, lsn))
}

#[test]
fn a_table_that_is_half_destroyed_is_named_and_the_remedy_works() -> Result<()> {
    for (sql, words) in [
        ("DROP TABLE `test`.`t`", "had already destroyed its index"),
        ("ALTER TABLE `test`.`t` DISCARD TABLESPACE", "had already deleted the file"),
    ] {
        let (crash, ..) = cut_before_commit(sql)?;
        let ours = crash.copy("ours")?;
        let report = crash.run(&ours, &["--json"])?.exited_with(4)?.report()?;
        let [problem] = &report.problems[..] else { panic!("{report:?}") };
        assert!(problem.problem.contains(words) && problem.remedy.contains(sql), "{problem:?}");

        let server = Server::start(crash.setup(), &ours)?;
        assert!(server.connect()?.value("SELECT COUNT(*) FROM t").is_err());
        server.connect()?.run(sql)?;
        server.stop()?;
        crash.recover(&ours, &[])?;
    }
    Ok(())
}

#[test]
fn a_restore_does_not_stop_inside_a_discard() -> Result<()> {
    let (_, whole, lsn) = cut_before_commit("ALTER TABLE t DISCARD TABLESPACE")?;
    let base = whole.cut(*whole.log()?.scan()?.boundaries.first().context("no marker")?)?;
    let later = format!("--log-dir={}", whole.datadir().display());
    let refusal = base.refusal(&[&later, &format!("--target-lsn={lsn}")])?;
    let before = refusal.number_after("nearest safe LSNs are ")?;
    let ours = base.copy("ours")?;
    base.recover(&ours, &[&later, &format!("--target-lsn={before}")])?;
    assert_eq!(Server::start(base.setup(), &ours)?.connect()?.value("SELECT SUM(k) FROM t")?, "1275");
    Ok(())
}

/// Its first page is written before the log knows the file, and has LSN 0, as an imported one has.
#[test]
fn a_new_file_that_the_log_deletes_again_is_not_taken_for_an_import() -> Result<()> {
    let mut scenario = Scenario::on(Setup::small_older()?)?;
    scenario.commit(SCHEMA)?;
    let mut scenario = scenario.record()?;
    scenario.commit("CREATE TABLE brief (id INT)")?;
    let newborn = std::fs::read(scenario.datadir().join("test/brief.ibd"))?;
    assert_eq!(newborn[16..24], [0; 8], "the server has flushed the page");
    scenario.commit("DROP TABLE brief")?;
    let crash = scenario.crash_recorded()?.unflushed;
    std::fs::write(crash.datadir().join("test/brief.ibd"), newborn)?;
    let ours = crash.copy("ours")?;
    crash.recover(&ours, &[])?;
    assert!(!ours.join("test/brief.ibd").exists());
    Ok(())
}

#[test]
fn a_definition_whose_table_was_never_committed_is_named_and_the_remedy_works() -> Result<()> {
    let history = record(&Setup::small_older()?, SCHEMA, &["CREATE TABLE made (id INT PRIMARY KEY)"])?;
    let whole = &history.recording.unflushed;
    let crash = whole.cut(*before_commit(whole, &history.statements[0])?.first().context("no cut")?)?;
    // The server writes this file first.
    let definition = "test/made.frm";
    std::fs::copy(history.recording.killed.datadir().join(definition), crash.datadir().join(definition))?;
    let ours = crash.copy("ours")?;
    let report = crash.run(&ours, &["--json"])?.exited_with(4)?.report()?;
    let [problem] = &report.problems[..] else { panic!("{report:?}") };
    assert!(problem.remedy.contains("DROP TABLE `test`.`made`"), "{problem:?}");
    let server = Server::start(crash.setup(), &ours)?;
    server.connect()?.run("DROP TABLE `test`.`made`; CREATE TABLE made (id INT)")
}
