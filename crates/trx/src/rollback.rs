//! The order of the work, and what happens when a table cannot be done.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use hashbrown::HashSet;
use rayon::prelude::*;
use recover_btree::{Error, Pages, Result, Tree, TreeKind};
use recover_dictionary::{AlteredColumns, Dictionary, TableRow};
use recover_format::{IndexId, TableId, TrxId};
use recover_storage::Storage;
use serde::{Deserialize, Serialize};

use crate::sort::{Sorter, SpillPlace};
use crate::summary::TableWork;
use crate::{Transaction, TransactionSystem};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TableRows {
    pub name: String,
    /// Undo records: a row counts once for each change.
    pub rows: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RolledBack {
    pub id: TrxId,
    pub rows: u64,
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

pub struct Rollback<'a> {
    pub pages: Pages<'a>,
    pub system: &'a TransactionSystem,
    /// For sorting, in bytes.
    pub memory: usize,
    pub storage: Storage,
    pub temporary_folder: PathBuf,
    /// Whether the rows may come from encrypted tables, so that spills must be encrypted too.
    pub encrypts_spills: bool,
    /// Gets the number of undo records once it is known.
    pub announce: &'a (dyn Fn(u64) + Sync),
    /// Gets counts of undo records done.
    pub progress: &'a (dyn Fn(u64) + Sync),
}

/// What the steps of one rollback share.
pub(crate) struct Context<'a> {
    pub pages: Pages<'a>,
    pub system: &'a TransactionSystem,
    pub memory: usize,
    pub progress: &'a (dyn Fn(u64) + Sync),
    doomed: HashSet<TrxId>,
    scanned: BTreeSet<IndexId>,
    spill: SpillPlace,
}

impl Rollback<'_> {
    /// Rolls `transactions` back, but for those that `obstacles` leaves to the server.
    ///
    /// `None` means that `obstacles` has grown. The pages are then half changed, and the caller must
    /// start again from the end of redo.
    pub fn run(
        self,
        transactions: &[Transaction],
        obstacles: &mut Obstacles,
    ) -> Result<Option<Vec<RolledBack>>> {
        let Self { pages, system, memory, storage, temporary_folder, encrypts_spills, announce, progress } =
            self;
        let transactions: Vec<_> =
            transactions.iter().filter(|transaction| !obstacles.left.contains_key(&transaction.id)).collect();
        let summaries = transactions
            .par_iter()
            .map(|transaction| transaction.summarise(pages.pool))
            .collect::<Result<Vec<_>>>()?;
        let (mut work, mut counts) = (BTreeMap::<TableId, TableWork>::new(), Vec::new());
        for summary in summaries {
            counts
                .push(summary.iter().map(|(table, work)| (*table, work.records)).collect::<BTreeMap<_, _>>());
            summary.into_iter().for_each(|(table, part)| work.entry(table).or_default().absorb(part));
        }
        announce(work.values().map(|work| work.records).sum());
        let doomed = transactions.iter().map(|transaction| transaction.id).collect();
        let spill = SpillPlace { storage, folder: temporary_folder, is_encrypted: encrypts_spills };
        let context =
            Context { pages, system, memory, progress, doomed, scanned: obstacles.scanned.clone(), spill };
        let known = obstacles.clone();
        let names = context.roll_back_tables(&work, |table, name, error| {
            match error {
                Error::Disordered(index) => drop(obstacles.scanned.insert(index)),
                Error::Unsupported(reason) => {
                    for (transaction, _) in
                        transactions.iter().zip(&counts).filter(|(_, counts)| counts.contains_key(&table))
                    {
                        obstacles
                            .left
                            .entry(transaction.id)
                            .or_insert_with(|| format!("table {name}: {reason}"));
                    }
                }
                Error::Tablespace(_) => return Err(error),
            }
            Ok(())
        })?;
        if *obstacles != known {
            return Ok(None);
        }
        transactions.iter().try_for_each(|transaction| system.discard_log(pages, transaction))?;
        let reports = transactions.iter().zip(counts).map(|(transaction, counts)| RolledBack {
            id: transaction.id,
            rows: counts.values().sum(),
            tables: counts
                .into_iter()
                .map(|(table, rows)| TableRows { name: names[&table].clone(), rows })
                .collect(),
        });
        Ok(Some(reports.collect()))
    }
}

impl Context<'_> {
    #[inline]
    pub(crate) fn is_doomed(&self, id: TrxId) -> bool {
        self.doomed.contains(&id)
    }

    /// Whether keys can be looked up in `tree` from its root.
    pub(crate) fn can_descend(&self, tree: &Tree) -> bool {
        tree.kind != TreeKind::Spatial && tree.layout.is_ordered() && !self.scanned.contains(&tree.id)
    }

    pub(crate) fn sorter(&self, memory: usize) -> Sorter<'_> {
        Sorter::new(&self.spill, memory)
    }

    /// Returns the name of each table. `failed` decides whether the work goes on after an error.
    fn roll_back_tables(
        &self,
        work: &BTreeMap<TableId, TableWork>,
        mut failed: impl FnMut(TableId, &str, Error) -> Result<()>,
    ) -> Result<BTreeMap<TableId, String>> {
        let dictionary = Dictionary::open(self.pages.pool)?;
        // A changed metadata record has columns that are about to be undone.
        let altered = work.iter().filter(|(_, work)| work.metadata_page.is_some());
        let altered = altered.map(|(id, _)| Ok((*id, dictionary.altered_columns(*id)?)));
        let altered = altered.collect::<Result<BTreeMap<_, _>>>()?;
        let undone = self.roll_back_dictionary(&dictionary, work)?;
        self.mend_change_buffer(&dictionary)?;
        let mut names: BTreeMap<_, _> =
            dictionary.system_tables().map(|table| (table.id, table.name.clone())).into();
        for (id, work) in work {
            if names.contains_key(id) {
                continue;
            }
            let row = dictionary.find_table(*id)?;
            let name = row.as_ref().or_else(|| undone.tables.iter().find(|row| row.id == *id));
            let name = name.map_or_else(|| format!("(dropped table {id})"), TableRow::display_name);
            if let Some(row) = row {
                self.roll_back_table(&dictionary, &row, altered.get(id), work)
                    .or_else(|error| failed(*id, &name, error))?;
            }
            names.insert(*id, name);
        }
        Ok(names)
    }

    fn roll_back_table(
        &self,
        dictionary: &Dictionary<'_>,
        row: &TableRow,
        altered: Option<&AlteredColumns>,
        work: &TableWork,
    ) -> Result<()> {
        if let Some((altered, undo)) = altered.zip(work.metadata_page) {
            self.undo_metadata(dictionary, row, altered, undo)?;
        }
        if work.pages.is_empty() && !work.was_empty && altered.is_none() {
            return Ok(());
        }
        let Some(table) = dictionary.load(row)? else { return Ok(()) };
        if table.metadata.as_ref().is_some_and(|metadata| work.was_empty || self.is_doomed(metadata.trx_id()))
        {
            return Err(Error::unsupported(
                "its metadata record is in a state that only the server can undo",
            ));
        }
        if !work.was_empty {
            return self.roll_back_rows(&table, work, None);
        }
        (self.progress)(work.records);
        self.merge_change_buffer(&table)?;
        let mut trees =
            std::iter::once(&table.clustered).chain(table.secondary.iter().map(|index| &index.tree));
        trees.try_for_each(|tree| {
            tree.empty(self.pages).map_err(|error| error.owned_by(|| table.describe(tree)))
        })
    }
}
