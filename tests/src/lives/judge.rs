//! The questions about a restore that ended with exit 0.

use std::collections::BTreeSet;
use std::fs;

use anyhow::{Context, Result, anyhow, ensure};

use super::contents::{Contents, Name};
use super::plan::{Expectation, Target};
use super::record::{BaseKind, Mark, errors_in};
use super::restore::Restore;
use super::statements::{ASIDE_DOMAIN, is_aside};
use super::{Tally, binlog};
use crate::binary::{BinlogPosition, Report, command_line};
use crate::files::{list_files, outside};
use crate::server::{Connection, Server};

/// Where a backup notes its position, in 11.1 and later, and before.
const POSITION_FILES: [&str; 2] = ["mariadb_backup_binlog_info", "xtrabackup_binlog_info"];

pub(super) fn check(restore: &Restore<'_>, report: &Report, tally: &mut Tally) -> Result<()> {
    let (record, result) = (restore.record, restore.result());
    let expectation = restore.plan.expectation(record);
    check_links(restore)?;
    restore.recover(&result, &["verify".to_owned(), "--threads=1".to_owned()])?.exited_with(0)?;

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
    check_other_engines(restore, report, nearest, &found)?;
    check_tables(&mut connection, &found)?;

    let series = record.marks[nearest].series;
    if report.binlog_caveat.is_some() {
        tally.caveats.insert(describe_binlog(restore, series), 1);
    } else {
        let position = report.binlog.as_ref().context("the report has neither a position nor a caveat")?;
        let marks: Vec<_> = marks.iter().map(|mark| &record.marks[*mark]).collect();
        let place = || format!("with the position {}:{} and no caveat", position.file, position.offset);
        check_position(restore, report, position, series, &marks).with_context(place)?;
        fs::create_dir_all(outside(&result))?;
        binlog::replay(
            record,
            series,
            position,
            &server,
            &outside(&result),
            &restore.folder.join("replay.sql"),
        )
        .with_context(place)?;
        let replayed = Contents::read(&mut connection)?.logical();
        replayed
            .compare(&record.last_mark().contents.clone().logical(), is_aside)
            .with_context(|| format!("after a replay of the binary log {}", place()))?;
        tally.replayed += 1;
    }
    let log = server.kill()?;
    let errors: Vec<_> = errors_in(&log).filter(|error| !record.logged_errors.contains(*error)).collect();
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

fn has_own_binlog(restore: &Restore<'_>) -> bool {
    restore.plan.base.kind != BaseKind::Backup && matches!(restore.plan.target, Target::OwnEnd)
}

fn describe_binlog(restore: &Restore<'_>, series: usize) -> &'static str {
    let base_series = restore.record.marks[restore.plan.base.next_mark].series;
    match restore.given_series() {
        None if has_own_binlog(restore) => "with the binary log of a kill",
        None => "without --binlog-dir",
        Some(given) if given == series && series == base_series => "with --binlog-dir",
        Some(_) => "with --binlog-dir, across RESET MASTER",
    }
}

/// A replay cannot show that a statement ran twice if that changes nothing. GTIDs do.
fn check_position(
    restore: &Restore<'_>,
    report: &Report,
    position: &BinlogPosition,
    series: usize,
    marks: &[&Mark],
) -> Result<()> {
    let folder = restore.record.binlogs(series);
    let gtids = binlog::gtids_at(&folder, position)?;
    match &report.gtid_position {
        Some(reported) => {
            ensure!(binlog::parse_gtids(reported) == gtids, "the GTIDs there are {gtids:?}, not {reported}");
        }
        None => ensure!(
            gtids.is_empty() || !(restore.given_series() == Some(series) || has_own_binlog(restore)),
            "the report has no GTID position, though the binary log is at hand"
        ),
    }
    // What other engines did since the base is lost on either side of the position.
    let is_same = |mut other: binlog::Gtids| {
        let mut ours = gtids.clone();
        ours.remove(&ASIDE_DOMAIN);
        other.remove(&ASIDE_DOMAIN);
        ours == other
    };
    if let Some(first) = marks.first() {
        ensure!(
            marks.iter().any(|mark| is_same(binlog::parse_gtids(&mark.gtid))),
            "the GTIDs there are {gtids:?}, but the live server was at {} and {}",
            first.position,
            first.gtid
        );
    }
    for path in POSITION_FILES.iter().map(|name| restore.result().join(name)).filter(|path| path.exists()) {
        let text = fs::read_to_string(&path)?;
        let mut words = text.split_whitespace();
        let (file, offset) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
        let noted = offset.parse().ok().map(|offset| BinlogPosition { file: file.to_owned(), offset });
        let noted = noted.and_then(|noted| binlog::gtids_at(&folder, &noted).ok());
        ensure!(
            noted.is_some_and(is_same) && words.next().is_none_or(|gtid| is_same(binlog::parse_gtids(gtid))),
            "{} has another position: {text}",
            path.display()
        );
    }
    Ok(())
}
