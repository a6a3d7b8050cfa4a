//! `recover.json`: what was asked of a directory, and how that ended.
//!
//! It describes one particular clean log. A server adds to that log before it changes anything, which
//! makes the record void.

use std::io::ErrorKind::{FileTooLarge, NotADirectory, NotFound};
use std::path::{Path, PathBuf};

use recover_config::{PreparedPolicy, Request, Target};
use recover_format::Lsn;
use recover_log::CleanLog;
use recover_storage::{FileError, Storage, read_small_file};
use serde::{Deserialize, Serialize};

use crate::Report;

const VERSION: u32 = 1;
const LONGEST: u64 = 64 << 20;

/// The options that decide the result.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct StoredRequest {
    /// Where to stop.
    pub target: Target,
    /// Whether to roll back.
    pub rollback: bool,
    /// What to do with prepared transactions.
    pub prepared: PreparedPolicy,
    log_dir: Option<String>,
    binlog_dir: Option<String>,
    start_lsn: Option<Lsn>,
    incremental_dirs: Vec<String>,
    skip_tables: Vec<String>,
}

impl StoredRequest {
    pub(crate) fn new(request: &Request) -> Self {
        let folder =
            |path: &PathBuf| path.canonicalize().unwrap_or_else(|_| path.clone()).display().to_string();
        Self {
            target: request.target,
            rollback: request.rollback,
            prepared: request.prepared,
            log_dir: request.log_dir.as_ref().map(folder),
            binlog_dir: request.binlog_dir.as_ref().map(folder),
            start_lsn: request.start_lsn,
            incremental_dirs: request.incremental_dirs.iter().map(folder).collect(),
            skip_tables: request.skip_tables.clone(),
        }
    }

    /// Whether it is to follow a log that may have grown since, without finishing the directory.
    pub fn is_open_ended(&self) -> bool {
        !self.rollback && self.target == Target::End && self.log_dir.is_some()
    }
}

/// The directory that an output was made from, and how far its log went.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Origin {
    /// Its absolute path.
    pub datadir: String,
    /// Where redo started.
    pub checkpoint_lsn: Lsn,
    /// Where the log ended.
    pub end_lsn: Lsn,
}

/// The contents of `recover.json`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Record {
    version: u32,
    /// What the run was asked for.
    pub request: StoredRequest,
    /// Set in an output.
    pub origin: Option<Origin>,
    /// The log that the run wrote.
    pub log: CleanLog,
    /// What it reported, without its times.
    pub report: Report,
}

impl Record {
    /// In the data directory.
    pub const FILE_NAME: &str = "recover.json";

    /// For a run that is about to publish.
    pub fn new(request: &Request, origin: Option<Origin>, log: CleanLog, report: &Report) -> Self {
        // Times would make the files of two equal runs differ.
        Self {
            version: VERSION,
            request: StoredRequest::new(request),
            origin,
            log,
            report: Report { seconds: Default::default(), ..report.clone() },
        }
    }

    /// The record of a directory, if it has one that still holds. One that is damaged is as good as
    /// none: running again on a finished directory finds nothing to do.
    pub fn read(storage: &Storage, datadir: &Path, log_file: &Path) -> Result<Option<Self>, FileError> {
        let bytes = match read_small_file(&datadir.join(Self::FILE_NAME), LONGEST) {
            Err(error) if matches!(error.kind(), NotFound | NotADirectory | FileTooLarge) => return Ok(None),
            other => other?,
        };
        let Ok(record) = serde_json::from_slice::<Self>(&bytes) else { return Ok(None) };
        Ok(if record.version == VERSION && record.log.is_at(storage, log_file) { Some(record) } else { None })
    }

    /// Another binary log makes another request only if it could settle a doubt about the position.
    pub fn answers(&self, request: &Request) -> bool {
        let mut request = StoredRequest::new(request);
        if self.report.binlog_caveat.is_none() {
            request.binlog_dir.clone_from(&self.request.binlog_dir);
        }
        self.request == request
    }

    /// As the file has it.
    pub fn to_bytes(&self) -> Vec<u8> {
        serde_json::to_vec_pretty(self).unwrap_or_default()
    }
}
