//! `recover trx`.

use std::collections::HashSet;

use recover::transactions::{Outcome, Statement, TableChanges, Transaction, has_times, list_transactions};
use recover::{ErrorKind, TrxId, decode_name};

use crate::failure::Failure;
use crate::flags::TrxFlags;
use crate::meter::Meter;
use crate::print::{Stream, or_dash};

const UNREACHABLE: &str = " [before the earliest reachable LSN]";

/// What a line has before its changes.
const INDENT: usize = 45;
/// In a narrower terminal, lines are left for it to wrap.
const NARROWEST: usize = INDENT + 20;

/// Further lines take the changes that do not fit `width`.
fn lines([id, when, outcome, changes]: [&str; 4], width: Option<usize>) -> Vec<String> {
    let mut lines = vec![format!("{id:>9}  {when:<19}  {outcome:<11} ")];
    for word in changes.split(' ') {
        let taken = lines.last().map_or(0, |line| line.chars().count());
        if taken > INDENT && width.is_some_and(|width| taken + 1 + word.chars().count() > width) {
            lines.push(" ".repeat(INDENT - 1));
        }
        if let Some(line) = lines.last_mut() {
            *line += &format!(" {word}");
        }
    }
    lines
}

/// That of the terminal, or what `COLUMNS` says.
fn find_width() -> Option<usize> {
    let of_terminal = || terminal_size::terminal_size_of(std::io::stdout()).map(|(width, _)| width.0.into());
    let width = std::env::var("COLUMNS").ok().and_then(|text| text.parse().ok()).or_else(of_terminal);
    width.filter(|width| *width >= NARROWEST)
}

/// When a transaction ended, or the statement that it is a part of.
fn time_of(transaction: &Transaction) -> Option<jiff::Timestamp> {
    transaction
        .statement
        .as_ref()
        .map_or(&transaction.time, |statement| &statement.time)
        .as_ref()?
        .parse()
        .ok()
}

fn is_wanted(flags: &TrxFlags, transaction: &Transaction) -> bool {
    let time = time_of(transaction).map(|time| time.as_millisecond());
    let is_open = transaction.commit_lsn.is_none();
    let counts = |table: &&TableChanges| match &flags.table {
        Some(typed) => table.is_named(typed),
        None => flags.internal || !table.internal,
    };
    let counted = transaction.tables.iter().filter(counts).map(|table| table.rows);
    // A bulk load has no count, and may be of any size.
    let rows = counted
        .map(|rows| if rows.bulk_load { u64::MAX } else { rows.inserted + rows.updated + rows.deleted });
    // One without a time is from before the archive, unless it has not ended.
    flags.since.is_none_or(|since| time.map_or(is_open, |time| time >= since))
        && flags.until.is_none_or(|until| time.is_some_and(|time| time <= until))
        && flags.min_rows.is_none_or(|least| rows.fold(0, u64::saturating_add) >= least)
        && (!flags.ddl || transaction.statement.is_some() || !transaction.ddl.is_empty())
}

fn describe_rows(table: &TableChanges) -> String {
    let rows = table.rows;
    let mut parts = Vec::new();
    for (count, verb) in [(rows.inserted, "inserted"), (rows.updated, "updated"), (rows.deleted, "deleted")] {
        if count > 0 {
            parts.push(format!("{count} {verb}"));
        }
    }
    if rows.bulk_load {
        parts.push("bulk load".to_owned());
    }
    format!("{}: {}", decode_name(&table.name), parts.join(", "))
}

struct Printer {
    shows_internal: bool,
    /// Otherwise the LSN of the commit takes the place of the time.
    has_times: bool,
    width: Option<usize>,
    /// The first id of each statement that has had its line.
    printed: HashSet<TrxId>,
}

