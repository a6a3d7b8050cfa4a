//! `recover.json`: what was asked of a directory, and how that ended.
//!
//! It describes one particular clean log. A server adds to that log before it changes anything, which
//! makes the record void.

use std::io::{BufReader, Read};
use std::path::Path;

use recover_format::Lsn;
use recover_log::CleanLog;
use serde::{Deserialize, Serialize};

use crate::{Options, PreparedPolicy, Report};

pub(crate) const FILE_NAME: &str = "recover.json";
const VERSION: u32 = 1;
const LONGEST: u64 = 64 << 20;

/// The options that decide the result.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Request {
    pub target_lsn: Option<Lsn>,
    pub rollback: bool,
    pub prepared: PreparedPolicy,
}

impl Request {
    pub(crate) fn new(options: &Options) -> Self {
        Self { target_lsn: options.target_lsn, rollback: options.rollback, prepared: options.prepared }
    }
}

/// The directory that an output was made from, and how far its log went.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Origin {
    pub datadir: String,
    pub checkpoint_lsn: Lsn,
    pub end_lsn: Lsn,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Record {
    version: u32,
    pub request: Request,
    pub origin: Option<Origin>,
    pub log: CleanLog,
    pub report: Report,
}

impl Record {
    pub(crate) fn new(request: Request, origin: Option<Origin>, log: CleanLog, report: &Report) -> Self {
        // Times would make the files of two equal runs differ.
        Self {
            version: VERSION,
            request,
            origin,
            log,
            report: Report { seconds: Default::default(), ..report.clone() },
        }
    }

    /// The record of a directory, if it has one that still holds. One that cannot be read is as good as
    /// none: running again on a finished directory finds nothing to do.
    pub(crate) fn read(datadir: &Path, log_file: &Path) -> Option<Self> {
        let file = std::fs::File::open(datadir.join(FILE_NAME)).ok()?;
        let record: Self = serde_json::from_reader(BufReader::new(file.take(LONGEST))).ok()?;
        (record.version == VERSION && record.log.is_at(log_file)).then_some(record)
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        serde_json::to_vec_pretty(self).unwrap_or_default()
    }
}
