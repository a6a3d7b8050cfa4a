//! The questions about a restore that ended with exit 0.

use std::collections::BTreeSet;
use std::fs;

use anyhow::{Context, Result, anyhow, ensure};

use super::contents::{Contents, Name};
use super::plan::{Expectation, Target};
use super::record::{Mark, Record, errors_in};
use super::restore::Restore;
use super::{Tally, position};
use crate::binary::{Report, command_line};
use crate::files::{list_files, outside};
use crate::server::{Connection, Server};

pub(super) fn check(restore: &Restore<'_>, report: &Report, tally: &mut Tally) -> Result<()> {
    let (record, result) = (restore.record, restore.result());
    let expectation = restore.plan.expectation(record);
    check_links(restore)?;
    restore.recover(&result, &["verify", "--quiet", "--threads=1"].map(str::to_owned))?.exited_with(0)?;

    let setup = &record.marks[expectation.nearest].setup;
    restore.note(&command_line(&setup.command(&result)?))?;
    let server = Server::start(setup, &result)?;
    let log = server.error_log()?;
    ensure!(
        !log.contains("InnoDB: Starting crash recovery") && server.transactions_found()? == 0,
        "the server has work left to do:\n{log}"
    );
    let mut connection = server.connect()?;
    // MVCC would hide a change that rollback has missed.
    connection.run("SET SESSION TRANSACTION ISOLATION LEVEL READ UNCOMMITTED")?;
    let found = Contents::read(&mut connection)?;
    let marks = matching_marks(restore, &expectation, &found)?;
    tally.compared += u64::from(!marks.is_empty());
    let nearest = marks.first().copied().unwrap_or(expectation.nearest);
    // These do not depend on each other, so that one fault need not hide the next.
    let answers = [
        check_other_engines(restore, report, nearest, &found),
        check_tables(&mut connection, &found),
        position::check(restore, report, &marks, nearest, &server, tally),
        check_error_log(record, &server.kill()?),
    ];
    let faults: Vec<_> =
        answers.into_iter().filter_map(Result::err).map(|error| format!("{error:#}")).collect();
    ensure!(faults.is_empty(), "{}", faults.join("\nand "));
    Ok(())
}

fn check_error_log(record: &Record, log: &str) -> Result<()> {
    let errors: Vec<_> = errors_in(log).filter(|error| !record.logged_errors.contains(*error)).collect();
    ensure!(errors.is_empty(), "the server logs errors that the live one did not:\n{}", errors.join("\n"));
    Ok(())
}

/// A server would follow a link to wherever it leads, so this comes before one starts.
fn check_links(restore: &Restore<'_>) -> Result<()> {
    let result = restore.result();
    for name in list_files(&result)?.iter().filter(|name| name.extension().is_some_and(|it| it == "isl")) {
        let target = fs::read_to_string(result.join(name))?;
        let is_own = [&result, &outside(&result)].iter().any(|own| result.join(&target).starts_with(own));
        ensure!(is_own, "{} leads out of the result, to {target}", name.display());
    }
    Ok(())
}

/// Those of the expected marks that the result equals, apart from other engines. Fails if it equals none.
fn matching_marks(restore: &Restore<'_>, expectation: &Expectation, found: &Contents) -> Result<Vec<usize>> {
    let (mut matching, mut differences) = (Vec::new(), Vec::new());
    for number in expectation.marks.clone() {
        let expected = &restore.record.marks[number].contents;
        let is_left_out = |name: &Name| {
            expected.tables.get(name).or(found.tables.get(name)).is_some_and(|table| table.has_other_engine())
        };
        match found.compare(expected, is_left_out) {
            Ok(()) => matching.push(number),
            Err(error) => differences.push(format!("it differs from mark {number}: {error:#}")),
        }
    }
    ensure!(differences.is_empty() || !matching.is_empty(), "{}", differences.join("\nand "));
    Ok(matching)
}

/// Tables of other engines must be as in the base, and a run that goes past the base must name them.
fn check_other_engines(
    restore: &Restore<'_>,
    report: &Report,
    target: usize,
    found: &Contents,
) -> Result<()> {
    let first = restore.plan.base.next_mark;
    let marks = &restore.record.marks[first..=target.max(first)];
    let (base, last) = (&marks[0], &marks[marks.len() - 1]);
    let mut names = BTreeSet::new();
    for contents in [&base.contents, &last.contents, found] {
        names.extend(
            contents.tables.iter().filter(|(_, table)| table.has_other_engine()).map(|(name, _)| name),
        );
    }
    for name in names {
        let is_in_innodb =
            |mark: &Mark| mark.contents.tables.get(name).is_some_and(|it| !it.has_other_engine());
        if is_in_innodb(last) {
            continue;
        }
        let in_base = base.contents.tables.get(name).filter(|table| table.has_other_engine());
        match (found.tables.get(name), in_base) {
            (Some(table), Some(expected)) => table.compare(expected),
            (Some(_), None) => Err(anyhow!("the base does not have it")),
            // It has left InnoDB since, and what the base has of it is from another life.
            (None, Some(_)) if marks.iter().any(is_in_innodb) => Ok(()),
            (None, Some(_)) => Err(anyhow!("it is missing")),
            (None, None) => Ok(()),
        }
        .with_context(|| format!("{name} should be as in the base"))?;
        let is_past_base = !matches!(restore.plan.target, Target::OwnEnd) && report.reached_lsn > base.lsn;
        ensure!(
            !is_past_base || report.warnings.iter().any(|warning| warning.contains(&name.table)),
            "no warning names {name}, which is of another engine: {:?}",
            report.warnings
        );
    }
    Ok(())
}

fn check_tables(connection: &mut Connection, found: &Contents) -> Result<()> {
    for (name, _) in found.tables.iter().filter(|(_, table)| !table.is_discarded) {
        let rows = connection.text_rows(&format!("CHECK TABLE {name}"))?;
        let is_sound = |row: &Vec<String>| row[3] == "OK" || row[2] == "note";
        ensure!(rows.iter().all(is_sound), "CHECK TABLE complains: {rows:?}");
    }
    Ok(())
}
