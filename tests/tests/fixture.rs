//! Recovers the stored crash. These tests need no server.

use anyhow::Result;
use recover_tests::binary::Run;
use recover_tests::files::scratch;
use recover_tests::fixture::{self, ROWS_TO_ROLL_BACK};
use recover_tests::judge::pages;

#[test]
fn redo_gives_the_pages_that_the_server_gave() -> Result<()> {
    let folder = scratch()?;
    let fixture = fixture::unpack(folder.path())?;
    let compare = || pages::compare(&fixture.crashed, &fixture.redone, |_| Ok(false));
    assert!(compare().is_err(), "the fixture needs no redo");
    Run::new(&fixture.crashed, &["--no-rollback"])?.exited_with(0)?;
    compare()
}

#[test]
fn both_open_transactions_are_rolled_back() -> Result<()> {
    let folder = scratch()?;
    let fixture = fixture::unpack(folder.path())?;
    let report = Run::new(&fixture.crashed, &["--json"])?.exited_with(0)?.report()?;
    assert_eq!(report.rolled_back.len(), 2);
    for (table, rows) in ROWS_TO_ROLL_BACK {
        assert_eq!(report.rows_rolled_back_in(table), rows, "{table}");
    }
    Run::new(&fixture.crashed, &["verify"])?.exited_with(0)?;
    Ok(())
}

#[test]
fn the_plain_report_names_the_tables_on_standard_output() -> Result<()> {
    let folder = scratch()?;
    let run = Run::new(&fixture::unpack(folder.path())?.crashed, &[] as &[&str])?.exited_with(0)?;
    assert!(run.stdout.contains("customers") && run.stdout.contains("orders"), "{run:?}");
    assert!(!run.stderr.contains(['\r', '\x1b']), "progress bars are only for terminals: {run:?}");
    Ok(())
}
