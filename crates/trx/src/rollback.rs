//! The order of the work, and what happens when a table cannot be done.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use hashbrown::HashSet;
use rayon::prelude::*;
use recover_btree::{Error, Pages, Result};
use recover_dictionary::{AlteredColumns, Dictionary, SYS_TABLES, Table, TableRow};
use recover_format::{IndexId, TableId, TrxId};
use recover_sort::SpillPlace;
use recover_storage::Storage;
use serde::{Deserialize, Serialize};

use crate::change_buffer::{mend_change_buffer, merge_change_buffer};
use crate::context::Context;
use crate::ddl::roll_back_dictionary;
use crate::metadata::{undo_metadata, unmark_root};
use crate::summary::{TableWork, summarise};
use crate::system::{Transaction, TransactionSystem};
use crate::table::{empty_table, roll_back_rows};

/// What a transaction that was rolled back had done to one table.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TableRows {
    /// `schema/table`, as InnoDB's dictionary spells it.
    pub name: String,
    /// Undo records: a row counts once for each change.
    pub rows: u64,
}

/// A transaction that was rolled back.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RolledBack {
    /// The `DB_TRX_ID` that its rows had.
    pub id: TrxId,
    /// Its undo records, in all tables together.
    pub rows: u64,
    /// In order of their ids, the dictionary's own included.
    pub tables: Vec<TableRows>,
}

/// What an attempt ran into. The next one steers around it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Obstacles {
    /// Transactions to leave whole to the server, and why.
    pub left: BTreeMap<TrxId, String>,
    /// Indexes to scan, because their keys are not in the expected order.
    scanned: BTreeSet<IndexId>,
}

/// One attempt at rolling transactions back, with all that it needs.
pub struct Rollback<'a> {
    /// The pages as redo has left them, and the LSN that changed ones get.
    pub pages: Pages<'a>,
    /// The rollback segments of those pages.
    pub system: &'a TransactionSystem,
    /// For sorting, in bytes.
    pub memory: usize,
    /// What a sort's temporary file is written through.
    pub storage: Storage,
    /// Where that file goes, if a sort exceeds the memory.
    pub temporary_folder: PathBuf,
    /// Whether the rows may come from encrypted tables, so that spills must be encrypted too.
    pub encrypts_spills: bool,
    /// Gets the number of undo records once it is known.
    pub announce: &'a (dyn Fn(u64) + Sync),
    /// Gets counts of undo records done.
    pub progress: &'a (dyn Fn(u64) + Sync),
}

/// A transaction to roll back, and how many undo records it has for each table.
struct Doomed<'a> {
    transaction: &'a Transaction,
    records: BTreeMap<TableId, u64>,
}

impl<'a> Rollback<'a> {
    fn into_context(self, doomed: HashSet<TrxId>, obstacles: &Obstacles) -> Context<'a> {
        let Self { pages, system, memory, storage, temporary_folder, encrypts_spills, progress, .. } = self;
        let spill = SpillPlace { storage, folder: temporary_folder, is_encrypted: encrypts_spills };
        Context { pages, system, memory, progress, doomed, scanned: obstacles.scanned.clone(), spill }
    }

    /// Only moves what the change buffer has for `table` into its indexes, so that its file is whole by itself.
    pub fn merge_buffered_changes(self, table: &Table) -> Result<()> {
        merge_change_buffer(&self.into_context(HashSet::new(), &Obstacles::default()), table)
    }

    /// Rolls `transactions` back, but for those that `obstacles` leaves to the server.
    ///
    /// `None` means that `obstacles` has grown. The pages are then half changed, and the caller must
    /// start again from the end of redo.
    pub fn run(
        self,
        transactions: &[Transaction],
        obstacles: &mut Obstacles,
    ) -> Result<Option<Vec<RolledBack>>> {
        let Self { pages, system, announce, .. } = self;
        let transactions: Vec<_> =
            transactions.iter().filter(|transaction| !obstacles.left.contains_key(&transaction.id)).collect();
        let (doomed, work) = read_undo_logs(pages, &transactions)?;
        announce(work.values().map(|work| work.records).sum());

        let context =
            self.into_context(transactions.iter().map(|transaction| transaction.id).collect(), obstacles);
        let known = obstacles.clone();
        let names = roll_back_tables(&context, &work, |table, name, error| {
            obstacles.add(error, table, name, &doomed)
        })?;
        let dictionary = Dictionary::open(pages.pool)?;
        for transaction in &transactions {
            let Some(table) = transaction.created_table else { continue };
            if let Some(row) = dictionary.find_table(table)?.filter(|row| !row.is_discarded) {
                let reason = format!(
                    "table {}: it was half created, and MariaDB 10.5 drops it after the rollback",
                    row.display_name()
                );
                obstacles.left.insert(transaction.id, reason);
            }
        }
        if *obstacles != known {
            return Ok(None);
        }
        for transaction in transactions {
            system.discard_log(pages, transaction)?;
        }
        Ok(Some(doomed.iter().map(|doomed| doomed.report(&names)).collect()))
    }
}

