//! The commits by which DDL statements take effect in InnoDB. They note no binlog position.

use std::collections::{BTreeMap, BTreeSet};

use recover_binlog::Place;
use recover_datadir::Tablespaces;
use recover_dictionary::{SYS_INDEXES, TableRow};
use recover_format::{Lsn, TableId};
use recover_history::Base;
use recover_history::transactions::{DictionaryChange, LoggedTransaction, Outcome, read_transactions};
use recover_schema::decode_name;

use crate::error::Result;

/// How many transactions past the LSN reached are read, to tell the statements around it apart.
const LOOK_AHEAD: usize = 4096;

struct Change {
    lsn: Lsn,
    /// The position of the last transaction before it, after which its statement lies in the binary log.
    after: Place,
    changes: Vec<DictionaryChange>,
    adds_index: bool,
    only_removes_indexes: bool,
}

#[derive(Default)]
pub(super) struct Effects {
    changes: Vec<Change>,
    /// How many of them have their `after`, and the position that the next one gets.
    placed: usize,
    place: Place,
    /// Where reading stopped.
    horizon: Lsn,
}

/// How the position of a commit follows that of the one before it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Continuity {
    SameBinlog,
    ResetBeforeTarget,
    ResetAfterTarget,
}

/// One commit, as it concerns one table.
#[derive(Clone, Copy)]
pub(super) struct Effect {
    pub lsn: Lsn,
    pub after: Place,
}

#[derive(Default)]
pub(super) struct TableEffects {
    pub effects: Vec<Effect>,
    /// InnoDB has several tables for it, so that one statement may commit any number of times.
    pub has_parts: bool,
}

/// The table as the binary log names it, and whether `name` is only a part of it. `None` for InnoDB's work tables
/// and those of FULLTEXT indexes.
pub(super) fn logged_name(name: &[u8]) -> Option<(String, bool)> {
    let name = String::from_utf8_lossy(name);
    let (_, table) = name.split_once('/')?;
    let id = table.strip_prefix("FTS_").and_then(|rest| rest.get(..16));
    if table.starts_with('#') || id.is_some_and(|id| id.bytes().all(|digit| digit.is_ascii_hexdigit())) {
        return None;
    }
    let whole = name.split('#').next()?;
    Some((decode_name(whole).to_lowercase(), whole.len() < name.len()))
}

impl Effects {
    pub(super) fn read(base: &Base, before: &Tablespaces, chunk_size: u64) -> Result<Self> {
        let mut effects = Self { horizon: Lsn::MAX, ..Self::default() };
        let mut beyond = 0;
        let visit = |transaction: LoggedTransaction| {
            let Some(lsn) = transaction.ending.map(|ending| ending.end) else { return true };
            if transaction.outcome == Outcome::Committed && !transaction.dictionary.is_empty() {
                let indexes = transaction.tables.get(&SYS_INDEXES).copied().unwrap_or_default();
                effects.changes.push(Change {
                    lsn,
                    after: Place::default(),
                    changes: transaction.dictionary,
                    adds_index: indexes.inserted > 0,
                    only_removes_indexes: indexes.updated == 0 && indexes.deleted > 0,
                });
            }
            beyond += usize::from(lsn > base.survey().reached);
            if beyond == LOOK_AHEAD {
                effects.horizon = lsn;
            }
            beyond < LOOK_AHEAD
        };
        read_transactions(
            base.stretches.iter().map(|(log, range)| (&**log, range.clone())),
            before,
            chunk_size,
            visit,
        )?;
        Ok(effects)
    }

    /// Takes note of a commit with a position. Returns whether all changes before it are known.
    pub(super) fn follow(&mut self, lsn: Lsn, place: Place, continuity: Continuity) -> bool {
        let count = self.changes.partition_point(|change| change.lsn < lsn).max(self.placed);
        // Those just before the first commit of a new binary log may be in it.
        let after = if continuity == Continuity::ResetBeforeTarget { Place::default() } else { self.place };
        for change in &mut self.changes[self.placed..count] {
            change.after = after;
        }
        let forgotten = if continuity == Continuity::ResetBeforeTarget { self.placed } else { 0 };
        self.changes.drain(..forgotten);
        self.placed = count - forgotten;
        self.place = place;
        lsn <= self.horizon && continuity != Continuity::ResetAfterTarget
    }

