//! The questions about the binary log position that a restore reports.

use std::fs;

use anyhow::{Context, Result, ensure};

use super::contents::Contents;
use super::plan::Target;
use super::record::{BaseKind, Mark};
use super::restore::Restore;
use super::statements::{ASIDE_DOMAIN, is_aside};
use super::{Tally, binlog};
use crate::binary::{BinlogPosition, Report};
use crate::files::outside;
use crate::server::Server;

/// Where a backup notes its position, in 11.1 and later, and before.
const POSITION_FILES: [&str; 2] = ["mariadb_backup_binlog_info", "xtrabackup_binlog_info"];

/// Unless the report says that its position is not exact, that must be where one of `marks` was, and the
/// binary log must lead `server` from there to the last mark.
pub(super) fn check(
    restore: &Restore<'_>,
    report: &Report,
    marks: &[usize],
    nearest: usize,
    server: &Server,
    tally: &mut Tally,
) -> Result<()> {
    let (record, series) = (restore.record, restore.record.marks[nearest].series);
    if report.binlog_caveat.is_some() {
        tally.caveats.insert(describe_binlog(restore, series), 1);
        return Ok(());
    }
    let position = report.binlog.as_ref().context("the report has neither a position nor a caveat")?;
    let marks: Vec<_> = marks.iter().map(|mark| &record.marks[*mark]).collect();
    let place = || format!("with the position {}:{} and no caveat", position.file, position.offset);
    let (remote_folder, script) = (outside(&restore.result()), restore.folder.join("replay.sql"));
    check_gtids(restore, report, position, series, &marks).with_context(place)?;
    fs::create_dir_all(&remote_folder)?;
    // Without this advice, the server crashes on a replayed ALTER TABLE of a table from a DATA DIRECTORY.
    for (_, statement) in
        report.warnings.iter().filter_map(|warning| warning.split_once("to prevent that, run "))
    {
        server.connect()?.run(&format!("SET sql_log_bin = 0; {statement}"))?;
    }
    binlog::replay(record, series, position, server, &remote_folder, &script).with_context(place)?;
    let replayed = Contents::read(&mut server.connect()?)?.logical();
    replayed
        .compare(&record.last_mark().contents.clone().logical(), is_aside)
        .with_context(|| format!("after a replay of the binary log {}", place()))?;
    let is_at_hand = restore.given_series() == Some(series) || has_own_binlog(restore);
    ensure!(
        report.gtid_position.is_some()
            || !is_at_hand
            || binlog::gtids_at(&record.binlogs(series), position)?.is_empty(),
        "the report has no GTID position, though the binary log is at hand"
    );
    tally.replayed += 1;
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
fn check_gtids(
    restore: &Restore<'_>,
    report: &Report,
    position: &BinlogPosition,
    series: usize,
    marks: &[&Mark],
) -> Result<()> {
    let folder = restore.record.binlogs(series);
    let gtids = binlog::gtids_at(&folder, position)?;
    if let Some(reported) = &report.gtid_position {
        ensure!(binlog::parse_gtids(reported) == gtids, "the GTIDs there are {gtids:?}, not {reported}");
    }
    // What other engines did since the base is lost on either side of the position.
    let is_same = |mut other: binlog::Gtids| {
        let mut ours = gtids.clone();
        ours.remove(&ASIDE_DOMAIN);
        other.remove(&ASIDE_DOMAIN);
        ours == other
    };
    let past_drop = binlog::past_recovery_drop(&folder, position)?;
    let past_drop = past_drop.map(|past| binlog::gtids_at(&folder, &past)).transpose()?;
    let is_at = |mark: &&Mark| {
        let live = binlog::parse_gtids(&mark.gtid);
        past_drop.as_ref().is_some_and(|past| past.get(&0) == live.get(&0)) || is_same(live)
    };
    if let Some(first) = marks.first() {
        ensure!(
            marks.iter().any(is_at),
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
