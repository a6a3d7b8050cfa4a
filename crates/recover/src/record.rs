//! `recover.json`: what was asked of a directory, and how that ended.
//!
//! It describes one particular clean log. A server replaces that log when it first writes, which makes
//! the record void.

use std::io::Read;
use std::path::{Path, PathBuf};

use recover_format::Lsn;
use recover_log::clean_log;
use serde::{Deserialize, Serialize};

use crate::{Options, Report};

pub(crate) const FILE_NAME: &str = "recover.json";
const VERSION: u32 = 1;
const LONGEST: u64 = 64 << 20;

/// The options that decide the result.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Request {
    pub target_lsn: Option<Lsn>,
    pub rollback: bool,
}

impl Request {
    pub(crate) fn new(options: &Options) -> Self {
        Self { target_lsn: options.target_lsn, rollback: options.rollback }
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
    log_lsn: Lsn,
    log_creator: String,
    pub report: Report,
}

fn read_start(path: PathBuf, limit: u64) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    std::fs::File::open(path).ok()?.take(limit).read_to_end(&mut bytes).ok()?;
    Some(bytes)
}

impl Record {
    pub(crate) fn new(
        request: Request,
        origin: Option<Origin>,
        log_lsn: Lsn,
        log_creator: String,
        report: Report,
    ) -> Self {
        Self { version: VERSION, request, origin, log_lsn, log_creator, report }
    }

    /// The record of a directory, if it has one that still holds. One that cannot be read is as good as
    /// none: running again on a finished directory finds nothing to do.
    pub(crate) fn read(datadir: &Path, log_file: &Path) -> Option<Self> {
        let record: Self = serde_json::from_slice(&read_start(datadir.join(FILE_NAME), LONGEST)?).ok()?;
        let expected = record.clean_log();
        (record.version == VERSION && read_start(log_file.to_owned(), expected.len() as u64 + 1)? == expected)
            .then_some(record)
    }

    pub(crate) fn clean_log(&self) -> Vec<u8> {
        clean_log(self.log_lsn, &self.log_creator)
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        // Times would make the files of two equal runs differ.
        let report = Report { seconds: Default::default(), ..self.report.clone() };
        let timeless = Self {
            report,
            request: self.request.clone(),
            origin: self.origin.clone(),
            log_creator: self.log_creator.clone(),
            ..*self
        };
        serde_json::to_vec_pretty(&timeless).unwrap_or_default()
    }
}
