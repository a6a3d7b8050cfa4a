//! Instant `ALTER TABLE` caught in the middle. The metadata record changes last, just before the commit.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use recover_tests::server::Server;
use recover_tests::{Crash, log_file, on_all_servers, on_both_servers};

use super::cuts::{before_commit, judge_undone, record, thoroughness};
use crate::ROW_FORMATS;

fn table(format: &str, key: &str, rows: u32) -> String {
    format!(
        "CREATE TABLE t (id {key} PRIMARY KEY, a INT, b VARCHAR(300) NOT NULL, c CHAR(4), KEY (a))
         ROW_FORMAT = {format} CHARSET = latin1;
         INSERT INTO t SELECT seq, seq % 3, REPEAT('b', 250), NULL FROM seq_0_to_{rows} WHERE seq > 0"
    )
}

fn long(letter: char, length: usize) -> String {
    format!("TEXT DEFAULT '{}'", letter.to_string().repeat(length))
}

/// Judges the last `cuts` of each statement, on the table that `schema` gives for a row format. Of the
/// formats, 10.11 gets the first and 11.8 the second, unless many cuts are asked for.
fn judge(
    formats: [&str; 2],
    schema: impl Fn(&str) -> String,
    statements: &[impl AsRef<str>],
    cuts: usize,
) -> Result<()> {
    let statements: Vec<_> = statements.iter().map(AsRef::as_ref).collect();
    on_both_servers(|setup| {
        let one = [formats[usize::from(setup.is_newer())]];
        let formats = if thoroughness()?.is_some() { &ROW_FORMATS[..] } else { &one };
        formats.iter().try_for_each(|format| {
            judge_undone(&record(&setup, &schema(format), &statements)?, cuts).context(format.to_string())
        })
    })
}

#[test]
fn first_and_later_alters() -> Result<()> {
    let statements = [
        "ALTER TABLE t ADD d INT DEFAULT 4",
        "ALTER TABLE t ADD e VARCHAR(200) DEFAULT 'e', ADD f INT, ADD g INT, ADD h INT, ADD i INT, ADD j INT",
        "ALTER TABLE t DROP c, MODIFY e VARCHAR(200) DEFAULT 'other' FIRST",
        // Without the field map, names do not tell which column is new.
        "ALTER TABLE t DROP d, ADD d INT DEFAULT 5 AFTER a, RENAME COLUMN e TO ee",
    ];
    judge(["REDUNDANT", "DYNAMIC"], |format| table(format, "INT", 200), &statements, 2)
}

/// The root is marked some mini-transactions before the metadata record is there.
#[test]
fn the_first_alter_of_an_empty_table() -> Result<()> {
    on_all_servers(|setup| {
        let statement = ["ALTER TABLE t ADD d INT DEFAULT 4 AFTER a"];
        let history = record(&setup, &table("REDUNDANT", "INT", 0), &statement)?;
        let crash = &history.recording.unflushed;
        let root_type =
            |datadir: &Path| fs::read(datadir.join("test/t.ibd")).map(|file| file[3 * 16384 + 25]);
        let mut marked = 0;
        for lsn in before_commit(crash, &history.statements[0])? {
            let cut = crash.cut(lsn)?;
            let (redone, ours) = (cut.copy("redone")?, cut.copy("ours")?);
            cut.recover(&redone, &["--no-rollback"])?;
            if root_type(&redone)? == root_type(&cut.datadir())? {
                break;
            }
            marked += 1;
            cut.recover(&ours, &[])?;
            assert_eq!(root_type(&ours)?, root_type(&cut.datadir())?, "at LSN {lsn}");
        }
        assert!(marked > 0, "no cut had a marked root");
        Ok(())
    })
}

#[test]
fn long_defaults() -> Result<()> {
    let statements = [
        format!("ALTER TABLE t DROP c, ADD d {}", long('d', 20000)),
        format!("ALTER TABLE t ADD e {} FIRST, ADD f {}", long('e', 4000), long('f', 9000)),
    ];
    judge(["DYNAMIC", "COMPACT"], |format| table(format, "CHAR(9) CHARSET utf8mb4", 3), &statements, 3)
}

#[test]
fn a_default_pushed_off_the_page() -> Result<()> {
    let first = format!("ALTER TABLE t ADD d {}, ADD dd INT DEFAULT 9", long('d', 5000));
    let second = format!("ALTER TABLE t ADD e {} FIRST", long('e', 4000));
    judge(
        ["COMPACT", "REDUNDANT"],
        |format| format!("{}; {first}", table(format, "VARCHAR(9)", 3)),
        &[second],
        3,
    )
}

#[test]
fn empty_tables_in_the_system_tablespace() -> Result<()> {
    let statements =
        ["ALTER TABLE t ADD d INT DEFAULT 4", "ALTER TABLE t DROP c", "ALTER TABLE t ADD e INT FIRST"];
    let schema = |format: &str| format!("SET GLOBAL innodb_file_per_table = 0; {}", table(format, "INT", 0));
    judge(["COMPACT", "DYNAMIC"], schema, &statements, 1)
}

/// `crash`, with the log going on through the server's own recovery of it.
fn with_own_rollback(crash: &Crash) -> Result<Crash> {
    let served = crash.copy("served")?;
    let mut server = Server::start(crash.setup(), &served)?;
    server.wait_for_rollback()?;
    server.connect()?.flush_log()?;
    server.kill()?;
    let continued = crash.duplicate()?;
    fs::copy(served.join(log_file::NAME), continued.datadir().join(log_file::NAME))?;
    continued.log()?.patch(0, crash.log()?.header())?;
    Ok(continued)
}

#[test]
fn rollback_by_the_server_half_done() -> Result<()> {
    let statements = [
        format!("ALTER TABLE t DROP c, ADD d {}", long('d', 20000)),
        // The server's rollback of a later ALTER would leak the pages of a long default.
        format!("ALTER TABLE t ADD e {} FIRST", long('e', 9)),
    ];
    on_both_servers(|setup| {
        let history =
            record(&setup, &table("DYNAMIC", "INT", 200), &statements.each_ref().map(String::as_str))?;
        let crash = &history.recording.unflushed;
        for statement in &history.statements {
            let last = before_commit(crash, statement)?[0];
            let continued = with_own_rollback(&crash.cut(last)?)?;
            let expected = statement.by_server(&crash.cut(statement.boundaries[0])?)?;
            let later = continued.log()?.scan()?.boundaries.into_iter().filter(|lsn| *lsn > last);
            let mut rows = 0;
            for lsn in later.take(thoroughness()?.unwrap_or(3)) {
                rows += statement.compare(&continued.cut(lsn)?, &expected)?.rows_rolled_back();
            }
            assert!(rows > 0, "the server's rollback took no time");
        }
        Ok(())
    })
}
