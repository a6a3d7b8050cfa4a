//! Keys in collations that we order, that we scan, and that we leave to the server.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use anyhow::Result;
use recover_tests::server::Setup;
use recover_tests::{Crash, Scenario, collations, on_both_servers};

use crate::TABLE;

const ORDERED: [&str; 10] = [
    "binary",
    "latin1_german2_ci",
    "latin1_nopad_bin",
    "sjis_japanese_ci",
    "tis620_thai_ci",
    "utf16_general_ci",
    "utf8mb4_bin",
    "utf8mb4_unicode_ci",
    "utf8mb4_unicode_520_ci",
    "utf8mb4_uca1400_ai_ci",
];

/// The indexes that a run says it scans, each as `table/index`.
fn scanned(crash: &Crash) -> Result<BTreeSet<String>> {
    let run = crash.run(&crash.copy("verbose")?, &["-v"])?.exited_with(0)?;
    let name = |line: &str| {
        Some(line.split_once(" is scanned")?.0.split_once("table test/")?.1.replace(", index ", "/"))
    };
    Ok(run.stderr.lines().filter_map(name).collect())
}

#[test]
fn only_indexes_without_a_known_order_are_scanned() -> Result<()> {
    on_both_servers(|setup| {
        let names = [&ORDERED[..], &["latin2_czech_cs", "utf8mb4_uca1400_nopad_ai_ci"]].concat();
        let crash = collations::crash(&setup, &names)?;
        crash.judge()?;
        let expected = [
            "c_latin2_czech_cs/PRIMARY",
            "c_latin2_czech_cs/v",
            "c_utf8mb4_uca1400_nopad_ai_ci/PRIMARY",
            "c_utf8mb4_uca1400_nopad_ai_ci/v",
            "v_latin2_czech_cs/PRIMARY",
            "v_latin2_czech_cs/c",
            "v_latin2_czech_cs/t",
            "v_latin2_czech_cs/v",
            "v_utf8mb4_uca1400_nopad_ai_ci/c",
        ];
        assert_eq!(Vec::from_iter(scanned(&crash)?), expected);
        Ok(())
    })
}

#[test]
fn a_scan_for_more_entries_than_fit_in_memory() -> Result<()> {
    let mut scenario = Scenario::new()?;
    scenario.commit(
        "CREATE TABLE t (p CHAR(150) COLLATE utf8mb4_unicode_nopad_ci PRIMARY KEY, n INT,
            v VARCHAR(400) COLLATE latin2_czech_cs, KEY (v), KEY (n));
         INSERT INTO t SELECT REPEAT(MD5(seq), 4), seq, REPEAT(MD5(seq % 5000), 12) FROM seq_1_to_8000",
    )?;
    scenario.leave_open(
        "UPDATE t SET p = UPPER(p) WHERE n % 2; UPDATE t SET v = CONCAT(v, ' ') WHERE n % 3;
         UPDATE t SET v = REVERSE(v) WHERE n % 4; DELETE FROM t WHERE n % 5 = 0",
    )?;
    let crash = scenario.crash()?.with_flags(&["--memory=8M"]);
    crash.judge()?;
    assert_eq!(Vec::from_iter(scanned(&crash)?), ["t/PRIMARY", "t/n", "t/v"]);
    Ok(())
}

/// Crashes with `open` and a change to `early` in one transaction, which must be left whole for
/// `reason`, and with another that must be rolled back.
fn leave_one_transaction(setup: Setup, committed: &str, open: &str, reason: &str) -> Result<()> {
    let mut scenario = Scenario::on(setup)?;
    scenario
        .commit("CREATE TABLE early (id INT PRIMARY KEY); INSERT INTO early SELECT seq FROM seq_1_to_9")?;
    scenario.commit(&format!("{committed}; {TABLE}"))?;
    scenario.leave_open(&format!("DELETE FROM early; {open}"))?;
    scenario.leave_open("UPDATE t SET k = -k - 1 WHERE id <= 300")?;
    let crash = scenario.crash()?;
    let report = crash.judge_with_work_left()?;
    assert_eq!((report.rolled_back.len(), report.rows_rolled_back_in("test/t")), (1, 300));
    assert_eq!(report.left_for_server.len(), 1);
    assert!(report.left_for_server[0].reason.contains(reason), "{report:?}");
    let redone = crash.copy("ours-redo")?;
    crash.recover(&redone, &["--no-rollback"])?;
    for file in ["test/early.ibd", "test/hard.ibd"] {
        assert!(
            fs::read(redone.join(file))? == fs::read(crash.path("ours").join(file))?,
            "{file} was changed"
        );
    }
    Ok(())
}

#[test]
fn a_char_key_that_ends_in_an_ignorable_character_is_left_to_the_server() -> Result<()> {
    leave_one_transaction(
        Setup::small()?,
        "CREATE TABLE hard (id INT PRIMARY KEY, c CHAR(2) COLLATE utf8mb4_unicode_nopad_ci, KEY (c));
         INSERT INTO hard VALUES (1, 'e\u{301}'), (2, 'b')",
        "UPDATE hard SET c = 'é'",
        "table test/hard: an indexed CHAR value ends in a character that utf8mb4_unicode_nopad_ci ignores",
    )
}

#[test]
fn a_key_in_a_collation_from_index_xml_is_left_to_the_server() -> Result<()> {
    // A fixed place, because each set of options gets a cached data directory.
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("character-sets");
    fs::create_dir_all(&folder)?;
    fs::write(
        folder.join("Index.xml"),
        r#"<charsets><charset name="utf8mb4"><collation name="utf8mb4_own_ci" id="1000">
           <rules><reset>a</reset><i>z</i></rules></collation></charset></charsets>"#,
    )?;
    leave_one_transaction(
        Setup::small()?.with(&[format!("--character-sets-dir={}", folder.display())]),
        "CREATE TABLE hard (id INT PRIMARY KEY, c VARCHAR(9) COLLATE utf8mb4_own_ci, KEY (c));
         INSERT INTO hard VALUES (1, 'a'), (2, 'b')",
        "UPDATE hard SET c = 'z'",
        "column c has the unknown collation 1000",
    )
}
