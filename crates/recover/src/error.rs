//! Why a run was refused or failed, and what state that leaves.

use std::fmt;
use std::path::PathBuf;

use recover_format::Lsn;

/// What has become of the directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Aftermath {
    Unchanged,
    /// It is half written, and no server starts on it. The same command finishes the job.
    Interrupted,
}

#[derive(Debug)]
pub struct Error {
    cause: Box<Cause>,
    aftermath: Aftermath,
}

impl Error {
    pub fn aftermath(&self) -> Aftermath {
        self.aftermath
    }

    pub(crate) fn interrupted(cause: impl Into<Cause>) -> Self {
        Self { cause: Box::new(cause.into()), aftermath: Aftermath::Interrupted }
    }

    pub(crate) fn unchanged(cause: impl Into<Cause>) -> Self {
        Self { cause: Box::new(cause.into()), aftermath: Aftermath::Unchanged }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let aftermath = match self.aftermath {
            Aftermath::Unchanged => "Nothing was changed.",
            Aftermath::Interrupted => {
                "The directory is partly written, and a server will refuse to start on it. Run the same command again to finish."
            }
        };
        write!(formatter, "{}. {aftermath}", self.cause)
    }
}

impl std::error::Error for Error {}

pub(crate) type Result<T, E = Cause> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Cause {
    #[error(transparent)]
    File(#[from] recover_storage::FileError),
    #[error(transparent)]
    Log(#[from] recover_log::Error),
    #[error(transparent)]
    Tablespace(#[from] recover_tablespace::Error),
    #[error(transparent)]
    Redo(#[from] recover_apply::Error),
    #[error(transparent)]
    Tree(#[from] recover_btree::Error),
    #[error(
        "{count} transaction(s) were prepared for the binary log, which alone knows whether they committed, but \
         {problem}. Name its folder with --binlog-dir, or decide with --prepared commit, rollback or keep"
    )]
    Undecided { count: usize, problem: String },
    #[error("cannot start threads: {0}. Try a lower --threads")]
    Threads(#[from] rayon::ThreadPoolBuildError),
    #[error(
        "{} is locked by a running server or another recover. Stop that, or work on a copy (not one made of hard links)",
        .0.display()
    )]
    Locked(PathBuf),
    #[error("--output {} {problem}. Name a new or empty directory outside the source", path.display())]
    BadOutput { path: PathBuf, problem: &'static str },
    #[error("an earlier run was interrupted while it wrote {}. Finish that first: run recover on it in place", .0.display())]
    Unfinished(PathBuf),
    #[error("{0}")]
    Usage(&'static str),
    #[error("{place}: {problem}. Correct that line, or give the settings as flags")]
    OptionFile { place: crate::settings::Place, problem: String },
    #[error(
        "{place} names {}, which is outside the copy and may hold the original files. Copy that folder and name the \
         copy with --{flag}, or use --output",
        folder.display()
    )]
    FolderOfOriginal { place: crate::settings::Place, folder: PathBuf, flag: &'static str },
    #[error(transparent)]
    KeyFile(#[from] recover_crypto::KeyFileError),
    #[error(
        "cannot stop at LSN {target}: {reason}. The earliest reachable LSN is {earliest} and the latest is {latest}"
    )]
    Unreachable { target: Lsn, reason: String, earliest: Lsn, latest: Lsn },
    #[error(
        "cannot stop at LSN {target}, or at any other: {reason}, and the usable log ends at LSN {latest}. The data \
         files are newer than the log; use the ib_logfile0 that belongs to them, or restore a backup"
    )]
    NothingReachable { target: Lsn, reason: String, latest: Lsn },
    #[error(
        "the system tablespace has {expected} pages, but its files, which end with {}, hold only {found}. Copy them \
         again, or name them all with --innodb-data-file-path",
        last.display()
    )]
    ShortSystemTablespace { last: PathBuf, expected: u32, found: u32 },
}
