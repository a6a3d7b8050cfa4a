//! The options that decide what the result holds.

use std::path::PathBuf;

use recover_format::Lsn;
use recover_schema::names::names_table;

use crate::{Options, PreparedPolicy, Target};

/// What a run is asked for. The default is the end of the directory's own log, without rollback.
#[derive(Clone, Debug, Default)]
pub struct Request {
    /// Where to stop.
    pub target: Target,
    /// If false, unfinished transactions stay as they are.
    pub rollback: bool,
    /// What becomes of prepared transactions.
    pub prepared: PreparedPolicy,
    /// The folder with later log.
    pub log_dir: Option<PathBuf>,
    /// The folder with the binary log.
    pub binlog_dir: Option<PathBuf>,
    /// Where the marker of the checkpoint to start from begins.
    pub start_lsn: Option<Lsn>,
    /// Oldest first.
    pub incremental_dirs: Vec<PathBuf>,
    /// The tables to give up, as they were typed.
    pub skip_tables: Vec<String>,
    /// Go on even if `.frm` files will be out of step with the tables.
    pub accept_stale_definitions: bool,
    /// Set if no server is to start on the result, which is only read: the tables to read as they were typed, or
    /// none for all.
    pub reading: Option<Vec<String>>,
}

impl Request {
    pub(crate) fn new(options: &Options) -> Self {
        Self {
            target: options.target,
            rollback: options.rollback,
            prepared: options.prepared,
            log_dir: options.log_dir.clone(),
            binlog_dir: options.binlog_dir.clone(),
            start_lsn: options.start_lsn,
            incremental_dirs: options.incremental_dirs.clone(),
            skip_tables: options.skip_tables.clone(),
            accept_stale_definitions: options.accept_stale_definitions,
            reading: None,
        }
    }

    /// Whether the table that InnoDB calls `name` is asked for.
    pub fn concerns(&self, name: &str) -> bool {
        let tables = self.reading.as_deref().unwrap_or_default();
        tables.is_empty() || tables.iter().any(|typed| names_table(typed, name))
    }
}