    pub(super) fn has_any(&self, after: Lsn, until: Lsn) -> bool {
        self.changes.iter().any(|change| after < change.lsn && change.lsn <= until)
    }

    /// The names that each table has had, in order, each with the LSN until which it did.
    fn names<'a>(&'a self, current: &'a [TableRow]) -> BTreeMap<TableId, Vec<(Lsn, &'a [u8])>> {
        let mut names = BTreeMap::<_, Vec<(Lsn, &[u8])>>::new();
        let mut last: BTreeMap<_, _> = current.iter().map(|row| (row.id, &row.name[..])).collect();
        for change in &self.changes {
            for part in &change.changes {
                if let DictionaryChange::Unnamed(name, Some(id)) = part {
                    names.entry(*id).or_default().push((change.lsn, name));
                }
            }
            // The dictionary lacks what comes after the LSN reached. A name is given by renaming, or by creating.
            for pair in change.changes.array_windows() {
                match pair {
                    [DictionaryChange::Unnamed(_, Some(table)), DictionaryChange::Named(name)]
                    | [DictionaryChange::Named(name), DictionaryChange::Column { table, is_added: true }] => {
                        last.insert(*table, name);
                    }
                    _ => {}
                }
            }
        }
        for (id, name) in last {
            names.entry(id).or_default().push((Lsn::MAX, name));
        }
        names
    }

    /// Those after `start`, one for each statement as far as that can be told. `current` is the dictionary at the
    /// LSN reached.
    pub(super) fn by_table(&self, start: Lsn, current: &[TableRow]) -> BTreeMap<String, TableEffects> {
        let mut tables = BTreeMap::<String, TableEffects>::new();
        let mut unfinished = BTreeSet::new();
        let names = self.names(current);
        let name_at = |id: &TableId, lsn: Lsn| {
            names.get(id)?.iter().find(|(until, _)| *until >= lsn).map(|(_, name)| *name)
        };
        for change in self.changes[..self.placed].iter().filter(|change| change.lsn > start) {
            let mut named = BTreeSet::new();
            let mut unnamed = BTreeSet::new();
            let mut touched = BTreeSet::new();
            let mut has_backup = false;
            for part in &change.changes {
                match part {
                    DictionaryChange::Named(name) => {
                        has_backup |= name.windows(12).any(|window| window == b"/#sql-backup");
                        named.extend(logged_name(name));
                    }
                    DictionaryChange::Unnamed(name, _) => unnamed.extend(logged_name(name)),
                    DictionaryChange::Altered(name)
                    | DictionaryChange::Imported(name)
                    | DictionaryChange::Discarded(name) => touched.extend(logged_name(name)),
                    DictionaryChange::Column { table, .. } | DictionaryChange::Index { table, .. } => {
                        touched.extend(name_at(table, change.lsn).and_then(logged_name));
                    }
                }
            }
            touched.extend(named.union(&unnamed).cloned());
            for key in touched {
                let is_named = named.contains(&key);
                let is_unnamed = unnamed.contains(&key);
                let was_unfinished = unfinished.remove(&key.0);
                let counts = match (is_named, is_unnamed) {
                    // A copying ALTER TABLE moves the old table aside, and then the new one into its place.
                    (false, true) if has_backup => unfinished.insert(key.0.clone()),
                    (true, false) => !was_unfinished,
                    // An index is entered before it is built, and confirmed or taken out afterwards.
                    (false, false) if change.adds_index && !was_unfinished => {
                        !unfinished.insert(key.0.clone())
                    }
                    (false, false) => !(was_unfinished && change.only_removes_indexes),
                    _ => true,
                };
                let table = tables.entry(key.0).or_default();
                table.has_parts |= key.1;
                if counts {
                    table.effects.push(Effect { lsn: change.lsn, after: change.after });
                }
            }
        }
        tables
    }
}
