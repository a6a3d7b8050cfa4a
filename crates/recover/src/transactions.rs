//! Listing the transactions in the log.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use recover_archive::times::Times;
use recover_config::Settings;
use recover_dictionary::{Dictionary, TableRow};
use recover_format::{Lsn, TableId, TrxId};
pub use recover_history::StatementKind;
use recover_history::reach::find_earliest;
use recover_history::transactions::{LoggedTransaction, read_transactions};
pub use recover_history::transactions::{Outcome, RowCounts};
use recover_history::{Timeline, Until, undo_change};
use recover_schema::names::{
    is_intermediate, names_table, sql_name, visible_name, warn_of_unknown, whole_table,
};
use serde::Serialize;

use crate::cause::Result;
use crate::{Error, Options, Progress, view};

/// The server keeps these in step with the user's tables.
const BOOKKEEPING: [&str; 4] = [
    "mysql/innodb_table_stats",
    "mysql/innodb_index_stats",
    "mysql/transaction_registry",
    "mysql/gtid_slave_pos",
];

/// One transaction, as the log shows it.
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
    /// How it stands at the end of the log.
    pub outcome: Outcome,
    /// Those whose rows it changed.
    pub tables: Vec<TableChanges>,
    /// The tables that it created, altered, renamed or dropped.
    pub ddl: Vec<String>,
    /// The DDL statement that it is a part of.
    pub statement: Option<Statement>,
    /// False if the files are already past the LSN just before it, or before its statement.
    pub reachable: bool,
}

/// What a transaction did to the rows of one table.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct TableChanges {
    /// As InnoDB has it: `schema/table`, in the file name encoding.
    pub name: String,
    /// As SQL shows it: `schema.table`.
    pub sql_name: String,
    /// Whether the server changes it by itself, as for a FULLTEXT index or statistics.
    pub internal: bool,
    /// How many it inserted, updated and deleted.
    #[serde(flatten)]
    pub rows: RowCounts,
}

impl TableChanges {
    /// Whether `typed` means this table, as the value of `--table` does.
    pub fn is_named(&self, typed: &str) -> bool {
        names_table(typed, &self.name)
    }
}

/// A DDL statement. As a target, any of its ids stands for all of it.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Statement {
    /// Which statement it was.
    pub kind: StatementKind,
    /// Those of all its transactions.
    pub ids: Vec<TrxId>,
    /// Like [`TableChanges::name`].
    pub tables: Vec<String>,
    /// Where the first of them began. `None` if that was before the log.
    pub first_lsn: Option<Lsn>,
    /// The end of its last commit. `None` if it has not ended where the log does.
    pub commit_lsn: Option<Lsn>,
    /// When `recover archive` saw that commit, in RFC 3339.
    pub time: Option<String>,
}

/// Whether the later log of `options` is an archive that has times.
pub fn has_times(options: &Options) -> bool {
    options.log_dir.as_ref().is_some_and(|folder| folder.join(recover_archive::times::FILE_NAME).exists())
}

/// Hands `visit` each transaction that touched `table`, or any, as it ends and then those that do not, for as
/// long as it returns true. Returns what keeps the log from being read further, if anything does.
pub fn list_transactions(
    options: &Options,
    table: Option<&str>,
    progress: &dyn Progress,
    visit: &mut (dyn FnMut(Transaction) -> bool + Send),
) -> Result<Option<String>, Error> {
    view::look(options, |settings| list(settings, table, progress, visit))
}

pub(crate) fn list(
    settings: &Settings,
    wanted: Option<&str>,
    progress: &dyn Progress,
    visit: &mut (dyn FnMut(Transaction) -> bool + Send),
) -> Result<Option<String>> {
    let mut base = view::read_base(settings, Until::Obstacle, progress)?;
    let mut obstacle = view::describe_obstacle(&base);
    // The transactions after that are in undo tablespaces which the base knows nothing of.
    if let Some(before) = undo_change::find(&base)? {
        obstacle = Some(recover_history::Error::UndoChanged { before }.to_string());
        drop(base);
        base = view::read_base(settings, Until::Lsn(before), progress)?;
    }
    let files = base.look_at_spaces()?;
    let reached = base.survey().reached;
    let stretches: Vec<_> = base
        .stretches
        .iter()
        .map(|(log, range)| (log.clone(), range.start..range.end.min(reached)))
        .collect();
    let (current, system_tables) = {
        let spaces = base.look_at_spaces()?.without_tables();
        let pool = view::redo(&base, &spaces, progress)?;
        let dictionary = Dictionary::open(&pool)?;
        let rows = dictionary.all_tables()?.into_iter().map(|row| (row.id, row));
        (rows.collect(), dictionary.system_tables().map(|table| table.id).into())
    };
    let timeline = Timeline::read(&stretches, &files, settings)?;
    // These stand at the end of their own log, which spares reading every page.
    let earliest = if base.is_backup() || base.marks.is_some() || base.checkpoint.marker_end == base.own_end {
        base.own_end
    } else {
        find_earliest(&base, &files, progress)?.lsn
    };
    let times = Times::read(settings.request.log_dir.as_deref(), base.checkpoint.lsn)?;
    let mut lister = Lister { timeline, current, system_tables, times, earliest, statements: HashMap::new() };
    lister.describe_statements();
    if let Some(wanted) = wanted {
        let current = lister.current.values().filter_map(|row| str::from_utf8(&row.name).ok());
        let names = current.chain(lister.timeline.names().iter().map(String::as_str));
        if let Some(warning) = warn_of_unknown("--table", wanted, names) {
            progress.warn(&warning);
        }
    }
    let is_wanted = |transaction: &Transaction| {
        let mut names = transaction.tables.iter().map(|table| &table.name).chain(&transaction.ddl);
        wanted.is_none_or(|wanted| names.any(|name| names_table(wanted, name)))
    };
    let logs = stretches.iter().map(|(log, range)| (&**log, range.clone()));
    read_transactions(logs, &files, settings.budget.log_chunk, |logged| {
        let transaction = lister.describe(logged);
        !is_wanted(&transaction) || visit(transaction)
    })?;
    Ok(obstacle)
}

