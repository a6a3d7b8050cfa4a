//! The DDL in the log, as statements: what each changed, and between which LSNs a target would split it.
//!
//! A [`Commit`] is one transaction on InnoDB's dictionary. A [`Statement`] is all that one SQL statement made.

pub(crate) mod commit;
mod evidence;
mod grouping;
mod joining;
mod statement;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use commit::Commit;
use recover_archive::definitions::Versions;
use recover_archive::statements;
use recover_archive::times::Times;
use recover_config::Settings;
use recover_datadir::Tablespaces;
use recover_dictionary::TableRow;
use recover_format::{Lsn, TableId, TrxId};
use recover_log::Log;
use recover_schema::names::{fulltext_parent, is_intermediate, visible_name};
pub use statement::{Split, Statement, StatementKind, Step};

use crate::error::Result;
use crate::transactions::{DictionaryChange, LoggedTransaction, Outcome, read_transactions};

/// A FULLTEXT index gets its settings from a transaction with one of the next few ids.
const NEARBY_IDS: u64 = 8;

/// A part of the history, and the log that it is read from.
pub type Stretch = (Arc<Log>, Range<Lsn>);

/// The transaction of an `IMPORT TABLESPACE`.
pub struct Import {
    /// As InnoDB has it.
    pub name: Vec<u8>,
    /// The table's id, if the transaction shows it.
    pub table: Option<TableId>,
    /// `None` if it began before the log.
    pub start: Option<Lsn>,
    /// The last LSN before its statement.
    pub before: Lsn,
    /// The end of its commit, or the highest LSN if the log has none.
    pub end: Lsn,
}

/// All DDL in a span of log.
#[derive(Default)]
pub struct Timeline {
    /// In the order of their first commits.
    pub statements: Vec<Statement>,
    /// The definition files of the archive, if it has any.
    pub versions: Option<Versions>,
    imports: Vec<Import>,
    /// The names that tables have lost, each with the end of that commit, in order.
    former_names: BTreeMap<TableId, Vec<(Lsn, Vec<u8>)>>,
    /// Where the earliest transaction that changed a table's rows began.
    first_uses: BTreeMap<TableId, Lsn>,
    /// The tables that the dictionary changes of any transaction name, committed or not.
    names: BTreeSet<String>,
    /// Those of them that a transaction names which has not ended.
    unfinished_names: BTreeSet<String>,
    has_discards: bool,
    /// New tables that were filled so soon that one statement may have done both, from creation to filling.
    doubtful_loads: Vec<(String, Range<Lsn>)>,
}

/// What one pass over the transactions keeps track of.
#[derive(Default)]
struct Reader {
    timeline: Timeline,
    commits: Vec<Commit>,
    /// Where the last transaction that changed a table's rows ended.
    last_uses: BTreeMap<TableId, Lsn>,
    /// Where the first one ended.
    first_ends: BTreeMap<TableId, Lsn>,
    /// Work tables, and FULLTEXT tables that are yet to be used, with the position of the commit that made each.
    internal: BTreeMap<TableId, (usize, bool)>,
    /// Whether the server may be 10.5, which frees trees and deletes files before it commits their drop.
    drops_early: bool,
}

impl Reader {
    fn note(&mut self, transaction: &LoggedTransaction) {
        let Some(ending) = transaction.ending.clone().filter(|_| transaction.outcome == Outcome::Committed)
        else {
            self.note_changes(transaction, None);
            return self.note_rows(transaction);
        };
        if transaction.dictionary.is_empty() {
            self.attach(transaction);
            return self.note_rows(transaction);
        }
        self.note_changes(transaction, Some(ending.end));
        let mut commit = Commit::new(transaction, ending);
        if self.drops_early {
            commit.include_early_drops();
        }
        commit.last_use = commit.tables().filter_map(|id| self.last_uses.get(&id)).copied().max();
        for (name, id) in commit.created() {
            if is_intermediate(&name) || fulltext_parent(&name).is_some() {
                self.internal.insert(id, (self.commits.len(), is_intermediate(&name)));
            }
        }
        self.commits.push(commit);
    }

    fn note_rows(&mut self, transaction: &LoggedTransaction) {
        for table in transaction.tables.keys() {
            let first = self.timeline.first_uses.entry(*table).or_insert(Lsn::MAX);
            *first = transaction.first_lsn.unwrap_or_default().min(*first);
            if let Some(ending) = &transaction.ending {
                self.last_uses.insert(*table, ending.end);
                self.first_ends.entry(*table).or_insert(ending.end);
            }
        }
    }

