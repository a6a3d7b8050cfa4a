//! `recover trx`.

use std::collections::HashSet;

use recover::transactions::{Outcome, Statement, TableChanges, Transaction, list_transactions};
use recover::{TrxId, decode_name};

use crate::failure::Failure;
use crate::flags::TrxFlags;
use crate::meter::Meter;
use crate::print::{Stream, or_dash};

const UNREACHABLE: &str = " [before the earliest reachable LSN]";

fn line([id, first_lsn, commit_lsn, time, outcome, changes]: [&str; 6]) -> String {
    format!("{id:>10} {first_lsn:>14} {commit_lsn:>14}  {time:<24}  {outcome:<11}  {changes}")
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
    /// The first id of each statement that has had its line.
    printed: HashSet<TrxId>,
}

impl Printer {
    fn describe(&mut self, transaction: &Transaction) -> Option<String> {
        let mark = if transaction.reachable { "" } else { UNREACHABLE };
        let text = match &transaction.statement {
            Some(statement) => self.describe_statement(statement)?,
            None => self.describe_transaction(transaction)?,
        };
        Some(text + mark)
    }

    fn describe_statement(&mut self, statement: &Statement) -> Option<String> {
        let Statement { kind, ids, tables, first_lsn, commit_lsn, time, .. } = statement;
        let (id, others) = ids.split_first()?;
        if !self.printed.insert(*id) {
            return None;
        }
        let mut text = format!("{} {}", kind.keywords(), decode_name(&tables.join(", ")));
        if self.shows_internal && !others.is_empty() {
            let others: Vec<_> = others.iter().map(ToString::to_string).collect();
            text += &format!(" (also transactions {})", others.join(", "));
        }
        let outcome = if commit_lsn.is_some() { "committed" } else { "active" };
        Some(line([
            &id.to_string(),
            &or_dash(*first_lsn),
            &or_dash(*commit_lsn),
            &or_dash(time.as_ref()),
            outcome,
            &text,
        ]))
    }

    fn describe_transaction(&self, transaction: &Transaction) -> Option<String> {
        let Transaction { id, first_lsn, commit_lsn, time, outcome, tables, ddl, .. } = transaction;
        let outcome = match outcome {
            Outcome::Committed => "committed",
            Outcome::RolledBack => "rolled back",
            Outcome::Prepared => "prepared",
            _ => "active",
        };
        // DDL that has not committed is no statement yet.
        let ddl = ddl.iter().filter(|name| self.shows_internal || !name.contains("/FTS_"));
        let mut changes: Vec<_> = ddl.map(|name| format!("{}: DDL", decode_name(name))).collect();
        changes
            .extend(tables.iter().filter(|table| self.shows_internal || !table.internal).map(describe_rows));
        if changes.is_empty() && !tables.is_empty() {
            return None;
        }
        let changes = changes.join("; ");
        Some(line([
            &or_dash(*id),
            &or_dash(*first_lsn),
            &or_dash(*commit_lsn),
            &or_dash(time.as_ref()),
            outcome,
            &changes,
        ]))
    }
}

pub(crate) fn run(flags: &TrxFlags) -> Result<u8, Failure> {
    let common = &flags.common;
    let table = flags.table.as_deref();
    let heading = line(["ID", "FIRST LSN", "COMMIT LSN", "TIME", "OUTCOME", "CHANGES"]);
    let mut stream = Stream::new(common.basic.json.then_some("transactions"), Some(heading));
    let names_internal = table.is_some_and(|table| table.contains("FTS_") || table.starts_with("mysql"));
    let mut printer = Printer { shows_internal: flags.internal || names_internal, printed: HashSet::new() };
    let mut visit = |transaction: Transaction| {
        stream.push(&transaction, || printer.describe(&transaction).into_iter().collect())
    };
    let outcome = list_transactions(&common.options(), table, &Meter::for_listing(&common.basic), &mut visit);
    stream.finish(outcome.map_err(Failure::from))
}