struct Lister {
    timeline: Timeline,
    /// The dictionary at the end of the log.
    current: BTreeMap<TableId, TableRow>,
    system_tables: BTreeSet<TableId>,
    times: Times,
    earliest: Lsn,
    /// By each of their ids, with the last LSN before them.
    statements: HashMap<TrxId, (Statement, Lsn)>,
}

impl Lister {
    fn time_of(&self, lsn: Option<Lsn>) -> Option<String> {
        self.times.time_of(lsn?).map(|time| format!("{time:.3}"))
    }

    fn describe_statements(&mut self) {
        // Going backwards from the dictionary tells whether a table had other partitions at each statement.
        let mut parts = BTreeMap::<String, i64>::new();
        for name in self.current.values().filter_map(|row| visible_name(&row.name)) {
            *parts.entry(name).or_default() += 1;
        }
        for statement in self.timeline.statements.iter().rev() {
            let mut change = BTreeMap::<&str, i64>::new();
            for (name, amount) in
                statement.gained().map(|name| (name, 1)).chain(statement.lost().map(|name| (name, -1)))
            {
                *change.entry(whole_table(name)).or_default() +=
                    if is_intermediate(name) { 0 } else { amount };
            }
            let kind = statement.kind(|table| {
                let after = parts.get(table).copied().unwrap_or(0);
                after > 0 && after > change.get(table).copied().unwrap_or(0)
            });
            for (table, amount) in change {
                *parts.entry(table.to_owned()).or_default() -= amount;
            }
            let commit_lsn = if statement.is_unfinished() { None } else { Some(statement.end()) };
            let described = Statement {
                kind,
                ids: statement.ids(),
                tables: self.timeline.tables_of(statement, &self.current),
                first_lsn: statement.first_lsn(),
                commit_lsn,
                time: self.time_of(commit_lsn),
            };
            for id in &described.ids {
                self.statements.insert(*id, (described.clone(), statement.before()));
            }
        }
    }

    /// The name that a table had at `lsn`, or got next if that was a work table's.
    fn name_of(&self, id: TableId, lsn: Option<Lsn>) -> String {
        let names = self.timeline.names_from(id, lsn.unwrap_or(Lsn::MAX), &self.current);
        let names: Vec<_> = names.map(String::from_utf8_lossy).collect();
        let name = names.iter().find(|name| !is_intermediate(name)).or(names.first());
        name.map_or_else(|| format!("(table {id})"), |name| name.to_string())
    }

    fn describe(&self, logged: LoggedTransaction) -> Transaction {
        let commit_lsn = logged.ending.as_ref().map(|lsn| lsn.end);
        let mut ddl = BTreeSet::new();
        for change in &logged.dictionary {
            let by_name = change.name().map(|name| String::from_utf8_lossy(name).into_owned());
            ddl.extend(by_name.or_else(|| Some(self.name_of(change.table()?, commit_lsn))));
        }
        let mut tables = Vec::new();
        for (id, rows) in logged.tables.into_iter().filter(|(id, _)| !self.system_tables.contains(id)) {
            let name = self.name_of(id, commit_lsn);
            let is_unknown = name.starts_with("(table ");
            let internal = (visible_name(name.as_bytes()).is_none() && !is_unknown)
                || name.contains("#i#")
                || BOOKKEEPING.contains(&name.as_str());
            tables.push(TableChanges { sql_name: sql_name(&name), name, internal, rows });
        }
        let (statement, before) = logged.id.and_then(|id| self.statements.get(&id)).cloned().unzip();
        let before = before.or(logged.ending.map(|lsn| lsn.start));
        Transaction {
            id: logged.id,
            first_lsn: logged.first_lsn,
            commit_lsn,
            time: self.time_of(commit_lsn),
            outcome: logged.outcome,
            tables,
            ddl: ddl.into_iter().filter(|name| !is_intermediate(name)).collect(),
            statement,
            reachable: before.is_none_or(|before| before >= self.earliest),
        }
    }
}
