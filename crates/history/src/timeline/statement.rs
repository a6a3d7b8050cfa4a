//! One DDL statement, and the commits that it made.

use std::collections::BTreeSet;
use std::ops::Range;

use recover_format::{Lsn, TrxId};
use recover_schema::names::{is_intermediate, whole_table};
use serde::Serialize;

use super::commit::{Commit, Verb};

/// Which DDL statement a transaction belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum StatementKind {
    /// With or without `SELECT`.
    CreateTable,
    /// Both its drop and its creation.
    CreateOrReplaceTable,
    /// Of any kind, also on partitions.
    AlterTable,
    /// Of one table or several.
    RenameTable,
    /// Also `ALTER TABLE … TRUNCATE PARTITION`.
    TruncateTable,
    /// Of one table or several.
    DropTable,
    /// With all its tables.
    DropDatabase,
    /// The table loses its file.
    DiscardTablespace,
    /// The table gets a file whose pages are in no log.
    ImportTablespace,
}

impl StatementKind {
    /// As SQL spells it.
    pub fn keywords(self) -> &'static str {
        match self {
            Self::CreateTable => "CREATE TABLE",
            Self::CreateOrReplaceTable => "CREATE OR REPLACE TABLE",
            Self::AlterTable => "ALTER TABLE",
            Self::RenameTable => "RENAME TABLE",
            Self::TruncateTable => "TRUNCATE TABLE",
            Self::DropTable => "DROP TABLE",
            Self::DropDatabase => "DROP DATABASE",
            Self::DiscardTablespace => "DISCARD TABLESPACE",
            Self::ImportTablespace => "IMPORT TABLESPACE",
        }
    }
}

/// A statement that a target would split.
pub struct Split {
    /// One that it is about, as InnoDB names it.
    pub table: String,
    /// The last LSN at which none of it has committed.
    pub before: Lsn,
    /// `None` if it does not end in this log.
    pub after: Option<Lsn>,
}

/// One statement, as it concerns one table.
#[derive(Clone, Copy)]
pub struct Step {
    /// Where its first transaction began.
    pub first_lsn: Lsn,
    /// The start of its first commit's mini-transaction, and the end of its last one's.
    pub before: Lsn,
    /// The end of its last commit, or the highest LSN if it is unfinished.
    pub after: Lsn,
    /// It was over, and had changed all its files, before the log passed this LSN. The highest if unknown.
    pub over: Lsn,
    /// It only adds a table or partitions, or drops partitions. The `.frm` file then changes before the commits.
    pub is_definition_first: bool,
    /// It is known to be an `ALTER TABLE`.
    pub is_alteration: bool,
    /// It gives InnoDB no table or partition to keep.
    pub builds_nothing: bool,
}

/// One DDL statement.
pub struct Statement {
    /// Never empty, and in order.
    pub(crate) commits: Vec<Commit>,
    /// What the archive knows it to be.
    pub(crate) witnessed_kind: Option<StatementKind>,
    /// Whether the archive has a note of it.
    pub(crate) is_witnessed: bool,
    /// See [`Step::over`].
    pub(crate) over: Lsn,
    /// It has work tables or half-built indexes where the log ends.
    pub(crate) is_unfinished: bool,
    /// The end of the statement before it, if the two may be one.
    pub(crate) may_continue: Option<Lsn>,
    /// For `DROP DATABASE`: the schema, and an LSN from before the statement removed any file.
    pub dropped_schema: Option<(String, Lsn)>,
}

impl Statement {
    pub(crate) fn new(commit: Commit) -> Self {
        Self {
            commits: vec![commit],
            witnessed_kind: None,
            is_witnessed: false,
            over: Lsn::MAX,
            is_unfinished: false,
            may_continue: None,
            dropped_schema: None,
        }
    }

    /// The last LSN at which none of it has committed.
    pub fn before(&self) -> Lsn {
        self.commits.first().map_or(Lsn(0), |commit| commit.lsn.start)
    }

    /// Where its first transaction began. `None` if that was before the log.
    pub fn first_lsn(&self) -> Option<Lsn> {
        self.commits.first()?.first_lsn
    }

    /// The end of its last commit.
    pub fn end(&self) -> Lsn {
        self.commits.last().map_or(Lsn(0), |commit| commit.lsn.end)
    }

    /// The LSNs of its last commit.
    pub(crate) fn last_commit(&self) -> Range<Lsn> {
        self.commits.last().map(|commit| commit.lsn.clone()).unwrap_or_default()
    }

    /// Whether it has work tables or half-built indexes where the log ends.
    pub fn is_unfinished(&self) -> bool {
        self.is_unfinished
    }

    /// Those of its commits, and of the transactions that fill its internal tables.
    pub fn ids(&self) -> Vec<TrxId> {
        let ids = self.commits.iter().flat_map(|commit| commit.id.iter().chain(&commit.helpers));
        ids.copied().collect()
    }

