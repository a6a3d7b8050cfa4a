//! Where a dump gets its tables from.

use std::collections::{BTreeMap, BTreeSet};

use recover_dictionary::SYS_INDEXES;
use recover_format::TableId;
use recover_report::Problem;
use recover_schema::ddl_log::{self, DdlLog};
use recover_schema::names::sql_name;

use crate::error::{Error, Result};
use crate::state::{State, Writer};
use crate::table::{Part, Table};

/// The open transactions whose changes a scan must look past.
#[derive(Clone, Copy)]
pub(super) struct Uncommitted<'a> {
    pub state: &'a State<'a>,
    pub writers: &'a [Writer],
}

/// Names are `schema/table`, as files spell them.
pub(super) trait Source: Sync {
    /// For the first line of a script.
    fn describe(&self) -> String;

    /// Those that have a file with this extension.
    fn list(&self, extension: &str) -> Result<BTreeSet<String>>;

    /// Those that InnoDB has rows for.
    fn list_stored(&self) -> Result<BTreeSet<String>>;

    fn read(&self, name: &str, extension: &str) -> Result<Option<Vec<u8>>>;

    fn table(&self, name: &str) -> Result<Table<'_>>;

    fn uncommitted(&self, _part: &Part<'_>) -> Option<Uncommitted<'_>> {
        None
    }

    /// Why a server may end up with other rows in a table that can be read.
    fn doubt(&self, _name: &str) -> Option<Problem> {
        None
    }
}

/// A whole directory that has been rolled back, but for any transactions that only a server can undo.
pub(super) struct Directory<'a> {
    state: &'a State<'a>,
    writers: BTreeMap<TableId, Vec<Writer>>,
    /// As SQL shows them.
    under_ddl: BTreeSet<String>,
}

impl<'a> Directory<'a> {
    pub(super) fn new(state: &'a State<'a>) -> Result<Self> {
        let writers = state.writers(|_| true)?;
        if let Some(writer) = writers.range(..=SYS_INDEXES).flat_map(|(_, writers)| writers).next() {
            return Err(Error::Unsupported(format!(
                "transaction {} is DDL that only a server can roll back. Stop before it; or recover a copy, start and \
                 stop a server on that, and dump it then",
                writer.id
            )));
        }
        let mut under_ddl = BTreeSet::new();
        // A restore has removed that file.
        if state.pages.pool.spaces().files().read_start(ddl_log::FILE_NAME.as_ref(), 0)?.is_some() {
            for (_, step) in DdlLog::read(&state.settings.locations.datadir).running_steps() {
                under_ddl.insert(format!("{}.{}", step.schema, step.table));
                under_ddl.insert(format!("{}.{}", step.old_schema, step.old_table));
            }
        }
        Ok(Self { state, writers, under_ddl })
    }
}

impl Source for Directory<'_> {
    fn describe(&self) -> String {
        format!("the committed state at LSN {}", self.state.lsn)
    }

    fn list(&self, extension: &str) -> Result<BTreeSet<String>> {
        let files = self.state.pages.pool.spaces().files().list(extension)?;
        Ok(files.into_iter().map(|(name, _)| name.to_string()).collect())
    }

    fn list_stored(&self) -> Result<BTreeSet<String>> {
        Ok(self.state.rows.keys().cloned().collect())
    }

    fn read(&self, name: &str, extension: &str) -> Result<Option<Vec<u8>>> {
        self.state.read(name, extension)
    }

    fn table(&self, name: &str) -> Result<Table<'_>> {
        self.state.table(name)
    }

    fn uncommitted(&self, part: &Part<'_>) -> Option<Uncommitted<'_>> {
        Some(Uncommitted { state: self.state, writers: self.writers.get(&part.innodb.id)? })
    }

    fn doubt(&self, name: &str) -> Option<Problem> {
        let table = self.under_ddl.get(&sql_name(name))?;
        let mut problem = Problem::new(
            ddl_log::FILE_NAME.to_owned(),
            "a DDL statement on it was under way, which a server would finish or revert".to_owned(),
            "Recover a copy, start and stop a server on that, and dump it then".to_owned(),
        );
        problem.table = Some(table.clone());
        Some(problem)
    }
}
