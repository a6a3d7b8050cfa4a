//! The DDL in the log: which commits changed which table's definition.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use recover_dictionary::TableRow;
use recover_format::{Lsn, TableId};
use recover_tablespace::Tablespaces;
use recover_trx::history::{DictionaryChange, Outcome, read_transactions};

use crate::base::Base;
use crate::error::Result;

pub(crate) fn is_intermediate(name: &str) -> bool {
    name.contains("/#sql") || name.ends_with("#TMP#") || name.ends_with("#REN#")
}

/// The table that the user knows, for one of InnoDB's: a partition, or the table of a vector index. `None`
/// for work tables, those of FULLTEXT indexes, and the dictionary's own.
pub(crate) fn visible_name(name: &[u8]) -> Option<String> {
    let name = String::from_utf8_lossy(name);
    let (_, table) = name.split_once('/').filter(|_| !is_intermediate(&name))?;
    let is_auxiliary = table
        .strip_prefix("FTS_")
        .and_then(|rest| rest.get(..16))
        .is_some_and(|id| id.bytes().all(|digit| digit.is_ascii_hexdigit()));
    let end = ["#P#", "#p#", "#i#"].iter().filter_map(|mark| name.find(mark)).min().unwrap_or(name.len());
    (!is_auxiliary).then(|| name[..end].to_owned())
}

pub(crate) struct Commit {
    pub lsn: Range<Lsn>,
    changes: Vec<DictionaryChange>,
}

impl Commit {
    /// `TRUNCATE` drops and creates in one transaction, and changes no definition.
    fn is_truncation(&self) -> bool {
        let gets_back = |name| self.changes.contains(&DictionaryChange::Named(name));
        self.changes.iter().any(|change| matches!(change, DictionaryChange::Column { is_added: true, .. }))
            && self.changes.iter().any(|change| matches!(change, DictionaryChange::Unnamed(name, _) if visible_name(name).is_some() && gets_back(name.clone())))
    }
}

/// One commit, as it concerns one table.
#[derive(Clone, Copy)]
pub(super) struct Step {
    /// The start and the end of the commit's mini-transaction.
    pub before: Lsn,
    pub after: Lsn,
    /// It gave the name to a table, and changed none that had it.
    pub is_creation: bool,
}

pub(crate) struct Timeline {
    commits: Vec<Commit>,
    /// The names that tables have lost, each with the end of that commit, in order.
    former_names: BTreeMap<TableId, Vec<(Lsn, Vec<u8>)>>,
    /// Where the earliest transaction that changed a table began.
    first_uses: BTreeMap<TableId, Lsn>,
}

impl Timeline {
    /// `spaces` are the files before redo.
    pub(crate) fn read(base: &Base, spaces: &Tablespaces, chunk_size: u64) -> Result<Self> {
        let mut timeline =
            Self { commits: Vec::new(), former_names: BTreeMap::new(), first_uses: BTreeMap::new() };
        read_transactions(
            base.stretches.iter().map(|(log, range)| (&**log, range.clone())),
            spaces,
            chunk_size,
            |transaction| {
                for table in transaction.tables.keys() {
                    let first = timeline.first_uses.entry(*table).or_insert(Lsn::MAX);
                    *first = transaction.first_lsn.unwrap_or_default().min(*first);
                }
                if let (Outcome::Committed, Some(lsn), [_, ..]) =
                    (transaction.outcome, transaction.ending, &transaction.dictionary[..])
                {
                    for change in &transaction.dictionary {
                        if let DictionaryChange::Unnamed(name, Some(id)) = change {
                            timeline.former_names.entry(*id).or_default().push((lsn.end, name.clone()));
                        }
                    }
                    timeline.commits.push(Commit { lsn, changes: transaction.dictionary });
                }
                true
            },
        )?;
        Ok(timeline)
    }

    pub(super) fn first_use(&self, table: TableId) -> Lsn {
        self.first_uses.get(&table).copied().unwrap_or(Lsn::MAX)
    }

