//! One transaction's rows. Just before its commit it is still open, so the tables have its new values, and the undo
//! log its old ones.

use std::collections::BTreeSet;
use std::io::Write;
use std::path::Path;

use recover_config::{Request, Settings, Target};
use recover_dictionary::{Dictionary, ForeignKey};
use recover_format::{Lsn, TrxId};
use recover_history::{Base, Until};
use recover_rows::{Revert, ShowAs, State};
use recover_schema::names::{names_table, sql_name, whole_table};
use recover_schema::sql::printable;

use crate::cause::{Cause, Result};
use crate::run::read_state;
use crate::transactions::{self, Outcome, Statement, StatementKind, Transaction};
use crate::{Error, ErrorKind, Options, Progress, Silent, view};

fn refuse<T>(text: String) -> Result<T> {
    Err(Cause::Rows(recover_rows::Error::Request(text)))
}

/// The transactions with these ids, and the DDL statements after the first of them. Both are in the order of the log.
fn find(settings: &Settings, ids: &[TrxId]) -> Result<(Vec<Transaction>, Vec<Statement>)> {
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
fn tables_of(transaction: &Transaction, typed: &[String]) -> Vec<String> {
    let names =
        transaction.tables.iter().filter(|table| !table.internal).map(|table| whole_table(&table.name));
    let is_typed = |name: &&str| typed.is_empty() || typed.iter().any(|typed| names_table(typed, name));
    names.filter(is_typed).map(str::to_owned).collect::<BTreeSet<_>>().into_iter().collect()
}

fn list_tables(names: &[String]) -> String {
    names.iter().map(|name| sql_name(name)).collect::<Vec<_>>().join(", ")
}

fn check_typed(found: &[Transaction], typed: &[String]) -> Result<()> {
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
fn while_open(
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

fn describe(transaction: &Transaction) -> String {
    let id = transaction.id.unwrap_or_default();
    let time = transaction.time.as_ref().map(|time| format!(", {time}")).unwrap_or_default();
    match (transaction.outcome, transaction.commit_lsn) {
        (Outcome::Committed, Some(lsn)) => format!("Transaction {id}, committed at LSN {lsn}{time}"),
        (Outcome::RolledBack, _) => format!("Transaction {id}, rolled back: none of its changes stands"),
        (Outcome::Prepared, _) => format!("Transaction {id}, prepared and not committed"),
        _ => format!("Transaction {id}, not committed"),
    }
}

fn describe_statement(statement: &Statement) -> String {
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

/// Writes one SQL transaction that takes committed transactions back in `tables`, or in all, and keeps later work.
pub fn revert(
    options: &Options,
    ids: &[TrxId],
    tables: &[String],
    out: &mut (dyn Write + Send),
    progress: &dyn Progress,
) -> Result<(), Error> {
    view::look(options, |settings| {
        let (mut found, later) = find(settings, ids)?;
        found.iter().try_for_each(check_revertible)?;
        check_typed(&found, tables)?;
        found.retain(|transaction| !tables_of(transaction, tables).is_empty());
        let all: BTreeSet<_> = found.iter().flat_map(|transaction| tables_of(transaction, tables)).collect();
        let mut header = vec!["Written by recover revert. It takes back:".to_owned()];
        for transaction in &found {
            header.push(format!(
                "  {}, in {}",
                describe(transaction),
                list_tables(&tables_of(transaction, tables))
            ));
        }
        let is_about_them =
            |statement: &&Statement| statement.tables.iter().any(|name| all.contains(whole_table(name)));
        for statement in later.iter().filter(is_about_them) {
            check_name_is_kept(statement, settings)?;
        }
        for statement in later.iter().filter(is_about_them).map(describe_statement).collect::<BTreeSet<_>>() {
            let warning =
                format!("{statement} ran later. The script goes by the names and columns of before that");
            progress.warn(&warning);
            header.push(warning);
        }

        let (mut script, mut foreign_keys) = (None, latest_foreign_keys(settings)?);
        for transaction in found.iter().rev() {
            let names = tables_of(transaction, tables);
            while_open(settings, transaction, &names, progress, |base, state, id| {
                let script = match &mut script {
                    Some(script) => script,
                    None => {
                        let triggers = latest_triggers(base, state, &all)?;
                        script.insert(Revert::new(
                            header.clone(),
                            &triggers,
                            std::mem::take(&mut foreign_keys),
                        ))
                    }
                };
                script.add(state, id, &names, out)
            })?;
        }
        match script {
            Some(script) => script.finish(out).map_err(Cause::of_rows),
            None => {
                refuse("no row of a user's table was changed, so there is nothing to take back".to_owned())
            }
        }
    })
}

fn check_revertible(transaction: &Transaction) -> Result<()> {
    let id = transaction.id.unwrap_or_default();
    if let Some(statement) = &transaction.statement {
        return Err(Cause::Rows(recover_rows::Error::Unsupported(format!(
            "transaction {id} is DDL ({}), which has no rows to take back. {}",
            describe_statement(statement),
            advise_on(statement, id)
        ))));
    }
    if transaction.outcome != Outcome::Committed {
        return refuse(format!("transaction {id} has not committed, so there is nothing to take back"));
    }
    Ok(())
}

/// The script finds tables by name, and cannot tell one from another with the same columns.
fn check_name_is_kept(later: &Statement, settings: &Settings) -> Result<()> {
    let names: BTreeSet<_> = later.tables.iter().map(|name| whole_table(name)).collect();
    let is_kept = match later.kind {
        StatementKind::AlterTable => names.len() == 1,
        StatementKind::TruncateTable => true,
        _ => false,
    };
    if is_kept || settings.request.accept_stale_definitions {
        return Ok(());
    }
    Err(Cause::Rows(recover_rows::Error::Unsupported(format!(
        "{} ran later, so the name may now be another table's. If the table that has it now should get the rows, give \
         --accept-stale-definitions. Or leave that table out, by naming the others with --table",
        describe_statement(later)
    ))))
}

/// Those at the end of the log, which are the ones that must hold.
fn latest_foreign_keys(settings: &Settings) -> Result<Vec<ForeignKey>> {
    let base = view::read_base(settings, Until::Obstacle, &Silent)?;
    let spaces = base.look_at_spaces()?.without_tables();
    Ok(Dictionary::open(&view::redo(&base, &spaces, &Silent)?)?.foreign_keys()?)
}

fn advise_on(statement: &Statement, id: TrxId) -> String {
    let mut names: Vec<_> = statement.tables.iter().map(|name| sql_name(name)).collect();
    match statement.kind {
        StatementKind::CreateTable => return "Drop the table on the server".to_owned(),
        StatementKind::RenameTable => return "Rename it back on the server".to_owned(),
        StatementKind::DropDatabase => {
            names = statement
                .tables
                .iter()
                .take(1)
                .filter_map(|name| Some(sql_name(name.split_once('/')?.0) + ".*"))
                .collect();
        }
        // The others are names that it has given.
        StatementKind::AlterTable => names.truncate(1),
        _ => {}
    }
    let tables: String = names.iter().map(|name| format!(" --table {}", for_shell(name))).collect();
    format!(
        "With the same source, get what was there before it from recover dump --before-trx {id}{tables}, or for a large \
         table from recover export --before-trx {id}{tables} --to DIR"
    )
}

fn for_shell(word: &str) -> String {
    let is_plain = word.chars().all(|character| character.is_alphanumeric() || "._-".contains(character));
    if is_plain { word.to_owned() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

/// The `.TRG` files as they were last seen, since those are the triggers that will fire.
fn latest_triggers(
    base: &Base,
    state: &State<'_>,
    tables: &BTreeSet<String>,
) -> Result<Vec<Vec<u8>>, recover_rows::Error> {
    let unreadable = |error: &dyn std::fmt::Display| recover_rows::Error::Unsupported(error.to_string());
    let versions = base.timeline().map_err(|error| unreadable(&error))?.versions.as_ref();
    let mut files = Vec::new();
    for name in tables {
        let path = Path::new(name).with_added_extension("TRG");
        files.extend(match versions.and_then(|versions| Some((versions, versions.of(&path).last()?))) {
            Some((versions, last)) => versions.content(last).map_err(|error| unreadable(&error))?,
            None => state.read(name, "TRG")?,
        });
    }
    Ok(files)
}
