//! What a life has left behind, and what is known to have happened in it.

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::PathBuf;

use super::contents::Contents;
use super::ring::WrittenLog;
use crate::files::outside;
use crate::server::Setup;

/// What the live server showed while nobody committed.
pub(super) struct Mark {
    pub lsn: u64,
    pub contents: Contents,
    /// The server that was running.
    pub setup: Setup,
    /// How often `RESET MASTER` had begun a new series of binary logs.
    pub series: usize,
    pub position: String,
    pub gtid: String,
    /// A time at which the archiver had seen all of this, and nothing later.
    pub time: Option<String>,
}

/// A statement that ran alone between two marks, and committed something in InnoDB.
pub(super) struct Statement {
    pub sql: String,
    pub is_ddl: bool,
    /// A FULLTEXT search has lost a result by it, which InnoDB notes in a transaction of its own.
    pub removes_matches: bool,
    /// The mark before it. The next one is after it.
    pub before: usize,
    pub lsns: Range<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum BaseKind {
    Backup,
    StoppedCopy,
    Killed,
}

/// Something from which a restore can start.
#[derive(Clone)]
pub(super) struct Base {
    pub kind: BaseKind,
    pub folder: PathBuf,
    /// Oldest first.
    pub increments: Vec<PathBuf>,
    /// Where the log stood when `folder` was begun.
    pub first_lsn: u64,
    /// The first mark after it. The tables of other engines are the same there.
    pub next_mark: usize,
    /// Whether it holds just what that mark shows.
    pub equals_next_mark: bool,
    /// Whether DDL was under way while it, or one of its increments, was taken.
    pub overlaps_ddl: bool,
    /// Whether `folder` may lack an imported file. `first_lsn` then lies before that import.
    pub lacks_import: bool,
}

#[derive(Default)]
pub(super) struct Record {
    pub folder: PathBuf,
    pub marks: Vec<Mark>,
    pub statements: Vec<Statement>,
    pub bases: Vec<Base>,
    /// The stretches of log in which clients were committing.
    pub traffic: Vec<Range<u64>>,
    /// Those of each DDL statement, failed and interrupted ones included.
    pub ddl: Vec<Range<u64>>,
    /// Those in which the archiver was given no chance to see each version of a definition.
    pub unwatched: Vec<Range<u64>>,
    pub imports: Vec<Range<u64>>,
    /// The restart at which the server made new undo tablespaces, if any.
    pub new_undo_files: Option<Range<u64>>,
    pub failed_backups: u64,
    /// The errors that the live servers logged.
    pub logged_errors: BTreeSet<String>,
    pub log: WrittenLog,
}

impl Record {
    pub(super) fn datadir(&self) -> PathBuf {
        self.folder.join("live")
    }

    /// The live server's `DATA DIRECTORY`.
    pub(super) fn remote_folder(&self) -> PathBuf {
        outside(&self.datadir())
    }

    pub(super) fn archive(&self) -> PathBuf {
        self.folder.join("archive")
    }

    /// The copy of one series of binary logs.
    pub(super) fn binlogs(&self, series: usize) -> PathBuf {
        self.folder.join(format!("binlog-{series}"))
    }

    pub(super) fn last_mark(&self) -> &Mark {
        self.marks.last().expect("a life begins with a mark")
    }
}

pub(super) fn overlaps(left: &Range<u64>, right: &Range<u64>) -> bool {
    left.start < right.end && right.start < left.end
}

/// The errors in a server's error log, without their times.
pub(super) fn errors_in(log: &str) -> impl Iterator<Item = &str> {
    log.lines().filter_map(|line| Some(line.split_once("[ERROR] ")?.1))
}
