//! What a refusal says must be true, and what it advises must work.

use std::fs;
use std::os::unix::fs::FileExt;

use anyhow::Result;
use recover_tests::server::Server;
use recover_tests::{Scenario, on_both_servers};

use crate::TABLE;
use crate::closing::open;

#[test]
fn no_target_is_advised_for_a_hole_behind_flushed_pages() -> Result<()> {
    let mut scenario = Scenario::new()?;
    scenario.commit(TABLE)?;
    let mut scenario = scenario.record()?;
    scenario.commit("UPDATE t SET k = k + 1")?;
    scenario.checkpoint()?;
    let crash = scenario.crash_recorded()?.flushed;
    let (log, boundaries) = (crash.log()?, crash.log()?.scan()?.boundaries);
    let offset = (boundaries[boundaries.len() / 4] - log.first_lsn() + 12288) & !4095;
    log.patch(offset, &[0; 4096])?;
    let refusal = crash.refusal(&[])?.stderr;
    assert!(
        refusal.contains("damaged in the middle") && refusal.contains("No LSN can be reached"),
        "{refusal}"
    );
    for command in ["inspect", "trx", "verify"] {
        let run = crash.run_command(&crash.datadir(), &[command])?;
        assert!(
            ![&refusal, &run.stdout, &run.stderr].iter().any(|text| text.contains("--target-lsn")),
            "{run:?}"
        );
    }
    Ok(())
}

#[test]
fn a_blank_first_page_and_a_torn_secondary_leaf_are_called_what_they_are() -> Result<()> {
    on_both_servers(|setup| {
        let mut scenario = Scenario::on(setup.with(&["--innodb-doublewrite=0"]))?;
        scenario.commit("CREATE TABLE t (id INT PRIMARY KEY, k INT, KEY (k)); INSERT INTO t SELECT seq, seq FROM seq_1_to_100")?;
        scenario.checkpoint()?;
        scenario.commit("UPDATE t SET k = -k")?;
        let crash = scenario.crash()?;

        let blank = crash.duplicate()?;
        open(&blank.datadir().join("test/t.ibd"))?.write_all_at(&[0; 16384], 0)?;
        let refusal = blank.refusal(&[])?.stderr;
        assert!(refusal.contains("page 0 is blank") && !refusal.contains("missing"), "{refusal}");
        blank.recover(&blank.datadir(), &["--skip-table=test.t"])?;

        open(&crash.datadir().join("test/t.ibd"))?.write_all_at(&[7; 4096], 4 * 16384 + 8192)?;
        let refusal = crash.refusal(&[])?.stderr;
        assert!(
            refusal.contains("Only that index is damaged") && refusal.contains("--innodb-force-recovery=1"),
            "{refusal}"
        );
        let statement = &refusal
            [refusal.find("ALTER TABLE").expect("it is advised")..=refusal.rfind('`').expect("quoted")];
        let server = Server::start(&setup.with(&["--innodb-force-recovery=1"]), &crash.datadir())?;
        server.connect()?.run(statement)?;
        server.stop()?;
        let server = Server::start(&setup, &crash.datadir())?;
        let found =
            server.connect()?.text_rows("ALTER TABLE t ADD KEY (k); SELECT SUM(k) FROM t; CHECK TABLE t")?;
        assert_eq!((&*found[0][0], &*found[1][3]), ("-5050", "OK"));
        Ok(())
    })
}

#[test]
fn every_character_of_a_name_is_decoded_as_the_server_does() -> Result<()> {
    let mut scenario = Scenario::new()?;
    let codes = "SELECT CAST(CONVERT(CHAR(seq USING ucs2) USING filename) AS BINARY) AS code, CHAR(seq USING ucs2) \
        FROM seq_1_to_55295 HAVING LENGTH(code) = 3";
    let rows = scenario.connect()?.text_rows(codes)?;
    let expected: String = rows.iter().map(|row| format!("{}\t{}\n", row[0], row[1])).collect();
    let table =
        fs::read_to_string(recover_tests::files::workspace().join("crates/schema/data/file-names.tsv"))?;
    assert!(rows.len() > 1400 && table.starts_with(&expected));

    scenario.commit(
        "CREATE DATABASE база; CREATE TABLE база.`café-1` (id INT); CREATE TABLE база.other (id INT)",
    )?;
    scenario.leave_open("INSERT INTO база.`café-1` VALUES (1); INSERT INTO база.other VALUES (1)")?;
    let crash = scenario.crash()?;
    let run = |flags: &[&str]| crash.run(&crash.datadir(), flags)?.exited_with(0);
    for flags in [&["--dry-run"][..], &["trx", "--table=база.café-1"], &["trx", "--table=база.*"]] {
        let run = run(flags)?;
        assert!(run.stdout.contains("база/café-1") && !run.stdout.contains('@'), "{run:?}");
    }
    assert!(run(&["log", "--table=база.café-1"])?.stdout.contains("FILE_CREATE"));
    let skipped = run(&["--dry-run", "--json", "--skip-table=база.café-1"])?.json()?;
    assert_eq!(skipped["skipped_tables"].as_array().map(Vec::len), Some(1));
    for flags in [
        ["--dry-run", "--skip-table=база.cafe-1"],
        ["trx", "--table=база.cafe-1"],
        ["log", "--table=база.cafe-1"],
    ] {
        let run = run(&flags)?;
        assert!(run.stderr.contains("the nearest names are база.café-1"), "{run:?}");
    }
    Ok(())
}