impl Obstacles {
    /// Notes a way around the `error` that `table` ended in, or passes the error on if there is none.
    fn add(&mut self, error: Error, table: TableId, name: &str, doomed: &[Doomed<'_>]) -> Result<()> {
        match error {
            Error::Disordered(index) => {
                self.scanned.insert(index);
            }
            Error::Unsupported(reason) => {
                for doomed in doomed.iter().filter(|doomed| doomed.records.contains_key(&table)) {
                    self.left
                        .entry(doomed.transaction.id)
                        .or_insert_with(|| format!("table {name}: {reason}"));
                }
            }
            Error::Tablespace(_) => return Err(error),
        }
        Ok(())
    }
}

impl Doomed<'_> {
    fn report(&self, names: &BTreeMap<TableId, String>) -> RolledBack {
        let tables =
            self.records.iter().map(|(table, rows)| TableRows { name: names[table].clone(), rows: *rows });
        RolledBack { id: self.transaction.id, rows: self.records.values().sum(), tables: tables.collect() }
    }
}

/// What there is to do, by transaction and by table.
fn read_undo_logs<'a>(
    pages: Pages<'_>,
    transactions: &[&'a Transaction],
) -> Result<(Vec<Doomed<'a>>, BTreeMap<TableId, TableWork>)> {
    let summaries = transactions.par_iter().map(|transaction| summarise(pages.pool, transaction));
    let summaries = summaries.collect::<Result<Vec<_>>>()?;
    let mut doomed = Vec::new();
    let mut work = BTreeMap::<TableId, TableWork>::new();
    for (transaction, summary) in transactions.iter().zip(summaries) {
        let records = summary.iter().map(|(table, part)| (*table, part.records)).collect();
        doomed.push(Doomed { transaction, records });
        for (table, part) in summary {
            work.entry(table).or_default().absorb(part);
        }
    }
    Ok((doomed, work))
}

/// Returns the name of each table. `failed` decides whether the work goes on after an error.
fn roll_back_tables(
    context: &Context<'_>,
    work: &BTreeMap<TableId, TableWork>,
    mut failed: impl FnMut(TableId, &str, Error) -> Result<()>,
) -> Result<BTreeMap<TableId, String>> {
    let dictionary = Dictionary::open(context.pages.pool)?;
    // A changed metadata record has columns that are about to be undone.
    let mut altered = BTreeMap::new();
    for (id, _) in work.iter().filter(|(_, work)| work.metadata_page.is_some()) {
        altered.insert(*id, dictionary.altered_columns(*id)?);
    }
    // The dictionary comes first, because the other tables must be read by their committed definitions.
    let undone = roll_back_dictionary(context, &dictionary, work)?;
    mend_change_buffer(context, &dictionary)?;
    let mut names: BTreeMap<_, _> =
        dictionary.system_tables().map(|table| (table.id, table.name.clone())).into();
    for (id, work) in work {
        if names.contains_key(id) {
            continue;
        }
        let row = dictionary.find_table(*id)?;
        let named = row.as_ref().or_else(|| undone.tables.iter().find(|row| row.id == *id));
        let name = named.map_or_else(|| format!("(dropped table {id})"), TableRow::display_name);
        if let Some(row) = row {
            let _span = tracing::debug_span!("table", %name, undo_records = work.records).entered();
            if let Err(error) = roll_back_table(context, &dictionary, &row, altered.get(id), work) {
                failed(*id, &name, error)?;
            }
        }
        names.insert(*id, name);
    }
    for id in &undone.updated {
        if let Some(row) = dictionary.find_table(*id)?
            && let Err(error) = unmark_root(context, &dictionary, &row)
        {
            failed(SYS_TABLES, &row.display_name(), error)?;
        }
    }
    Ok(names)
}

fn roll_back_table(
    context: &Context<'_>,
    dictionary: &Dictionary<'_>,
    row: &TableRow,
    altered: Option<&AlteredColumns>,
    work: &TableWork,
) -> Result<()> {
    if let (Some(altered), Some(undo)) = (altered, work.metadata_page) {
        undo_metadata(context, dictionary, row, altered, undo)?;
    }
    if work.pages.is_empty() && !work.was_empty && altered.is_none() {
        return Ok(());
    }
    let Some(table) = dictionary.load(row)? else { return Ok(()) };
    if let Some(metadata) = &table.metadata
        && (work.was_empty || context.is_doomed(metadata.trx_id()))
    {
        return Err(Error::unsupported("its metadata record is in a state that only the server can undo"));
    }
    if work.was_empty {
        (context.progress)(work.records);
        empty_table(context, &table)
    } else {
        roll_back_rows(context, &table, work, None)
    }
}
