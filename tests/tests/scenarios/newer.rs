//! What MariaDB 11.8 adds: undo tablespaces by default, files that shrink, and vector indexes. Records of still
//! later releases, of which no server is at hand, are appended to a real log.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use recover_tests::server::Setup;
use recover_tests::{Crash, Scenario, on_both_servers};

use crate::{TABLE, roll_back_on};

/// Fills a table with 12 MB, and the undo log with as much.
const BULKY: &str = "
    CREATE TABLE bulky (id INT PRIMARY KEY, c VARCHAR(3000)) CHARSET latin1;
    INSERT INTO bulky SELECT seq, REPEAT('a', 3000) FROM seq_1_to_4000; UPDATE bulky SET c = 'b'";

fn size(datadir: &Path, name: &str) -> Result<u64> {
    Ok(fs::metadata(datadir.join(name)).with_context(|| name.to_owned())?.len())
}

fn largest_undo_file(datadir: &Path) -> Result<u64> {
    (1..=3).try_fold(0, |largest, number| Ok(size(datadir, &format!("undo00{number}"))?.max(largest)))
}

#[test]
fn undo_tablespaces_truncated_after_the_checkpoint() -> Result<()> {
    on_both_servers(|setup| {
        let options =
            ["--innodb-undo-tablespaces=3", "--innodb-max-undo-log-size=10M", "--innodb-log-file-size=48M"];
        let mut scenario = Scenario::on(setup.with(&options))?;
        scenario.commit(&format!("{TABLE}; {BULKY}"))?;
        let mut scenario = scenario.record()?;
        let (datadir, before) = (scenario.datadir(), largest_undo_file(&scenario.datadir())?);
        scenario.commit("UPDATE t SET k = k + 1; SET GLOBAL innodb_undo_log_truncate = ON")?;
        scenario.server().wait_until("the truncation", |server| {
            // Purge truncates only when it has work to do.
            server
                .connect()?
                .run("UPDATE t SET k = k + 1 WHERE id = 1; SET GLOBAL innodb_max_purge_lag_wait = 0")?;
            Ok(server.error_log()?.contains("Truncated") && largest_undo_file(&datadir)? < before)
        })?;
        for part in 0..6 {
            scenario.leave_open(&format!("UPDATE t SET c = id WHERE id BETWEEN {part}10 AND {part}90"))?;
        }
        let recording = scenario.crash_recorded()?;
        for crash in [&recording.unflushed, &recording.killed] {
            assert_eq!(crash.judge()?.rows_rolled_back(), 6 * 81);
            assert!(largest_undo_file(&crash.path("ours"))? < before, "the file has kept its size");
        }
        Ok(())
    })
}

#[test]
fn a_system_tablespace_that_shrinks_at_start_up() -> Result<()> {
    let path = "--innodb-data-file-path=ibdata1:12M:autoextend:autoshrink";
    let mut scenario = Scenario::on(Setup::small_newer()?.with(&[path, "--innodb-file-per-table=0"]))?;
    scenario.commit(&format!("{TABLE}; {BULKY}; DROP TABLE bulky"))?;
    scenario.commit("SET GLOBAL innodb_file_per_table = ON; CREATE TABLE own (id INT)")?;
    scenario.purge()?;
    let before = size(&scenario.datadir(), "ibdata1")?;
    let mut scenario = scenario.record()?;
    assert!(size(&scenario.datadir(), "ibdata1")? < before, "the server has not shrunk the file");
    scenario.leave_open("UPDATE t SET c = REPEAT('c', 200), k = -id")?;
    let recording = scenario.crash_recorded()?;
    for crash in [&recording.unflushed, &recording.flushed, &recording.killed] {
        assert_eq!(crash.judge()?.rows_rolled_back(), 2000);
        assert!(size(&crash.path("ours"), "ibdata1")? < before, "the file has kept its size");
    }
    Ok(())
}

#[test]
fn vector_indexes() -> Result<()> {
    let vector = "VEC_FromText(JSON_ARRAY(seq % 7, seq % 11, seq))";
    let report = roll_back_on(
        Setup::small_newer()?,
        &format!(
            "CREATE TABLE v (id INT PRIMARY KEY, e VECTOR(3) NOT NULL, VECTOR INDEX (e));
             INSERT INTO v SELECT seq, {vector} FROM seq_1_to_200"
        ),
        &format!(
            "INSERT INTO v SELECT seq, {vector} FROM seq_201_to_300; DELETE FROM v WHERE id % 5 = 0;
             UPDATE v SET e = VEC_FromText(JSON_ARRAY(-id, 0, 1)) WHERE id % 7 = 0"
        ),
    )?;
    assert!(
        report.rows_rolled_back() > report.rows_rolled_back_in("test/v"),
        "the graph has no undo: {report:?}"
    );
    Ok(())
}

/// A copy with one more mini-transaction, of one record.
fn with_record(crash: &Crash, kind: u8, body: &[u8]) -> Result<Crash> {
    let copy = crash.duplicate()?;
    let log = copy.log()?;
    let end = *log.scan()?.boundaries.last().context("the log is empty")?;
    let start =
        if body.len() < 16 { vec![kind | body.len() as u8] } else { vec![kind, body.len() as u8 - 14] };
    let record = [&start, body].concat();
    let (offset, end_byte) = (log.offset(end) as u64, u8::from(log.lap(end).is_multiple_of(2)));
    log.patch(offset, &[&record[..], &[end_byte], &crc32c::crc32c(&record).to_be_bytes()].concat())?;
    Ok(copy)
}

#[test]
fn a_binary_log_in_innodb_is_refused_and_a_named_undo_file_is_not() -> Result<()> {
    const WRITE: u8 = 0x30;
    const FILE_MODIFY: u8 = 0xB0;
    /// 0xFFFFFFF0, in the log's code.
    const BINLOG_SPACE: [u8; 5] = [0xF0, 0xEF, 0xDF, 0xBF, 0x70];
    let mut scenario = Scenario::on(Setup::small_newer()?)?;
    scenario.commit(TABLE)?;
    scenario.leave_open("DELETE FROM t")?;
    let crash = scenario.crash()?;
    for (kind, rest) in [(WRITE, &b"\x01\x00data"[..]), (FILE_MODIFY, b"\x00./binlog-000000.ibb")] {
        let refusal = with_record(&crash, kind, &[&BINLOG_SPACE, rest].concat())?.refusal(&[])?;
        assert!(refusal.stderr.contains("binlog_storage_engine=innodb") && !refusal.stderr.contains("undo"));
    }

    let undo_space = fs::read(crash.datadir().join("undo001"))?[37];
    let named = with_record(&crash, FILE_MODIFY, &[&[undo_space, 0], &b"./undo001"[..]].concat())?;
    let report = named.recover(&named.datadir(), &[])?;
    assert!(Some(&report.reached_lsn) > crash.log()?.scan()?.boundaries.last(), "the record was not read");
    crash.judge_result(&named.datadir())
}
