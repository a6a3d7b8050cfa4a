//! `dump` and `export`, judged by loading them. `show` and `revert` are in `restore/rows.rs`.

mod export;
mod formats;
mod salvage;

use anyhow::Result;
use recover_tests::files::Fingerprint;
use recover_tests::rows::{Extent, Snapshot, empty_server, load, pipe, reference};
use recover_tests::server::Setup;
use recover_tests::sweep::rows::{judge_dumps, judge_reverts};
use recover_tests::{Crash, Scenario, on_all_servers, on_both_servers};

use crate::TABLE;
use crate::encryption::with_keys;

/// Each type with its extremes, as values and as defaults.
const TYPES: &str = include_str!("rows/types.sql");
/// Each clause of `CREATE TABLE`, and the other objects of a schema.
const DEFINITIONS: &str = include_str!("rows/definitions.sql");

/// A crash after `script`, with a transaction open on [`TABLE`].
fn crash_after(setup: Setup, script: &str) -> Result<Crash> {
    let mut scenario = Scenario::on(setup.with(&["--innodb-log-file-size=64M"]))?;
    scenario.commit(TABLE)?;
    let output = pipe(
        scenario.server(),
        script.as_bytes(),
        &["--comments", "--default-character-set=utf8mb4", "test"],
    )?;
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    scenario
        .leave_open("DELETE FROM t WHERE id < 500; UPDATE t SET k = -1; INSERT INTO t VALUES (0, 0, '')")?;
    scenario.crash()
}

#[test]
fn every_type_is_reloaded_exactly() -> Result<()> {
    on_all_servers(|setup| {
        let crash = crash_after(setup, TYPES)?;
        let before = Fingerprint::of(&crash.datadir())?;
        crash.judge_dump()?;
        assert_eq!(before.differences(&Fingerprint::of(&crash.datadir())?), [""; 0]);
        Ok(())
    })
}

#[test]
fn every_clause_and_object_is_reloaded_from_one_stream_and_from_files() -> Result<()> {
    on_both_servers(|setup| {
        let crash = crash_after(setup, DEFINITIONS)?;
        let run = crash.judge_dump()?;
        assert!(
            run.stderr.contains("other engines: test.aria") && run.stderr.contains("grants"),
            "{}",
            run.stderr
        );

        let folder = crash.path("files");
        crash.run(&crash.datadir(), &["dump", "--to", &folder.to_string_lossy()])?.exited_with(0)?;
        let server = empty_server(crash.setup(), &crash.path("from-files"))?;
        let mut files = recover_tests::files::list_files(&folder)?;
        files.sort_by_key(|file| file.ends_with("views.sql"));
        for file in files {
            load(&server, std::fs::read(folder.join(file))?)?;
        }
        Snapshot::of(&server, Extent::Everything)?
            .compare(&Snapshot::of(&reference(&crash)?, Extent::Everything)?)
    })
}

#[test]
fn the_times_of_before_10_1_are_read() -> Result<()> {
    let crash = crash_after(Setup::small()?.with(&["--mysql56-temporal-format=OFF"]), TYPES)?;
    assert!(
        Snapshot::of(&reference(&crash)?, Extent::Tables)?
            .0
            .values()
            .flatten()
            .any(|line| line.contains("5.3"))
    );
    crash.judge_dump().map(drop)
}

#[test]
fn names_and_values_stay_data() -> Result<()> {
    let mut scenario = Scenario::new()?;
    let (schema, table, column) = ("`s\u{1b}[2J;`", "`t\n-- ``; \\`", "`c\r\n\u{9b}'\"`");
    scenario.commit(&format!(
        "SET NAMES utf8mb4; CREATE DATABASE {schema} COMMENT 'it''s \u{7}.';
         CREATE TABLE {schema}.{table} ({column} VARCHAR(40) CHARSET utf8mb4 DEFAULT '\u{1b}' COMMENT '\u{1b}', b BLOB,
             KEY {column} ({column}));
         INSERT INTO {schema}.{table} VALUES ('\\\\''; DROP TABLE x; --', X'00FF1B5C'), ('\u{1b}[2J\\0', '\\\\'), ('\\r\\n\\\\G', '');
         CREATE TABLE `back\\` (`new\nline` INT) SELECT 1 AS `new\nline`;
         CREATE VIEW {schema}.`v\u{7}` AS SELECT * FROM {schema}.{table}"
    ))?;
    let crash = scenario.crash()?;
    crash.judge_dump()?;
    let lines = crash.run(&crash.datadir(), &["dump", "--format=jsonl"])?.exited_with(0)?;
    assert!(!(lines.stdout + &lines.stderr).chars().any(|it| it.is_control() && it != '\n'));
    Ok(())
}