    /// The names of a table from `lsn` on. `current` is the dictionary at that LSN or any later one.
    pub(crate) fn names_from<'a>(
        &'a self,
        id: TableId,
        lsn: Lsn,
        current: &'a BTreeMap<TableId, TableRow>,
    ) -> impl Iterator<Item = &'a [u8]> {
        let former = self.former_names.get(&id).into_iter().flatten().filter(move |(until, _)| *until >= lsn);
        former.map(|(_, name)| &name[..]).chain(current.get(&id).map(|row| &row.name[..]))
    }

    /// For each table, the commits after `start` that changed its definition.
    pub(super) fn steps(
        &self,
        start: Lsn,
        current: &BTreeMap<TableId, TableRow>,
    ) -> BTreeMap<String, Vec<Step>> {
        let mut steps = BTreeMap::<_, Vec<_>>::new();
        for commit in self.commits.iter().filter(|commit| commit.lsn.end > start && !commit.is_truncation()) {
            let (mut named, mut unnamed, mut all) = (BTreeSet::new(), BTreeSet::new(), BTreeSet::new());
            for change in &commit.changes {
                match change {
                    DictionaryChange::Named(name) => named.extend(visible_name(name)),
                    DictionaryChange::Unnamed(name, _) => unnamed.extend(visible_name(name)),
                    DictionaryChange::Altered(name) => all.extend(visible_name(name)),
                    DictionaryChange::Imported(_) => {}
                    DictionaryChange::Column { table, .. } | DictionaryChange::Index(table) => {
                        all.extend(
                            self.names_from(*table, commit.lsn.end, current).next().and_then(visible_name),
                        );
                    }
                }
            }
            all.extend(named.union(&unnamed).cloned());
            for name in all {
                let step = Step {
                    before: commit.lsn.start,
                    after: commit.lsn.end,
                    is_creation: named.contains(&name) && !unnamed.contains(&name),
                };
                steps.entry(name).or_default().push(step);
            }
        }
        steps
    }

    /// The first table imported within `range`, and the LSN before that.
    pub(super) fn first_import(&self, range: Range<Lsn>) -> Option<(String, Lsn)> {
        let mut commits =
            self.commits.iter().filter(|commit| range.start < commit.lsn.end && commit.lsn.end <= range.end);
        commits.find_map(|commit| {
            commit.changes.iter().find_map(|change| match change {
                DictionaryChange::Imported(name) => {
                    Some((String::from_utf8_lossy(name).into_owned(), commit.lsn.start))
                }
                _ => None,
            })
        })
    }

    /// If work tables made after `start` exist at `lsn`: one of them, the last LSN before there were any, and
    /// the first after. Only the server's own DDL log could clear them away, and that is not archived.
    pub(super) fn unfinished_statement(&self, start: Lsn, lsn: Lsn) -> Option<(String, Lsn, Option<Lsn>)> {
        let (mut alive, mut since, mut found) = (BTreeSet::new(), Lsn(0), None);
        for commit in self.commits.iter().filter(|commit| commit.lsn.end > start) {
            if commit.lsn.end > lsn && found.is_none() {
                found = Some(alive.first().cloned()?);
            }
            if alive.is_empty() {
                since = commit.lsn.start;
            }
            for change in &commit.changes {
                match change {
                    DictionaryChange::Named(name) => alive.extend(
                        Some(String::from_utf8_lossy(name).into_owned()).filter(|name| is_intermediate(name)),
                    ),
                    DictionaryChange::Unnamed(name, _) => drop(alive.remove(&*String::from_utf8_lossy(name))),
                    _ => {}
                }
            }
            if alive.is_empty() && found.is_some() {
                return found.map(|name| (name, since, Some(commit.lsn.end)));
            }
        }
        found.or(alive.first().cloned()).map(|name| (name, since, None))
    }
}
