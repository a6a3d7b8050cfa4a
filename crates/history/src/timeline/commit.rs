//! One committed transaction on InnoDB's dictionary.

use std::collections::BTreeSet;
use std::ops::Range;

use recover_format::{IndexId, Lsn, TableId, TrxId};
use recover_schema::names::{fulltext_parent, is_intermediate};

use crate::transactions::{DictionaryChange, LoggedTransaction};

/// What a commit does, as far as it shows by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verb {
    Create,
    Drop,
    Truncate,
    Rename,
    Discard,
    Import,
    /// Adds an index that no query uses until a later commit says so.
    BeginIndex,
    Alter,
}

pub(crate) struct Commit {
    pub id: Option<TrxId>,
    /// `None` if it began before the log.
    pub first_lsn: Option<Lsn>,
    /// From where it cannot be rolled back any more to its end. Mostly that is its last mini-transaction.
    pub lsn: Range<Lsn>,
    pub changes: Vec<DictionaryChange>,
    pub(crate) verb: Verb,
    /// The names that it takes and gives for good, without those of FULLTEXT indexes.
    pub(crate) lost: BTreeSet<String>,
    pub(crate) gained: BTreeSet<String>,
    /// Where the last transaction before it ended that changed the rows of its tables.
    pub(crate) last_use: Option<Lsn>,
    /// Transactions on the internal tables that it created.
    pub(crate) helpers: Vec<TrxId>,
}

/// The table that these changes import. Discarding a table twice changes the same flag.
pub(crate) fn imported(changes: &[DictionaryChange]) -> Option<&[u8]> {
    if changes.iter().any(|change| matches!(change, DictionaryChange::Discarded(_))) {
        return None;
    }
    changes
        .iter()
        .find(|change| matches!(change, DictionaryChange::Imported(_)))
        .and_then(DictionaryChange::name)
}

impl Commit {
    pub(crate) fn new(transaction: &LoggedTransaction, lsn: Range<Lsn>) -> Self {
        let mut lost = BTreeSet::new();
        let mut gained = BTreeSet::new();
        for change in &transaction.dictionary {
            let Some(name) = change.name().map(|name| String::from_utf8_lossy(name).into_owned()) else {
                continue;
            };
            match change {
                _ if fulltext_parent(&name).is_some() => {}
                DictionaryChange::Named(_) => _ = gained.insert(name),
                // A name that it has given and takes again never shows.
                DictionaryChange::Unnamed(..) if !gained.remove(&name) => _ = lost.insert(name),
                _ => {}
            }
        }
        let changes = transaction.dictionary.clone();
        let id = transaction.id;
        let first_lsn = transaction.first_lsn;
        let verb = find_verb(&changes, &lost, &gained);
        Self { id, first_lsn, lsn, changes, verb, lost, gained, last_use: None, helpers: Vec::new() }
    }

    /// For a server that destroys an index as soon as it has marked its row.
    pub(crate) fn include_early_drops(&mut self) {
        if self.changes.iter().any(|change| matches!(change, DictionaryChange::Index { is_added: false, .. }))
        {
            self.lsn.start = self.first_lsn.unwrap_or(self.lsn.start);
        }
    }

    /// With repetitions.
    pub(crate) fn tables(&self) -> impl Iterator<Item = TableId> {
        self.changes.iter().filter_map(DictionaryChange::table)
    }

    /// Each new table with its id, which the rows of its columns have.
    pub(crate) fn created(&self) -> Vec<(String, TableId)> {
        let pairs = self.changes.array_windows().filter_map(|pair| match pair {
            [DictionaryChange::Named(name), DictionaryChange::Column { table, is_added: true }] => {
                Some((String::from_utf8_lossy(name).into_owned(), *table))
            }
            _ => None,
        });
        pairs.collect()
    }

    pub(crate) fn indexes(&self) -> impl Iterator<Item = IndexId> {
        self.changes.iter().filter_map(|change| match change {
            DictionaryChange::Index { index, .. } => Some(*index),
            _ => None,
        })
    }

    /// The indexes that it adds to tables which were there before.
    pub(crate) fn begun_indexes(&self) -> Vec<IndexId> {
        let created: BTreeSet<_> = self.created().into_iter().map(|(_, id)| id).collect();
        let begun = self.changes.iter().filter_map(|change| match change {
            DictionaryChange::Index { table, index, is_added: true } if !created.contains(table) => {
                Some(*index)
            }
            _ => None,
        });
        begun.filter(|_| self.verb == Verb::BeginIndex).collect()
    }

    /// The names that it takes, gives or changes a table under.
    pub(crate) fn names(&self) -> BTreeSet<String> {
        let named = self
            .changes
            .iter()
            .filter_map(DictionaryChange::name)
            .map(|name| String::from_utf8_lossy(name).into_owned());
        named.filter(|name| fulltext_parent(name).is_none()).collect()
    }
}

fn find_verb(changes: &[DictionaryChange], lost: &BTreeSet<String>, gained: &BTreeSet<String>) -> Verb {
    let has = |test: fn(&DictionaryChange) -> bool| changes.iter().any(test);
    let has_columns = has(|change| matches!(change, DictionaryChange::Column { .. }));
    let only_adds = !has(|change| {
        matches!(
            change,
            DictionaryChange::Index { is_added: false, .. }
                | DictionaryChange::Column { is_added: false, .. }
                | DictionaryChange::Altered(_)
        )
    });
    if has(|change| matches!(change, DictionaryChange::Discarded(_))) {
        return Verb::Discard;
    }
    if imported(changes).is_some() {
        return Verb::Import;
    }
    match (lost.is_empty(), gained.is_empty()) {
        (true, true) if only_adds && has(|change| matches!(change, DictionaryChange::Index { .. })) => {
            Verb::BeginIndex
        }
        (true, true) => Verb::Alter,
        (true, false) => Verb::Create,
        (false, true) => Verb::Drop,
        (false, false) if !has_columns => Verb::Rename,
        (false, false) if lost == gained && !lost.iter().any(|name| is_intermediate(name)) => Verb::Truncate,
        (false, false) => Verb::Alter,
    }
}
