//! Why a log cannot be used.

use std::path::PathBuf;

use recover_format::{Lsn, Malformed};
use recover_storage::FileError;

const COPY_AGAIN: &str = "Copy the log again from the original directory, or restore a backup";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    File(#[from] FileError),
    #[error(
        "{} is missing. Recovery is impossible without the redo log. If the server kept it elsewhere, name that \
         folder with --innodb-log-group-home-dir; otherwise restore it. Never start a server without it",
        .0.display()
    )]
    Missing(PathBuf),
    #[error(
        "{} is empty. {COPY_AGAIN}. (mariadb-backup before 10.8 leaves an empty log; such a backup needs a server \
         of its own version)",
        .0.display()
    )]
    Empty(PathBuf),
    #[error("{} is cut short: it has only {length} bytes. {COPY_AGAIN}", path.display())]
    CutShort { path: PathBuf, length: u64 },
    #[error(
        "{} is cut short: the log breaks off at the end of the file, at LSN {lsn}. {COPY_AGAIN}; or give up the \
         rest with --target-lsn {lsn}",
        path.display()
    )]
    BreaksOff { path: PathBuf, lsn: Lsn },
    #[error(
        "{} is a redo log of {family}; only logs of MariaDB 10.8 and later are supported. Recover this directory \
         with a server of the version that wrote it",
        path.display()
    )]
    OtherFormat { path: PathBuf, family: String },
    #[error("the header of {} is damaged: {problem}. {COPY_AGAIN}", path.display())]
    BadHeader { path: PathBuf, problem: &'static str },
    #[error("{} {problem}", path.display())]
    Key { path: PathBuf, problem: recover_crypto::KeyProblem },
    #[error("both checkpoint blocks of {} are invalid. {COPY_AGAIN}", .0.display())]
    NoCheckpoint(PathBuf),
    #[error(
        "{} has no FILE_CHECKPOINT({checkpoint}) marker at LSN {marker}: the log is damaged, cut short or \
         overwritten there. {COPY_AGAIN}",
        path.display()
    )]
    NoMarker { path: PathBuf, checkpoint: Lsn, marker: Lsn },
    #[error(
        "{} is damaged at LSN {lsn}, between its checkpoint and the FILE_CHECKPOINT marker that ends at LSN \
         {marker_end}. No LSN can be reached. {COPY_AGAIN}",
        path.display()
    )]
    EndsBeforeMarker { path: PathBuf, lsn: Lsn, marker_end: Lsn },
    #[error(
        "{} has a malformed mini-transaction with a good checksum at LSN {lsn}: {problem}. To recover what \
         precedes it, use --target-lsn {lsn}",
        path.display()
    )]
    Malformed { path: PathBuf, lsn: Lsn, problem: Malformed },
    #[error(
        "{} is damaged in the middle: the last good LSN is {last_good}, and {following} bytes of valid log follow \
         from LSN {resumes}. A server would take the damage for the end and silently lose those commits. \
         {COPY_AGAIN}; or accept the loss with --target-lsn {last_good}",
        path.display()
    )]
    Hole { path: PathBuf, last_good: Lsn, resumes: Lsn, following: u64 },
}
