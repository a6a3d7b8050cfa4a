//! Which transactions can be taken back, and what their script must know of later times.

use std::collections::BTreeSet;
use std::io::Write;
use std::path::Path;

use recover_config::Settings;
use recover_dictionary::{Dictionary, ForeignKey};
use recover_format::TrxId;
use recover_history::{Base, Until};
use recover_rows::{Revert, State};
use recover_schema::names::{sql_name, whole_table};

use super::transaction::{
    check_typed, describe, describe_statement, find, list_tables, refuse, tables_of, while_open,
};
use crate::cause::{Cause, Result};
use crate::transactions::{Outcome, Statement, StatementKind, Transaction};
use crate::{Error, Options, Progress, Silent, view};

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
