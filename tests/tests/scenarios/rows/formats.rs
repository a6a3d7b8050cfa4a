//! CSV and JSON, whose text is converted as the server converts it.

use anyhow::Result;
use recover_tests::Scenario;
use recover_tests::rows::{Extent, Snapshot, reference};
use recover_tests::server::Setup;
use serde_json::{Value, json};

use super::crash_after;

#[test]
fn every_character_set_is_converted_as_the_server_does() -> Result<()> {
    let mut scenario = Scenario::new()?;
    let sets = "SELECT character_set_name FROM information_schema.character_sets WHERE character_set_name <> 'binary'";
    let sets = scenario.connect()?.text_rows(sets)?.concat();
    let columns: Vec<_> = sets.iter().map(|set| format!("{set} TEXT CHARSET {set}")).collect();
    scenario.commit(&format!(
        "SET sql_mode = ''; CREATE TABLE t (id INT PRIMARY KEY, {});
         INSERT INTO t SELECT id{} FROM (
             SELECT seq DIV 500 id, GROUP_CONCAT(CHAR(seq USING utf32) SEPARATOR '') text FROM seq_1_to_66000
             WHERE seq NOT BETWEEN 0xD800 AND 0xDFFF GROUP BY 1) all_characters",
        columns.join(", "),
        ", text".repeat(sets.len())
    ))?;
    let converted: Vec<_> = sets.iter().map(|set| format!("CONVERT({set} USING utf8mb4)")).collect();
    let expected = scenario
        .connect()?
        .text_rows(&format!("SET NAMES utf8mb4; SELECT {} FROM t", converted.join(", ")))?;
    let crash = scenario.crash()?;
    let run = crash.run(&crash.datadir(), &["dump", "--format=jsonl"])?.exited_with(0)?;
    assert_eq!(run.stdout.lines().count(), expected.len());
    for (line, row) in run.stdout.lines().zip(expected) {
        let object: Value = serde_json::from_str(line)?;
        for (set, text) in sets.iter().zip(row) {
            assert!(object[set] == text, "{set}, in row {}: {:.200}", object["id"], object[set].to_string());
        }
    }
    crash.judge_dump().map(drop)
}

#[test]
fn json_has_typed_values_and_csv_loads_again() -> Result<()> {
    let script = "CREATE TABLE u (id INT PRIMARY KEY, d DECIMAL(5, 2), f FLOAT, day DATE, e ENUM('é'), c LONGTEXT CHARSET utf8mb4, b BLOB);
        INSERT INTO u VALUES (1, 1.5, 0.1, '2020-01-02', 1, 'a \"b\",\\n\\\\', X'00FF'), (2, NULL, NULL, NULL, NULL, 'NULL', NULL),
            (3, 0, 0, '2020-01-02', 1, REPEAT('é\"😀', 300000), '')";
    let crash = crash_after(Setup::small()?, script)?;
    let dump = |flags: &[&str]| crash.run(&crash.datadir(), &[&["dump"], flags].concat());
    let lines = dump(&["--table=test.u", "--format=jsonl"])?.exited_with(0)?.stdout;
    let rows = lines.lines().map(serde_json::from_str).collect::<Result<Vec<Value>, _>>()?;
    assert_eq!(
        rows[0],
        json!({"id": 1, "d": "1.50", "f": 0.1, "day": "2020-01-02", "e": "é", "c": "a \"b\",\n\\", "b": "0x00FF"})
    );
    assert!(rows[1]["d"].is_null() && rows[2]["c"] == "é\"😀".repeat(300_000));
    assert!(
        dump(&["--format=jsonl"])?.exited_with(0)?.stdout.starts_with(r#"{"table":"test.t","row":{"id":1,"#)
    );
    assert!(dump(&["--format=csv"])?.exited_with(1)?.stderr.contains("give --to"));

    let folder = crash.path("csv");
    dump(&["--format=csv", "--to", &folder.to_string_lossy()])?.exited_with(0)?;
    assert!(dump(&["--to", &folder.to_string_lossy()])?.exited_with(1)?.stderr.contains("not empty"));
    let server = reference(&crash)?;
    let expected = Snapshot::of(&server, Extent::Rows)?;
    server.connect()?.run(&format!(
        "TRUNCATE u; LOAD DATA INFILE '{}/test/u.csv' INTO TABLE u CHARACTER SET utf8mb4
         FIELDS TERMINATED BY ',' ENCLOSED BY '\"' ESCAPED BY '' IGNORE 1 LINES (id, d, f, day, e, c, @b) SET b = UNHEX(SUBSTR(@b, 3))",
        folder.display()
    ))?;
    Snapshot::of(&server, Extent::Rows)?.compare(&expected)
}