    fn note_changes(&mut self, transaction: &LoggedTransaction, committed: Option<Lsn>) {
        let timeline = &mut self.timeline;
        for change in &transaction.dictionary {
            timeline.names.extend(change.name().and_then(visible_name));
            if transaction.ending.is_none() {
                timeline.unfinished_names.extend(change.name().and_then(visible_name));
            }
            timeline.has_discards |= matches!(change, DictionaryChange::Discarded(_));
            if let (DictionaryChange::Unnamed(name, Some(id)), Some(end)) = (change, committed) {
                timeline.former_names.entry(*id).or_default().push((end, name.clone()));
                self.internal.remove(id);
            }
        }
        if let Some(name) = commit::imported(&transaction.dictionary)
            && transaction.outcome != Outcome::RolledBack
        {
            let start = transaction.first_lsn;
            let end = committed.unwrap_or(Lsn::MAX);
            let table = transaction.dictionary.iter().find_map(DictionaryChange::table);
            timeline.imports.push(Import {
                name: name.to_vec(),
                table,
                start,
                before: start.unwrap_or_default(),
                end,
            });
        }
    }

    /// A statement may fill its work table, or set up its FULLTEXT index, in a transaction of its own.
    fn attach(&mut self, transaction: &LoggedTransaction) {
        let makers: Option<Vec<_>> =
            transaction.tables.keys().map(|id| self.internal.get(id).copied()).collect();
        let (Some(id), Some((position, is_work))) =
            (transaction.id, makers.and_then(|all| all.first().copied()))
        else {
            return;
        };
        let commit = &mut self.commits[position];
        if is_work || commit.id.is_some_and(|maker| id.0.abs_diff(maker.0) <= NEARBY_IDS) {
            commit.helpers.push(id);
        }
        if !is_work {
            self.internal.retain(|_, (maker, is_work)| *is_work || *maker != position);
        }
    }
}

/// 10.5 fills the table of a `CREATE TABLE … SELECT` in a transaction like any other.
fn find_doubtful_loads(
    statements: &[Statement],
    first_ends: &BTreeMap<TableId, Lsn>,
    evidence: &evidence::Evidence<'_>,
) -> Vec<(String, Range<Lsn>)> {
    let mut loads = Vec::new();
    for statement in statements.iter().filter(|statement| statement.verb() == Some(commit::Verb::Create)) {
        for (name, id) in statement.commits.iter().flat_map(Commit::created) {
            if let (Some(start), Some(end)) = (evidence.first_uses.get(&id), first_ends.get(&id))
                && fulltext_parent(&name).is_none()
                && evidence.is_close(statement.end(), *start)
            {
                loads.push((name, statement.end()..*end));
            }
        }
    }
    loads
}

impl Timeline {
    /// `spaces` are the files before redo.
    pub fn read(stretches: &[Stretch], spaces: &Tablespaces, settings: &Settings) -> Result<Self> {
        Self::read_with(stretches, spaces, settings, |_| {})
    }

    /// The same, and hands each transaction to `visit` on the way.
    pub(crate) fn read_with(
        stretches: &[Stretch],
        spaces: &Tablespaces,
        settings: &Settings,
        mut visit: impl FnMut(LoggedTransaction),
    ) -> Result<Self> {
        let drops_early = stretches.iter().any(|(log, _)| log.has_blocks());
        let mut reader = Reader { drops_early, ..Reader::default() };
        let logs = stretches.iter().map(|(log, range)| (&**log, range.clone()));
        read_transactions(logs, spaces, settings.budget.log_chunk, |transaction| {
            reader.note(&transaction);
            visit(transaction);
            true
        })?;
        let Reader { mut timeline, commits, first_ends, .. } = reader;
        let folder = settings.request.log_dir.as_deref();
        let start = stretches.first().map_or(Lsn(0), |(_, range)| range.start);
        timeline.versions = folder.map(Versions::read).transpose()?.flatten();
        if commits.is_empty() {
            return Ok(timeline);
        }
        let evidence = evidence::Evidence {
            witnessed: folder.map(|folder| statements::read(folder, start)).transpose()?.unwrap_or_default(),
            times: Times::read(folder, start)?,
            versions: timeline.versions.as_ref(),
            first_uses: &timeline.first_uses,
            has_blocks: drops_early,
        };
        timeline.statements = grouping::group(commits, &evidence);
        if evidence.is_blind() {
            timeline.doubtful_loads = find_doubtful_loads(&timeline.statements, &first_ends, &evidence);
        }
        for import in &mut timeline.imports {
            let statement = timeline.statements.iter().find(|statement| statement.end() == import.end);
            import.before =
                statement.map_or(import.before, |statement| statement.before().min(import.before));
        }
        Ok(timeline)
    }

    /// In the order in which they end.
    pub fn imports(&self) -> &[Import] {
        &self.imports
    }

    /// Whether the log has any `DISCARD TABLESPACE`.
    pub fn has_discards(&self) -> bool {
        self.has_discards
    }