#[test]
fn long_values_pass_through_little_memory_and_never_load_as_null() -> Result<()> {
    let script = "CREATE TABLE big (id INT PRIMARY KEY, b LONGBLOB, c LONGTEXT COMPRESSED CHARSET utf8mb4, short TEXT);
        INSERT INTO big VALUES (1, REPEAT(UNHEX(MD5(1)), 700000), REPEAT('é''x', 1000000), 'x'), (2, '', '', NULL);
        INSERT INTO big SELECT seq, REPEAT(MD5(seq), 9000), NULL, REPEAT('s', 9000) FROM seq_3_to_30";
    let crash = crash_after(Setup::small()?, script)?.with_flags(&["--memory=8M"]);
    let run = crash.judge_dump()?;
    let server = empty_server(&crash.setup().with(&["--max-allowed-packet=8M"]), &crash.path("small"))?;
    let output = pipe(&server, run.stdout.as_bytes(), &[])?;
    assert!(String::from_utf8_lossy(&output.stderr).contains("needs a max_allowed_packet of 11200000"));
    Ok(())
}

#[test]
fn encrypted_tables_are_dumped_with_their_key() -> Result<()> {
    let (setup, keys) = with_keys(&Setup::small()?, "aes_cbc")?;
    let crash = crash_after(setup.with(&["--innodb-encrypt-log=ON", "--innodb-encrypt-tables=ON"]), "")?;
    assert!(
        crash.run(&crash.datadir(), &["dump", "--salvage"])?.exited_with(1)?.stderr.contains("is encrypted")
    );
    crash.with_flags(&[&keys]).judge_dump().map(drop)
}

#[test]
fn a_transaction_that_only_a_server_can_roll_back_is_looked_past() -> Result<()> {
    let mut scenario = Scenario::new()?;
    scenario.commit(
        "CREATE TABLE t (id INT PRIMARY KEY, c CHAR(2) COLLATE utf8mb4_unicode_nopad_ci, KEY (c));
         INSERT INTO t VALUES (1, 'e\u{301}'), (2, 'b'), (3, 'c')",
    )?;
    scenario.leave_open("UPDATE t SET c = 'é'; DELETE FROM t WHERE id = 2; INSERT INTO t VALUES (0, '')")?;
    let crash = scenario.crash()?;
    crash.run(&crash.datadir(), &["--dry-run"])?.exited_with(3)?;
    crash.judge_dump().map(drop)
}

#[test]
fn the_rollback_of_a_bulk_insert_resets_auto_increment_as_the_server_does() -> Result<()> {
    on_both_servers(|setup| {
        let mut scenario = Scenario::on(setup)?;
        scenario.commit("CREATE TABLE t (id SERIAL) AUTO_INCREMENT = 100")?;
        scenario.leave_open("SET unique_checks = 0, foreign_key_checks = 0; INSERT INTO t VALUES (), (); DO (SELECT COUNT(*) FROM t)")?;
        assert!(!scenario.crash()?.judge_dump()?.stdout.contains("AUTO_INCREMENT="));
        Ok(())
    })
}

#[test]
fn one_table_needs_no_other() -> Result<()> {
    let crash =
        crash_after(Setup::small()?, "CREATE TABLE u (id INT) SELECT 7 id; CREATE TABLE no_frm (id INT)")?;
    let datadir = crash.datadir();
    std::fs::remove_file(datadir.join("test/no_frm.frm"))?;
    let run = crash.run(&datadir, &["dump"])?.exited_with(4)?;
    assert!(
        run.stderr.contains("test.no_frm: it is left out") && run.stdout.contains("CREATE TABLE `u`"),
        "{run:?}"
    );
    std::fs::write(datadir.join("test/t.ibd"), "no tablespace")?;
    let run = crash.run(&datadir, &["dump", "--table=test.u", "--format=csv"])?.exited_with(0)?;
    assert_eq!(run.stdout, "\"id\"\n7\n");
    assert!(
        crash.run(&datadir, &["dump", "--table=test.v"])?.exited_with(1)?.stderr.contains("nearest names")
    );
    Ok(())
}

#[test]
fn random_tables_are_dumped_exported_and_reverted() -> Result<()> {
    let mut seeds = 1..;
    on_all_servers(|setup| {
        let tally = |name: &str, outcome: Result<()>| {
            outcome.map(|()| true).unwrap_or_else(|error| panic!("{name}: {error:?}"))
        };
        let seed = seeds.next().expect("endless");
        judge_dumps(&setup, seed, 2, &tally)?;
        judge_reverts(&setup, seed, 3, &tally)
    })
}