    /// The one thing that all its commits do, on tables that the user knows.
    pub(crate) fn verb(&self) -> Option<Verb> {
        if self.truncates_by_renaming() {
            return Some(Verb::Truncate);
        }
        let verb = self.commits.first()?.verb;
        let has_work_tables =
            |commit: &Commit| commit.lost.union(&commit.gained).any(|name| is_intermediate(name));
        let is_uniform = self.commits.iter().all(|commit| commit.verb == verb && !has_work_tables(commit));
        if is_uniform { Some(verb) } else { None }
    }

    /// 10.5 gives the table a work name and creates it anew in one commit, and drops the old one in another.
    fn truncates_by_renaming(&self) -> bool {
        let replaces = |commit: &Commit| {
            let created = commit.created();
            !commit.lost.is_empty()
                && commit.gained.iter().any(|name| is_intermediate(name))
                && commit
                    .lost
                    .iter()
                    .all(|name| !is_intermediate(name) && created.iter().any(|(new, _)| new == name))
        };
        let clears_up = |commit: &Commit| {
            commit.verb == Verb::Drop && commit.lost.iter().all(|name| is_intermediate(name))
        };
        self.commits.first().is_some_and(replaces)
            && self.commits.iter().all(|commit| replaces(commit) || clears_up(commit))
    }

    /// The names that it takes from tables and partitions.
    pub fn lost(&self) -> impl Iterator<Item = &String> {
        self.commits.iter().flat_map(|commit| &commit.lost)
    }

    /// The names that it gives to tables and partitions.
    pub fn gained(&self) -> impl Iterator<Item = &String> {
        self.commits.iter().flat_map(|commit| &commit.gained)
    }

    /// The whole tables that its commits name.
    pub fn whole_tables(&self) -> BTreeSet<String> {
        let names = self.commits.iter().flat_map(Commit::names).filter(|name| !name.contains("/#sql"));
        names.map(|name| whole_table(&name).to_owned()).collect()
    }

    /// `outlives` says whether a table exists both before and after it.
    pub fn kind(&self, outlives: impl Fn(&str) -> bool) -> StatementKind {
        let is_of_partitions = || self.whole_tables().iter().any(|table| outlives(table));
        let count_partitions = |names: Vec<&String>| names.iter().filter(|name| name.contains("#P#")).count();
        match self.verb() {
            _ if self.commits.iter().any(|commit| commit.verb == Verb::Import) => {
                StatementKind::ImportTablespace
            }
            Some(Verb::Discard) => StatementKind::DiscardTablespace,
            Some(Verb::Truncate) => StatementKind::TruncateTable,
            _ if let Some(kind) = self.witnessed_kind => kind,
            Some(Verb::Create) if !is_of_partitions() => StatementKind::CreateTable,
            Some(Verb::Drop) if !is_of_partitions() => StatementKind::DropTable,
            Some(Verb::Rename)
                if count_partitions(self.lost().collect()) == count_partitions(self.gained().collect()) =>
            {
                StatementKind::RenameTable
            }
            _ => StatementKind::AlterTable,
        }
    }

    pub(crate) fn changes_definitions(&self) -> bool {
        let is_exchange = self.gained().any(|name| name.contains("/#sql-exchange-"));
        !is_exchange && !matches!(self.verb(), Some(Verb::Truncate | Verb::Discard | Verb::Import))
    }

    pub(crate) fn step_for(&self, table: &str) -> Step {
        let drops_partitions =
            self.verb() == Some(Verb::Drop) && self.lost().all(|name| name.contains("#P#"));
        let creates = |commit: &Commit| {
            commit.verb == Verb::Create && commit.gained.iter().any(|name| whole_table(name) == table)
        };
        let is_new = self.commits.last().is_some_and(creates);
        let is_alteration = self.witnessed_kind == Some(StatementKind::AlterTable);
        Step {
            first_lsn: self.first_lsn().unwrap_or_default(),
            before: self.before(),
            after: if self.is_unfinished { Lsn::MAX } else { self.end() },
            over: self.over.max(self.end()),
            is_definition_first: is_new || drops_partitions,
            is_alteration,
            builds_nothing: self.gained().all(|name| is_intermediate(name)),
        }
    }

    /// Whether `lsn` lies between its commits after `start`. A server drops a half-built index by itself.
    pub(crate) fn split_at(&self, start: Lsn, lsn: Lsn) -> Option<Split> {
        let first =
            self.commits.iter().find(|commit| commit.lsn.end > start && commit.verb != Verb::BeginIndex)?;
        if lsn <= first.lsn.start || (lsn >= self.end() && !self.is_unfinished) {
            return None;
        }
        let table = self.whole_tables().into_iter().next().or_else(|| first.names().into_iter().next());
        let after = if self.is_unfinished { None } else { Some(self.end()) };
        Some(Split { table: table.unwrap_or_default(), before: first.lsn.start, after })
    }
}
