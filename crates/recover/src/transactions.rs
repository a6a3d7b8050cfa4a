//! Listing the transactions in the log.

use std::collections::BTreeMap;

use recover_dictionary::Dictionary;
use recover_format::{Lsn, TrxId};
use recover_trx::history::{DictionaryChange, LoggedTransaction, read_transactions};
pub use recover_trx::history::{Outcome, RowCounts};
use serde::Serialize;

use crate::archive::times::Times;
use crate::base::Until;
use crate::definitions::{Timeline, is_intermediate};
use crate::error::Result;
use crate::names::names_table;
use crate::view::View;
use crate::{Error, Options, Progress};

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Transaction {
    /// `None` if it began before the log, and its undo page has since been reused.
    pub id: Option<TrxId>,
    /// `None` if it began before the log. The rows are then only those in the log.
    pub first_lsn: Option<Lsn>,
    /// The end of the mini-transaction that committed it, or that ended its rollback.
    pub commit_lsn: Option<Lsn>,
    /// When `recover archive` saw it end, in RFC 3339.
    pub time: Option<String>,
    pub outcome: Outcome,
    pub tables: Vec<TableChanges>,
    /// The tables that it created, altered, renamed or dropped.
    pub ddl: Vec<String>,
}

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct TableChanges {
    pub name: String,
    #[serde(flatten)]
    pub rows: RowCounts,
}

/// Hands `visit` each transaction that touched `table`, or any, as it ends and then those that do not, for as
/// long as it returns true. Returns what keeps the log from being read further, if anything does.
pub fn list_transactions(
    options: &Options,
    table: Option<&str>,
    progress: &dyn Progress,
    visit: &mut (dyn FnMut(Transaction) -> bool + Send),
) -> Result<Option<String>, Error> {
    list(options, table, progress, visit).map_err(Error::unchanged)
}

fn list(
    options: &Options,
    wanted: Option<&str>,
    progress: &dyn Progress,
    visit: &mut (dyn FnMut(Transaction) -> bool + Send),
) -> Result<Option<String>> {
    let view = View::open(options, Until::Obstacle, progress)?;
    let (base, before, chunk_size) = (&view.base, view.spaces()?, options.budget().log_chunk);
    let (current, system_names) = view.after_redo(&view.spaces()?.without_tables(), |pool| {
        let dictionary = Dictionary::open(pool)?;
        let system_names: BTreeMap<_, _> =
            dictionary.system_tables().map(|table| (table.id, table.name.clone())).into();
        Ok((
            dictionary.all_tables()?.into_iter().map(|row| (row.id, row)).collect::<BTreeMap<_, _>>(),
            system_names,
        ))
    })?;
    let timeline = view.threads.install(|| Timeline::read(base, &before, chunk_size))?;
    let times = Times::read(options.log_dir.as_deref(), base.checkpoint.lsn)?;
    let describe = |logged: LoggedTransaction| {
        let commit_lsn = logged.ending.map(|lsn| lsn.end);
        let name = |id| {
            let names: Vec<_> = timeline
                .names_from(id, commit_lsn.unwrap_or(Lsn::MAX), &current)
                .map(String::from_utf8_lossy)
                .collect();
            let name = names.iter().find(|name| !is_intermediate(name)).or(names.first());
            name.map_or_else(|| format!("(table {id})"), |name| name.to_string())
        };
        let changed = logged.dictionary.iter().map(|change| match change {
            DictionaryChange::Named(name)
            | DictionaryChange::Unnamed(name, _)
            | DictionaryChange::Altered(name)
            | DictionaryChange::Imported(name) => String::from_utf8_lossy(name).into_owned(),
            DictionaryChange::Column { table, .. } | DictionaryChange::Index(table) => name(*table),
        });
        let ddl: std::collections::BTreeSet<_> = changed.filter(|name| !is_intermediate(name)).collect();
        let tables = logged.tables.into_iter().filter(|(id, _)| !system_names.contains_key(id));
        Transaction {
            id: logged.id,
            first_lsn: logged.first_lsn,
            commit_lsn,
            time: commit_lsn.and_then(|lsn| times.time_of(lsn)).map(|time| format!("{time:.3}")),
            outcome: logged.outcome,
            tables: tables.map(|(id, rows)| TableChanges { name: name(id), rows }).collect(),
            ddl: ddl.into_iter().collect(),
        }
    };
    let is_wanted = |transaction: &Transaction| {
        let mut names = transaction.tables.iter().map(|table| &table.name).chain(&transaction.ddl);
        wanted.is_none_or(|wanted| names.any(|name| names_table(wanted, name)))
    };
    let stretches = base.stretches.iter().map(|(log, range)| (&**log, range.clone())).collect::<Vec<_>>();
    view.threads.install(|| {
        read_transactions(stretches, &before, chunk_size, |logged| {
            Some(describe(logged)).filter(is_wanted).is_none_or(&mut *visit)
        })
    })?;
    Ok(base.obstacle.as_ref().map(ToString::to_string))
}
