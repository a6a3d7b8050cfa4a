//! One transaction's rows. Just before its commit it is still open, so the tables have its new values, and the undo
//! log its old ones.

use std::collections::BTreeSet;
use std::io::Write;

use recover_config::{Request, Settings, Target};
use recover_format::{Lsn, TrxId};
use recover_history::Base;
use recover_rows::{ShowAs, State};
use recover_schema::names::{names_table, sql_name, whole_table};
use recover_schema::sql::printable;

use crate::cause::{Cause, Result};
use crate::run::read_state;
use crate::transactions::{self, Outcome, Statement, Transaction};
use crate::{Error, ErrorKind, Options, Progress, Silent, view};

pub(super) fn refuse<T>(text: String) -> Result<T> {
    Err(Cause::Rows(recover_rows::Error::Request(text)))
}

/// The transactions with these ids, and the DDL statements after the first of them. Both are in the order of the log.
pub(super) fn find(settings: &Settings, ids: &[TrxId]) -> Result<(Vec<Transaction>, Vec<Statement>)> {
    let (mut missing, mut found, mut later) =
        (BTreeSet::from_iter(ids.iter().copied()), Vec::new(), Vec::new());
    let obstacle = transactions::list(settings, None, &Silent, &mut |transaction| {
        if transaction.id.is_some_and(|id| missing.remove(&id)) {
            found.push(transaction);
        } else if !found.is_empty() {
            later.extend(transaction.statement);
        }
        true
    })?;
    match (missing.first(), obstacle) {
        (Some(id), Some(obstacle)) => {
            refuse(format!("transaction {id} is not in the log that can be read: {obstacle}"))
        }
        (Some(id), None) => {
            refuse(format!("the log has no transaction {id}. recover trx lists those that it has"))
        }
        (None, _) => Ok((found, later)),
    }
}

/// The user's tables that it has changed and that are `typed`, if any are.
pub(super) fn tables_of(transaction: &Transaction, typed: &[String]) -> Vec<String> {
    let names =
        transaction.tables.iter().filter(|table| !table.internal).map(|table| whole_table(&table.name));
    let is_typed = |name: &&str| typed.is_empty() || typed.iter().any(|typed| names_table(typed, name));
    names.filter(is_typed).map(str::to_owned).collect::<BTreeSet<_>>().into_iter().collect()
}

pub(super) fn list_tables(names: &[String]) -> String {
    names.iter().map(|name| sql_name(name)).collect::<Vec<_>>().join(", ")
}

pub(super) fn check_typed(found: &[Transaction], typed: &[String]) -> Result<()> {
    let changed: Vec<_> = found.iter().flat_map(|transaction| tables_of(transaction, &[])).collect();
    match typed.iter().find(|typed| !changed.iter().any(|name| names_table(typed, name))) {
        Some(typed) => refuse(format!(
            "--table {typed} is none of the tables that were changed: {}",
            list_tables(&changed)
        )),
        None => Ok(()),
    }
}

/// Hands `read` the state in which `transaction` has made all its changes and is still open.
pub(super) fn while_open(
    settings: &Settings,
    transaction: &Transaction,
    tables: &[String],
    progress: &dyn Progress,
    mut read: impl FnMut(&Base, &State<'_>, TrxId) -> Result<(), recover_rows::Error>,
) -> Result<()> {
    let id = transaction.id.unwrap_or_default();
    let target = transaction.commit_lsn.map_or(Target::End, |end| Target::Lsn(Lsn(end.0 - 1)));
    let request =
        Request { target, rollback: false, reading: Some(tables.to_vec()), ..settings.request.clone() };
    let outcome = read_state(&settings.asking(request), progress, |base, state| {
        read(base, state, id).map_err(Cause::of_rows)
    });
    let ((), warnings) = outcome.map_err(|cause| {
        if transaction.reachable || ErrorKind::of(&cause) != ErrorKind::Unreachable {
            return cause;
        }
        let advice = format!(
            "The rows of transaction {id} can be read only just before its commit. Give a backup from before that as \
             --datadir, and the later log as --log-dir"
        );
        Cause::Explained(cause.into(), advice)
    })?;
    warnings.iter().for_each(|warning| progress.warn(warning));
    Ok(())
}

pub(super) fn describe(transaction: &Transaction) -> String {
    let id = transaction.id.unwrap_or_default();
    let time = transaction.time.as_ref().map(|time| format!(", {time}")).unwrap_or_default();
    match (transaction.outcome, transaction.commit_lsn) {
        (Outcome::Committed, Some(lsn)) => format!("Transaction {id}, committed at LSN {lsn}{time}"),
        (Outcome::RolledBack, _) => format!("Transaction {id}, rolled back: none of its changes stands"),
        (Outcome::Prepared, _) => format!("Transaction {id}, prepared and not committed"),
        _ => format!("Transaction {id}, not committed"),
    }
}

pub(super) fn describe_statement(statement: &Statement) -> String {
    format!("{} {}", statement.kind.keywords(), list_tables(&statement.tables))
}

/// Writes each row that a transaction has inserted, updated or deleted in `tables`, or in any, with its values before
/// and after.
pub fn show(
    options: &Options,
    id: TrxId,
    tables: &[String],
    style: ShowAs,
    out: &mut (dyn Write + Send),
    progress: &dyn Progress,
) -> Result<(), Error> {
    let failed = |error| Cause::Rows(recover_rows::Error::Output(error));
    view::look(options, |settings| {
        let (found, _) = find(settings, &[id])?;
        check_typed(&found, tables)?;
        for transaction in &found {
            let lead = match (style, &transaction.statement) {
                (ShowAs::Json, _) => {
                    let text = serde_json::to_string(transaction).map_err(|error| failed(error.into()))?;
                    format!("{{\"transaction\": {}, \"changes\": [", escape_controls(&text))
                }
                (_, Some(statement)) => {
                    format!("{}\n{}\n", describe(transaction), printable(&describe_statement(statement)))
                }
                _ => format!("{}\n", describe(transaction)),
            };
            let names = tables_of(transaction, tables);
            if names.is_empty()
                || transaction.statement.is_some()
                || transaction.outcome == Outcome::RolledBack
            {
                out.write_all(lead.as_bytes()).map_err(failed)?;
            } else {
                while_open(settings, transaction, &names, progress, |_, state, id| {
                    recover_rows::show(state, id, &names, (style, &lead), out)
                })?;
            }
        }
        out.write_all(if style == ShowAs::Json { b"\n]}\n" } else { b"" })
            .and_then(|()| out.flush())
            .map_err(failed)
    })
}

/// JSON need not escape those from DEL on, but a terminal obeys them.
fn escape_controls(json: &str) -> String {
    let escape = |it: char| if it.is_control() { format!("\\u{:04x}", it as u32) } else { it.to_string() };
    json.chars().map(escape).collect()
}