    /// The tables that any DDL in the log names.
    pub fn names(&self) -> &BTreeSet<String> {
        &self.names
    }

    /// Whether a transaction that has not ended was changing this table in the dictionary.
    pub fn is_being_defined(&self, name: &str) -> bool {
        self.unfinished_names.contains(name)
    }

    pub(crate) fn first_use(&self, table: TableId) -> Lsn {
        self.first_uses.get(&table).copied().unwrap_or(Lsn::MAX)
    }

    /// Where the first transaction after `lsn` began that changed the definition of this table.
    pub(crate) fn next_change(&self, table: TableId, lsn: Lsn) -> Lsn {
        let commits =
            self.statements.iter().filter(|statement| statement.end() > lsn).flat_map(|it| &it.commits);
        let changing = commits.filter(|commit| commit.tables().any(|id| id == table));
        changing.map(|commit| commit.first_lsn.unwrap_or_default()).min().unwrap_or(Lsn::MAX)
    }

    /// The statement that this transaction is a part of.
    pub(crate) fn statement_of(&self, id: TrxId) -> Option<&Statement> {
        self.statements.iter().find(|statement| statement.ids().contains(&id))
    }

    /// The names of a table from `lsn` on. `current` is the dictionary at that LSN or any later one.
    pub fn names_from<'a>(
        &'a self,
        id: TableId,
        lsn: Lsn,
        current: &'a BTreeMap<TableId, TableRow>,
    ) -> impl Iterator<Item = &'a [u8]> {
        let former = self.former_names.get(&id).into_iter().flatten().filter(move |(until, _)| *until >= lsn);
        former.map(|(_, name)| &name[..]).chain(current.get(&id).map(|row| &row.name[..]))
    }

    /// The tables that a statement created, changed, renamed or dropped.
    pub fn tables_of(&self, statement: &Statement, current: &BTreeMap<TableId, TableRow>) -> Vec<String> {
        let mut tables = Vec::new();
        for commit in &statement.commits {
            for change in &commit.changes {
                let by_id = || self.names_from(change.table()?, commit.lsn.end, current).next();
                let name = change.name().or_else(by_id).and_then(visible_name);
                if let Some(name) = name.filter(|name| !tables.contains(name)) {
                    tables.push(name);
                }
            }
        }
        tables
    }

    /// For each table, the statements after `start` that changed its definition.
    pub fn steps(&self, start: Lsn, current: &BTreeMap<TableId, TableRow>) -> BTreeMap<String, Vec<Step>> {
        let mut steps = BTreeMap::<_, Vec<_>>::new();
        for statement in self.statements.iter().filter(|statement| statement.end() > start) {
            if statement.changes_definitions() {
                for name in self.tables_of(statement, current) {
                    let step = statement.step_for(&name);
                    steps.entry(name).or_default().push(step);
                }
            }
        }
        for steps in steps.values_mut() {
            steps.sort_by_key(|step| step.after);
        }
        steps
    }

    /// The statement that stopping at `lsn` would split, with the nearest LSNs that split none. What precedes
    /// `start` is in the files already.
    pub fn split_at(&self, start: Lsn, lsn: Lsn) -> Option<Split> {
        let find = |lsn| self.statements.iter().find_map(|statement| statement.split_at(start, lsn));
        let mut split = find(lsn)?;
        // Statements of different sessions overlap. Each round moves on, so these end.
        while let Some(earlier) = find(split.before) {
            split.before = earlier.before;
        }
        while let Some(later) = split.after.and_then(find) {
            split.after = later.after;
        }
        Some(split)
    }

    /// The last LSN, from `start` on, that lies before the statement under way at `lsn` and splits no other.
    pub fn safe_before(&self, start: Lsn, lsn: Lsn) -> Lsn {
        let mut commits = self.statements.iter().flat_map(|statement| &statement.commits);
        let running =
            commits.find(|commit| commit.first_lsn.unwrap_or_default() <= lsn && lsn <= commit.lsn.end);
        let lsn = running.map_or(lsn, |commit| commit.lsn.start.min(lsn)).max(start);
        self.split_at(start, lsn).map_or(lsn, |split| split.before)
    }

    /// A table that is new and empty at `lsn`, although the statement that created it may go on to fill it.
    pub fn doubtful_load_at(&self, lsn: Lsn) -> Option<&str> {
        self.doubtful_loads.iter().find(|(_, span)| span.contains(&lsn)).map(|(name, _)| name.as_str())
    }

    /// Two statements on either side of `lsn` that may be one, because the archive has no note of either.
    pub fn doubt_at(&self, lsn: Lsn) -> Option<&Statement> {
        let next =
            self.statements.get(self.statements.partition_point(|statement| statement.before() < lsn))?;
        next.may_continue.filter(|previous_end| *previous_end <= lsn).map(|_| next)
    }
}
