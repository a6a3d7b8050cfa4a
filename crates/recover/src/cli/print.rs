//! Results on standard output, and errors on standard error.

use std::io::{ErrorKind, Write};

use indicatif::HumanCount;
use recover::{PreparedOutcome, Report};

use crate::flags::Common;

/// The report lists no more transactions of one kind than this. JSON has them all.
const MOST_LISTED: usize = 1000;

/// Names come from damaged files, and must not be able to steer a terminal.
pub(crate) fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() {
            escaped.extend(character.escape_default())
        } else {
            escaped.push(character)
        }
    }
    escaped
}

/// A reader that has gone away is no failure.
pub(crate) fn results(text: &str) -> Result<(), String> {
    let mut output = std::io::stdout().lock();
    match output.write_all(text.as_bytes()).and_then(|()| output.flush()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(format!("cannot write to standard output: {error}"))
        }
        _ => Ok(()),
    }
}

pub(crate) fn lines(lines: &[String]) -> Result<(), String> {
    results(&lines.iter().map(|line| escape(line) + "\n").collect::<String>())
}

pub(crate) fn json(value: &impl serde::Serialize) -> Result<(), String> {
    results(&(serde_json::to_string_pretty(value).map_err(|error| error.to_string())? + "\n"))
}

pub(crate) fn error(message: &str, as_json: bool) {
    let _ = writeln!(std::io::stderr(), "recover: {}", escape(message));
    if as_json {
        let _ = json(&serde_json::json!({ "error": message }));
    }
}

pub(crate) fn report(report: &Report, flags: &Common) -> Result<(), String> {
    for warning in &report.warnings {
        let _ = writeln!(std::io::stderr(), "recover: warning: {}", escape(warning));
    }
    if flags.json { json(report) } else { lines(&describe(report)) }
}

pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", HumanCount(count), if count == 1 { "" } else { "s" })
}

fn describe(report: &Report) -> Vec<String> {
    let mut lines = Vec::new();
    let mut row = |title: &str, text: String| lines.push(format!("{title:<17}{text}"));
    let (redo, seconds) = (report.redo, report.seconds);
    row("Checkpoint LSN", report.checkpoint_lsn.to_string());
    row("LSN reached", report.reached_lsn.to_string());
    row("Redo", format!("{} applied to {}", counted(redo.records, "record"), counted(redo.pages, "page")));
    if redo.repaired_pages > 0 {
        row("Repaired", format!("{} from the doublewrite buffer", counted(redo.repaired_pages, "torn page")));
    }
    row("Rolled back", counted(report.rolled_back.len() as u64, "transaction"));
    for transaction in report.rolled_back.iter().take(MOST_LISTED) {
        let tables: Vec<_> = transaction
            .tables
            .iter()
            .map(|table| format!("{} ({})", table.name, HumanCount(table.rows)))
            .collect();
        let tables = if tables.is_empty() { String::new() } else { format!(" in {}", tables.join(", ")) };
        row("", format!("transaction {}: {}{tables}", transaction.id, counted(transaction.rows, "row")));
    }
    if report.rolled_back.len() > MOST_LISTED {
        row("", "… --json lists the rest".to_owned());
    }
    if !report.not_rolled_back.is_empty() {
        row(
            "Still open",
            format!("{} (--no-rollback)", counted(report.not_rolled_back.len() as u64, "transaction")),
        );
    }
    for prepared in &report.prepared {
        let outcome = match prepared.outcome {
            PreparedOutcome::Committed => "committed",
            PreparedOutcome::RolledBack => "rolled back",
            _ => "stays prepared",
        };
        row("Prepared", format!("transaction {}, XID {}: {outcome}", prepared.id, prepared.xid));
    }
    for left in &report.left_for_server {
        row("Left for server", format!("transaction {}: {}", left.id, left.reason));
    }
    row(
        "Binlog position",
        report
            .binlog
            .as_ref()
            .map_or("none".to_owned(), |binlog| format!("{}:{}", binlog.file, binlog.offset)),
    );
    if !report.already_done {
        let phases = format!(
            "survey {:.2}, redo {:.2}, rollback {:.2}, write {:.2}",
            seconds.survey, seconds.redo, seconds.rollback, seconds.write
        );
        row("Time", format!("{:.2} s ({phases})", seconds.total));
    }
    let closing = match () {
        () if report.already_done => "The directory was already recovered as asked. Nothing was changed.",
        () if report.dry_run => "This was a dry run. Nothing was changed.",
        () if !report.left_for_server.is_empty() || !report.not_rolled_back.is_empty() => {
            "A server can start on the directory, and will roll back the transactions that are left."
        }
        () => "A server can start on the directory.",
    };
    lines.push(closing.to_owned());
    lines
}
