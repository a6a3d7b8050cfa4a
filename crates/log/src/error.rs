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
    #[error("{} has no valid checkpoint: both checkpoint blocks are invalid, or an archive lists none. {COPY_AGAIN}", .0.display())]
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
    #[error("{} was overwritten at LSN {lsn} while it was being read. Use a copy of it, or an archive", path.display())]
    Changed { path: PathBuf, lsn: Lsn },
    #[error(
        "the ring {} has overtaken the archive: that ends at LSN {archived}, and the log from there to about LSN \
         {oldest} is lost. The archive still serves up to its end. Start another in a new folder, then take a new \
         backup; a larger innodb_log_file_size gives the archiver more time",
        path.display()
    )]
    Overtaken { path: PathBuf, archived: Lsn, oldest: Lsn },
    #[error(
        "{} does not continue the archive, which ends at LSN {archived}: it is another server's, or has been \
         restored or has lost its end. Start another archive in a new folder, then take a new backup",
        path.display()
    )]
    Diverged { path: PathBuf, archived: Lsn },
    #[error(
        "the archiver no longer advances, though the server does: {} cannot be read at LSN {unreadable}, and its log \
         has reached LSN {server}. The archive still serves up to LSN {archived}. Start another in a new folder \
         after the server's next checkpoint, then take a new backup",
        path.display()
    )]
    Stalled { path: PathBuf, archived: Lsn, unreadable: Lsn, server: Lsn },
    #[error(
        "the archive ends with a copy of earlier log, from LSN {copy} to {archived}, which the server probably never \
         wrote there, and the ring {} has overtaken it since. The archive serves up to LSN {copy}. Start another in \
         a new folder, then take a new backup",
        path.display()
    )]
    BeyondRepair { path: PathBuf, copy: Lsn, archived: Lsn },
    #[error(
        "innodb_encrypt_log has been switched for {}, and an archive is all encrypted or all plain. Start another \
         in a new folder, then take a new backup",
        .0.display()
    )]
    EncryptionSwitched(PathBuf),
    #[error(
        "{} has other encryption parameters than the archive, so it must be encrypted again. Name the server's key \
         file with --file-key-management-filename",
        .0.display()
    )]
    NeedsKey(PathBuf),
}