impl Printer {
    fn describe(&mut self, transaction: &Transaction) -> Option<Vec<String>> {
        let (id, end, outcome, mut changes) = match &transaction.statement {
            Some(statement) => {
                let outcome = if statement.commit_lsn.is_some() { "committed" } else { "active" };
                (
                    statement.ids.first().copied(),
                    statement.commit_lsn,
                    outcome,
                    self.describe_statement(statement)?,
                )
            }
            None => {
                let outcome = match transaction.outcome {
                    Outcome::Committed => "committed",
                    Outcome::RolledBack => "rolled back",
                    Outcome::Prepared => "prepared",
                    _ => "active",
                };
                (transaction.id, transaction.commit_lsn, outcome, self.describe_transaction(transaction)?)
            }
        };
        if !transaction.reachable {
            changes += UNREACHABLE;
        }
        let local =
            time_of(transaction).map(|time| time.to_zoned(jiff::tz::TimeZone::system()).strftime("%F %T"));
        let when = if self.has_times { or_dash(local) } else { or_dash(end) };
        Some(lines([&or_dash(id), &when, outcome, &changes], self.width))
    }

    fn describe_statement(&mut self, Statement { kind, ids, tables, .. }: &Statement) -> Option<String> {
        let (id, others) = ids.split_first()?;
        if !self.printed.insert(*id) {
            return None;
        }
        let mut text = format!("{} {}", kind.keywords(), decode_name(&tables.join(", ")));
        if self.shows_internal && !others.is_empty() {
            let others: Vec<_> = others.iter().map(ToString::to_string).collect();
            text += &format!(" (also transactions {})", others.join(", "));
        }
        Some(text)
    }

    fn describe_transaction(&self, Transaction { tables, ddl, .. }: &Transaction) -> Option<String> {
        // DDL that has not committed is no statement yet.
        let ddl = ddl.iter().filter(|name| self.shows_internal || !name.contains("/FTS_"));
        let mut changes: Vec<_> = ddl.map(|name| format!("{}: DDL", decode_name(name))).collect();
        changes
            .extend(tables.iter().filter(|table| self.shows_internal || !table.internal).map(describe_rows));
        if changes.is_empty() && !tables.is_empty() { None } else { Some(changes.join("; ")) }
    }
}

pub(crate) fn run(flags: &TrxFlags) -> Result<u8, Failure> {
    let (common, table) = (&flags.common, flags.table.as_deref());
    let options = common.options();
    let has_times = has_times(&options);
    if !has_times && (flags.since.is_some() || flags.until.is_some()) {
        let error =
            "the log has no times. --since and --until need the folder of recover archive as --log-dir"
                .to_owned();
        return Err(Failure { error, kind: ErrorKind::Usage });
    }
    let heading =
        lines(["ID", if has_times { "LOCAL TIME" } else { "COMMIT LSN" }, "OUTCOME", "CHANGES"], None);
    let mut stream = Stream::new(common.basic.json.then_some("transactions"), Some(heading.concat()));
    let names_internal = table.is_some_and(|table| table.contains("FTS_") || table.starts_with("mysql"));
    let shows_internal = flags.internal || names_internal;
    let mut printer = Printer { shows_internal, has_times, width: find_width(), printed: HashSet::new() };
    let mut visit = |transaction: Transaction| {
        !is_wanted(flags, &transaction)
            || stream.push(&transaction, || printer.describe(&transaction).unwrap_or_default())
    };
    let outcome = list_transactions(&options, table, &Meter::for_listing(&common.basic), &mut visit);
    stream.finish(outcome.map_err(Failure::from))
}

#[cfg(test)]
mod tests {
    #[test]
    fn changes_that_do_not_fit_go_on_below_their_column() {
        let lines = super::lines(
            ["7", "-", "active", "shop/customers: 400 updated; shop/orders: 1500 deleted"],
            Some(80),
        );
        assert_eq!(lines[0].find("shop/"), lines[1].find("shop/"));
        assert!(lines.len() == 2 && lines.iter().all(|line| line.len() <= 80), "{lines:?}");
    }
}
