//! Why the history cannot be read, or a target in it cannot be reached.

use std::path::PathBuf;

use recover_format::{Lsn, PageId, TrxId};

use crate::transactions::ReadError;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// Why the history cannot be read, or a target in it cannot be reached.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each field's part is spelled out in its message")]
pub enum Error {
    /// A file cannot be read or written.
    #[error(transparent)]
    File(#[from] recover_storage::FileError),
    /// The redo log cannot be used.
    #[error(transparent)]
    Log(#[from] recover_log::Error),
    /// A data file or a page cannot be used.
    #[error(transparent)]
    Tablespace(#[from] recover_tablespace::Error),
    /// An index cannot be read.
    #[error(transparent)]
    Tree(#[from] recover_btree::Error),
    /// A name would lead out of its folder.
    #[error(transparent)]
    BadName(#[from] recover_schema::BadName),
    /// The options do not fit the files.
    #[error(transparent)]
    Config(#[from] recover_config::Error),
    /// The archive's side files cannot be used.
    #[error(transparent)]
    Archive(#[from] recover_archive::Error),
    /// The target is outside the span of LSNs that can be reached.
    #[error(
        "cannot stop at LSN {target}: {reason}. The earliest reachable LSN is {earliest} and the latest is {latest}"
    )]
    Unreachable { target: Lsn, reason: String, earliest: Lsn, latest: Lsn },
    /// The data files are newer than the end of the log.
    #[error(
        "cannot stop at LSN {target}, or at any other: {reason}, and the usable log ends at LSN {latest}. The data \
         files are newer than the log; use the ib_logfile0 that belongs to them, or restore a backup"
    )]
    NothingReachable { target: Lsn, reason: String, latest: Lsn },
    /// A file of the system tablespace is missing or cut short.
    #[error(
        "the system tablespace has {expected} pages, but its files, which end with {}, hold only {found}. Copy them \
         again, or name them all with --innodb-data-file-path",
        last.display()
    )]
    ShortSystemTablespace { last: PathBuf, expected: u32, found: u32 },
    /// A backup is unfinished or cut short.
    #[error("{} {problem}", path.display())]
    DamagedBackup { path: PathBuf, problem: String },
    /// An increment is named as the base.
    #[error("{} is an incremental backup; name its base with --datadir and it with --incremental-dir", .0.display())]
    IncrementAsBase(PathBuf),
    /// An increment does not fit its base.
    #[error("{} {problem}", path.display())]
    BadBackup { path: PathBuf, problem: String },
    /// Later log is given for a directory that has been rolled back.
    #[error(
        "{} has been rolled back, which writes no redo, so neither later log nor an increment fits it any more. Start \
         from a new copy, and give --no-rollback for all steps but the last",
        .0.display()
    )]
    Final(PathBuf),
    /// The folder for later log has none.
    #[error("--log-dir {} holds neither an ib_logfile0 nor archive files. Check the path", .0.display())]
    NoLaterLog(PathBuf),
    /// Log is missing between the base and the target.
    #[error(
        "the log has a gap: LSN {} to {} is missing or overwritten before {} goes on. The latest LSN that can be \
         reached is {}; give that as --target-lsn, or use a later backup or a complete archive",
        .0.from, .0.to, .0.path.display(), .0.from
    )]
    Gap(Gap),
    /// A later log has other contents where it should continue.
    #[error(
        "{} does not continue this directory at LSN {lsn}: it is another server's log, or a server has been started \
         on the directory since it was copied. Without --log-dir, LSN {lsn} can be reached; otherwise use an \
         untouched copy and its own server's log",
        path.display()
    )]
    OtherHistory { path: PathBuf, lsn: Lsn },
    /// A later log ends before the directory stands.
    #[error(
        "{} ends at LSN {end}, and the directory already stands at LSN {base}: that log is older, or another server's, \
         or a server has written to the directory since it was copied. Without --log-dir, LSN {base} can be reached",
        path.display()
    )]
    LaterLogIsOlder { path: PathBuf, end: Lsn, base: Lsn },
    /// The data files need log from before the checkpoint.
    #[error(
        "the data files are older than the checkpoint at LSN {checkpoint}: {page} has LSN {found}, not {expected} or \
         more. Give as --start-lsn the end_lsn of a checkpoint from before they were copied"
    )]
    FilesAreOlder { page: PageId, found: Lsn, expected: Lsn, checkpoint: Lsn },
    /// The LSN to start from is not that of a checkpoint.
    #[error(
        "no checkpoint marker starts at --start-lsn {0}. Give the end_lsn of a checkpoint, as recover inspect lists them, or leave the flag out"
    )]
    NoMarkerAt(Lsn),
    /// The LSN to start from is too late.
    #[error(
        "--start-lsn {start} would replay from LSN {replay} and so skip log: the directory needs it from LSN {needed}. \
         Leave the flag out"
    )]
    StartSkipsLog { start: Lsn, replay: Lsn, needed: Lsn },
    /// The log does not have the end of the target transaction.
    #[error("cannot stop at transaction {id}: {problem}. recover trx lists the transactions")]
    UnknownTransaction { id: TrxId, problem: &'static str },
    /// The undo tablespaces were made anew, without log.
    #[error(
        "the server has changed innodb_undo_tablespaces, as an upgrade to 11.0 or later does by default, and the log \
         does not cover that. Use a later backup, or stop before it: the latest LSN that can be reached is {before}"
    )]
    UndoChanged { before: Lsn },
    /// A later log has the format of 10.8, and the base that of 10.5.
    #[error(
        "{} is from after an upgrade to MariaDB 10.8 or later, and no restore crosses that. Use a later backup, or \
         stop before it: the latest LSN that can be reached is {lsn}",
        path.display()
    )]
    Upgraded { path: PathBuf, lsn: Lsn },
    /// The system tablespace is not that of the log's server.
    #[error(
        "{} does not belong to this log: {evidence}. It is another installation's, or an older copy. Put back the one \
         that the server was using",
        path.display()
    )]
    ForeignSystem { path: PathBuf, evidence: String },
    /// The log is damaged, and the data files are already past the damage.
    #[error(
        "{} {damage}, after LSN {lsn}. No LSN can be reached, because the data files have changes from beyond that: \
         {reason}. Copy the log again from the original directory, or restore a backup",
        path.display()
    )]
    DamageBehindPages { path: PathBuf, damage: &'static str, lsn: Lsn, reason: String },
}

/// Log that is needed, and is nowhere.
#[derive(Clone, Debug)]
pub struct Gap {
    /// The last LSN that can be reached.
    pub from: Lsn,
    /// The first that a log has again.
    pub to: Lsn,
    /// The log that goes on after it.
    pub path: PathBuf,
}

impl From<ReadError> for Error {
    fn from(error: ReadError) -> Self {
        match error {
            ReadError::Log(error) => error.into(),
            ReadError::UndoPage(error) => error.into(),
        }
    }
}
