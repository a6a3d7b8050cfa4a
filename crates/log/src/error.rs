//! Why a log cannot be used.

use std::path::PathBuf;

use recover_format::{Lsn, Malformed};
use recover_storage::FileError;

const COPY_AGAIN: &str = "Copy the log again from the original directory, or restore a backup";

/// How a server of 10.2 to 10.4 ended, and what follows from that.
#[derive(Debug, thiserror::Error)]
pub enum Shutdown {
    /// Nothing follows the checkpoint.
    #[error(
        "The directory was shut down cleanly, so there is no redo to apply: a server of that release or of a later \
         one starts on it. After an upgrade, run mariadb-upgrade"
    )]
    Clean,
    /// Log follows it.
    #[error(
        "The directory was not shut down cleanly, and no server from 10.5 on starts on it. Start the release that \
         wrote it on a copy, shut that down normally, and only then upgrade. Do not delete the log"
    )]
    Crash,
    /// With the reason.
    #[error(
        "Whether the directory was shut down cleanly cannot be told, because {0}. Or else start the release that \
         wrote it on a copy, shut that down normally, and only then upgrade. Do not delete the log"
    )]
    Unknown(String),
}

/// Why a log cannot be read or archived. Each message says what to do next.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// A file could not be opened, read or written.
    #[error(transparent)]
    File(#[from] FileError),
    /// There is no log at this path.
    #[error(
        "{} is missing. Recovery is impossible without the redo log. If the server kept it elsewhere, name that \
         folder with --innodb-log-group-home-dir; otherwise restore it. Never start a server without it",
        .0.display()
    )]
    Missing(PathBuf),
    /// The log at this path has no bytes.
    #[error(
        "{} is empty. {COPY_AGAIN}. (If this is a backup that mariadb-backup before 10.8 has prepared, its \
         xtrabackup_checkpoints must lie beside it; a server starts on it without that)",
        .0.display()
    )]
    Empty(PathBuf),
    /// A file is shorter than any that a server or a backup leaves.
    #[error("{} is cut short: it has only {length} bytes. {COPY_AGAIN}", path.display())]
    CutShort {
        /// The log's file.
        path: PathBuf,
        /// Its size in bytes.
        length: u64,
    },
    /// The last mini-transaction runs into the end of a ring that has never wrapped.
    #[error(
        "{} is cut short: the log breaks off at the end of the file, at LSN {lsn}. {COPY_AGAIN}; or give up the \
         rest with --target-lsn {lsn}",
        path.display()
    )]
    BreaksOff {
        /// The log's file.
        path: PathBuf,
        /// Where that mini-transaction starts.
        lsn: Lsn,
    },
    /// The log is that of another product or an older release.
    #[error(
        "{} is a redo log of {family}; only logs of MariaDB 10.5 and later are supported. Recover this directory \
         with a server of the version that wrote it",
        path.display()
    )]
    OtherFormat {
        /// The log's file.
        path: PathBuf,
        /// Who writes such logs, in words.
        family: String,
    },
    /// The log is that of MariaDB 10.2 to 10.4.
    #[error("{} is a redo log of MariaDB 10.2 to 10.4 (created by {creator:?}), which recover does not apply. {shutdown}", path.display())]
    OlderFormat {
        /// The log's first file.
        path: PathBuf,
        /// As its header has it.
        creator: String,
        /// How its server ended.
        shutdown: Shutdown,
    },
    /// The log at this path has records for a binary log that is kept in InnoDB.
    #[error(
        "{} holds the binary log too (binlog_storage_engine=innodb, MariaDB 12.3 or later). recover does not write \
         .ibb files, and without that their last transactions would be lost. Let the server recover this directory",
        .0.display()
    )]
    BinlogInInnodb(PathBuf),
    /// The header of a ring is not valid.
    #[error("the header of {} is damaged: {problem}. {COPY_AGAIN}", path.display())]
    BadHeader {
        /// The log's file.
        path: PathBuf,
        /// What is wrong with it, as a clause.
        problem: &'static str,
    },
    /// The log is encrypted, and cannot be decrypted.
    #[error("{} {problem}", path.display())]
    Key {
        /// The log's file.
        path: PathBuf,
        /// What is wrong with the key.
        problem: recover_crypto::KeyProblem,
    },
    /// The log at this path does not say where replay starts.
    #[error("{} has no valid checkpoint: both checkpoint blocks are invalid, or an archive lists none. {COPY_AGAIN}", .0.display())]
    NoCheckpoint(PathBuf),
    /// The header names a checkpoint whose marker is not in the log.
    #[error(
        "{} has no FILE_CHECKPOINT({checkpoint}) marker at LSN {marker}: the log is damaged, cut short or \
         overwritten there. {COPY_AGAIN}",
        path.display()
    )]
    NoMarker {
        /// The log's file.
        path: PathBuf,
        /// The LSN of the checkpoint.
        checkpoint: Lsn,
        /// Where the marker should start.
        marker: Lsn,
    },
    /// Reading from the checkpoint stops before its marker.
    #[error(
        "{} is damaged at LSN {lsn}, between its checkpoint and the FILE_CHECKPOINT marker that ends at LSN \
         {marker_end}. No LSN can be reached. {COPY_AGAIN}",
        path.display()
    )]
    EndsBeforeMarker {
        /// The log's file.
        path: PathBuf,
        /// Where it stops.
        lsn: Lsn,
        /// How far it would have to get.
        marker_end: Lsn,
    },
    /// Records make no sense although their checksum is right.
    #[error(
        "{} has a malformed mini-transaction with a good checksum at LSN {lsn}: {problem}. To recover what \
         precedes it, use --target-lsn {lsn}",
        path.display()
    )]
    Malformed {
        /// The log's file.
        path: PathBuf,
        /// Where their mini-transaction starts.
        lsn: Lsn,
        /// What is wrong with them.
        problem: Malformed,
    },
    /// Valid log follows the place where reading stops.
    #[error(
        "{} is damaged in the middle: the last good LSN is {last_good}, and {following} bytes of valid log follow \
         from LSN {resumes}. A server would take the damage for the end and silently lose those commits. \
         {COPY_AGAIN}; or accept the loss with --target-lsn {last_good}",
        path.display()
    )]
    Hole {
        /// The log's file.
        path: PathBuf,
        /// Where reading stops.
        last_good: Lsn,
        /// Where valid log starts again.
        resumes: Lsn,
        /// How many bytes of it there are.
        following: u64,
    },
    /// A running server has overwritten log between two readings of it.
    #[error("{} was overwritten at LSN {lsn} while it was being read. Use a copy of it, or an archive", path.display())]
    Changed {
        /// The log's file.
        path: PathBuf,
        /// The start of the stretch that has changed.
        lsn: Lsn,
    },
    /// The server has overwritten log before it was archived.
    #[error(
        "the ring {} has overtaken the archive: that ends at LSN {archived}, and the log from there to about LSN \
         {oldest} is lost. The archive still serves up to its end. Start another in a new folder, then take a new \
         backup; a larger innodb_log_file_size gives the archiver more time",
        path.display()
    )]
    Overtaken {
        /// The server's ring.
        path: PathBuf,
        /// Where the archive ends.
        archived: Lsn,
        /// About where the log starts that the ring still has.
        oldest: Lsn,
    },
    /// The ring and the archive are different histories.
    #[error(
        "{} does not continue the archive, which ends at LSN {archived}: it is another server's, or has been \
         restored or has lost its end. Start another archive in a new folder, then take a new backup",
        path.display()
    )]
    Diverged {
        /// The server's ring.
        path: PathBuf,
        /// Where the archive ends.
        archived: Lsn,
    },
    /// The ring has log beyond a place that cannot be read.
    #[error(
        "the archiver no longer advances, though the server does: {} cannot be read at LSN {unreadable}, and its log \
         has reached LSN {server}. The archive still serves up to LSN {archived}. Start another in a new folder \
         after the server's next checkpoint, then take a new backup",
        path.display()
    )]
    Stalled {
        /// The server's ring.
        path: PathBuf,
        /// Where the archive ends.
        archived: Lsn,
        /// Where reading stops.
        unreadable: Lsn,
        /// An LSN that the server is known to have reached.
        server: Lsn,
    },
    /// The archive has a false end, and the ring no longer has the true log for it.
    #[error(
        "the archive ends with a copy of earlier log, from LSN {copy} to {archived}, which the server probably never \
         wrote there, and the ring {} has overtaken it since. The archive serves up to LSN {copy}. Start another in \
         a new folder, then take a new backup",
        path.display()
    )]
    BeyondRepair {
        /// The server's ring.
        path: PathBuf,
        /// Where the false end starts.
        copy: Lsn,
        /// Where the archive ends.
        archived: Lsn,
    },
    /// The ring at this path is encrypted and the archive is not, or the reverse.
    #[error(
        "innodb_encrypt_log has been switched for {}, and an archive is all encrypted or all plain. Start another \
         in a new folder, then take a new backup",
        .0.display()
    )]
    EncryptionSwitched(PathBuf),
    /// The ring at this path is that of a directory which has been recovered since the archiver started.
    #[error(
        "{} follows a run of recover, whose changes are in no log. The archive still serves up to its end. Start \
         another in a new folder, then take a new backup",
        .0.display()
    )]
    Recovered(PathBuf),
    /// The ring at this path is in blocks and the archive is not, or the reverse.
    #[error(
        "{} has another format than the archive, as after an upgrade from MariaDB 10.7 or older. The archive still \
         serves up to its end. Start another in a new folder, then take a new backup",
        .0.display()
    )]
    FormatSwitched(PathBuf),
    /// The ring at this path must be encrypted anew for the archive, and there is no key file.
    #[error(
        "{} has other encryption parameters than the archive, so it must be encrypted again. Name the server's key \
         file with --file-key-management-filename",
        .0.display()
    )]
    NeedsKey(PathBuf),
}
