//! Results on standard output, and errors on standard error.

use std::io::{BufWriter, ErrorKind, Stdout, Write};

use indicatif::HumanCount;
use recover::{PreparedOutcome, Problem, Report, decode_name};

use crate::failure::Failure;
use crate::flags::Basic;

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

pub(crate) fn results(text: &str) -> Result<(), Failure> {
    let mut output = std::io::stdout().lock();
    written(output.write_all(text.as_bytes()).and_then(|()| output.flush()))
}

/// A reader that has gone away is no failure.
fn written(outcome: std::io::Result<()>) -> Result<(), Failure> {
    match outcome {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(Failure::of_system(format!("cannot write to standard output: {error}")))
        }
        _ => Ok(()),
    }
}

pub(crate) fn lines(lines: &[String]) -> Result<(), Failure> {
    results(&lines.iter().map(|line| escape(line) + "\n").collect::<String>())
}

pub(crate) fn json(value: &impl serde::Serialize) -> Result<(), Failure> {
    results(
        &(serde_json::to_string_pretty(value).map_err(|error| Failure::of_system(error.to_string()))? + "\n"),
    )
}

pub(crate) fn error(message: &str) {
    let _ = writeln!(std::io::stderr(), "recover: {}", escape(message));
}

pub(crate) fn warning(text: &str) {
    let _ = writeln!(std::io::stderr(), "recover: warning: {}", escape(text));
}

/// A list of any length on standard output: lines, or one JSON object with one array.
pub(crate) struct Stream {
    output: BufWriter<Stdout>,
    /// The array's name.
    json: Option<&'static str>,
    heading: Option<String>,
    count: u64,
    outcome: std::io::Result<()>,
}

impl Stream {
    pub(crate) fn new(json: Option<&'static str>, heading: Option<String>) -> Self {
        Self { output: BufWriter::new(std::io::stdout()), json, heading, count: 0, outcome: Ok(()) }
    }

    fn start(&mut self) -> std::io::Result<()> {
        match (self.json, &self.heading) {
            (Some(name), _) => write!(self.output, "{{\"{name}\": ["),
            (None, Some(heading)) => writeln!(self.output, "{heading}"),
            (None, None) => Ok(()),
        }
    }

    /// Returns false once there is no point in going on.
    pub(crate) fn push(&mut self, item: &impl serde::Serialize, lines: impl FnOnce() -> Vec<String>) -> bool {
        let started = if self.count == 0 { self.start() } else { Ok(()) };
        self.outcome = started.and_then(|()| match self.json {
            Some(_) => write!(
                self.output,
                "{}\n{}",
                if self.count == 0 { "" } else { "," },
                serde_json::to_string(item)?
            ),
            None => lines().iter().try_for_each(|line| writeln!(self.output, "{}", escape(line))),
        });
        self.count += 1;
        self.outcome.is_ok()
    }

    /// `listing` is a failure, or what kept the list from going on, if anything did.
    pub(crate) fn finish(mut self, listing: Result<Option<String>, Failure>) -> Result<u8, Failure> {
        if let Some(obstacle) = listing? {
            warning(&obstacle);
        }
        let started =
            if self.count == 0 { self.start() } else { std::mem::replace(&mut self.outcome, Ok(())) };
        let ending = if self.json.is_some() { "\n]}\n" } else { "" };
        written(
            started
                .and_then(|()| self.output.write_all(ending.as_bytes()))
                .and_then(|()| self.output.flush()),
        )
        .map(|()| 0)
    }
}

pub(crate) fn report(report: &Report, flags: &Basic) -> Result<(), Failure> {
    for text in &report.warnings {
        warning(text);
    }
    if flags.json { json(report) } else { lines(&describe(report)) }
}

pub(crate) fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".to_owned(), |value| value.to_string())
}

pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", HumanCount(count), if count == 1 { "" } else { "s" })
}

fn describe(report: &Report) -> Vec<String> {
    let mut lines = Vec::new();
    let mut row = |title: &str, text: String| lines.push(format!("{title:<17}{text}"));
    let redo = report.redo;
    let seconds = report.seconds;
    row("Checkpoint LSN", report.checkpoint_lsn.to_string());
    row("LSN reached", report.reached_lsn.to_string());
    if let Some(time) = report.reached_time.as_ref().and_then(|time| time.parse::<jiff::Timestamp>().ok()) {
        let local = time.to_zoned(jiff::tz::TimeZone::system());
        row("Time reached", format!("{} ({time:.3})", local.strftime("%Y-%m-%d %H:%M:%S%.3f %:z")));
    }
    row("Redo", format!("{} applied to {}", counted(redo.records, "record"), counted(redo.pages, "page")));
    if redo.repaired_pages > 0 {
        row("Repaired", format!("{} from the doublewrite buffer", counted(redo.repaired_pages, "torn page")));
    }
    row("Rolled back", counted(report.rolled_back.len() as u64, "transaction"));
    for transaction in report.rolled_back.iter().take(MOST_LISTED) {
        let tables: Vec<_> = transaction
            .tables
            .iter()
            .map(|table| format!("{} ({})", decode_name(&table.name), HumanCount(table.rows)))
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
    for name in report.skipped_tables.iter().map(|name| decode_name(name)) {
        let text = "is not recovered. Its file, if it had one, is kept as it was and now ends in .skipped; drop the table";
        row("Given up", format!("{name} {text}"));
    }
    for left in &report.left_for_server {
        row("Left for server", format!("transaction {}: {}", left.id, decode_name(&left.reason)));
    }
    row(
        "Binlog position",
        report
            .binlog
            .as_ref()
            .map_or("none".to_owned(), |binlog| format!("{}:{}", binlog.file, binlog.offset)),
    );
    if let Some(caveat) = &report.binlog_caveat {
        row("", format!("may not be exact: {caveat}"));
    }
    if let Some(position) = &report.gtid_position {
        row("GTID position", position.clone());
    }
    if let Some(position) = &report.cluster_position {
        row("Galera position", position.clone());
    }
    for Problem { table, file, problem, remedy, .. } in &report.problems {
        let subject = table.as_ref().or(file.as_ref()).map_or(String::new(), |name| format!("{name}: "));
        row("Problem", format!("{subject}{problem}. {remedy}"));
    }
    if !report.already_done {
        let phases = format!(
            "survey {:.2}, redo {:.2}, rollback {:.2}, write {:.2}",
            seconds.survey, seconds.redo, seconds.rollback, seconds.write
        );
        row("Time", format!("{:.2} s ({phases})", seconds.total));
    }
    let closing = if report.dry_run && !report.already_done {
        "This was a dry run. Nothing was changed."
    } else if report.already_done && report.problems.is_empty() {
        "The directory was already recovered as asked. Nothing was changed."
    } else if report.already_done {
        "Nothing was changed. An earlier run has found the problems above."
    } else if report.problems.iter().any(|problem| problem.prevents_start) {
        "Recovery is done, but no server will start on the directory until the problems above are mended."
    } else if !report.problems.is_empty() {
        "Recovery is done as far as the files allow; see the problems above."
    } else if !report.left_for_server.is_empty() || !report.not_rolled_back.is_empty() {
        "A server can start on the directory, and will roll back the transactions that are left."
    } else {
        "A server can start on the directory."
    };
    lines.push(closing.to_owned());
    lines
}
