//! Why a run was refused or failed, and what state that leaves.

use std::fmt;
use std::path::PathBuf;

use recover_format::{Lsn, PageId, TrxId};
use recover_history::transactions::ReadError;

/// What has become of the directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Aftermath {
    Unchanged,
    /// It is half written, and no server starts on it. The same command finishes the job.
    Interrupted,
    /// An earlier run that had been interrupted is now finished. Nothing else has changed.
    EarlierRunFinished,
    /// The archiver only read it. The archive is sound up to its end.
    OnlyRead,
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

    pub(crate) fn revised(self, revise: impl FnOnce(Cause) -> Cause) -> Self {
        Self { cause: Box::new(revise(*self.cause)), ..self }
    }

    /// Adds a sentence to the message, if `explain` has one.
    pub(crate) fn explained(self, explain: impl FnOnce(&Cause) -> Option<String>) -> Self {
        match explain(&self.cause) {
            Some(sentence) => Self { cause: Box::new(Cause::Explained(self.cause, sentence)), ..self },
            None => self,
        }
    }

    pub(crate) fn after_finishing(mut self) -> Self {
        if self.aftermath == Aftermath::Unchanged {
            self.aftermath = Aftermath::EarlierRunFinished;
        }
        self
    }

    pub(crate) fn source_unchanged(cause: Cause) -> Self {
        Self { cause: Box::new(cause), aftermath: Aftermath::OnlyRead }
    }

    pub(crate) fn unchanged(cause: impl Into<Cause>) -> Self {
        Self { cause: Box::new(cause.into()), aftermath: Aftermath::Unchanged }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let aftermath = match self.aftermath {
            Aftermath::Unchanged => "Nothing was changed.",
            Aftermath::EarlierRunFinished => {
                "An interrupted run was finished first; nothing else was changed."
            }
            Aftermath::OnlyRead => "Nothing was changed in the data directory.",
            Aftermath::Interrupted => {
                "The directory is partly written, and a server will refuse to start on it. Run the same command again to finish."
            }
        };
        write!(formatter, "{}. {aftermath}", self.cause)
    }
}

impl std::error::Error for Error {}

pub(crate) type Result<T, E = Cause> = std::result::Result<T, E>;

impl From<ReadError> for Cause {
    fn from(error: ReadError) -> Self {
        match error {
            ReadError::Log(error) => error.into(),
            ReadError::UndoPage(error) => error.into(),
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Cause {
    #[error(transparent)]
    File(#[from] recover_storage::FileError),
    #[error(transparent)]
    Log(#[from] recover_log::Error),
    #[error(transparent)]
    Tablespace(#[from] recover_tablespace::Error),
    #[error(transparent)]
    Publish(#[from] recover_datadir::publish::Error),
    #[error(transparent)]
    BadName(#[from] recover_schema::BadName),
    #[error(transparent)]
    Redo(#[from] recover_apply::Error),
    #[error(transparent)]
    Tree(#[from] recover_btree::Error),
    #[error(transparent)]
    Prepared(#[from] crate::prepared::Refusal),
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
    #[error("{} {problem}", path.display())]
    BadBackup { path: PathBuf, problem: String },
    #[error(
        "{} has been rolled back, which writes no redo, so neither later log nor an increment fits it any more. Start \
         from a new copy, and give --no-rollback for all steps but the last",
        .0.display()
    )]
    Final(PathBuf),
    #[error("--log-dir {} holds neither an ib_logfile0 nor archive files. Check the path", .0.display())]
    NoLaterLog(PathBuf),
    #[error(
        "the log has a gap: LSN {} to {} is missing or overwritten before {} goes on. The latest LSN that can be \
         reached is {}; give that as --target-lsn, or use a later backup or a complete archive",
        .0.from, .0.to, .0.path.display(), .0.from
    )]
    Gap(crate::base::Gap),
    #[error(
        "{} does not continue this directory at LSN {lsn}: it is another server's log, or a server has been started \
         on the directory since it was copied. Without --log-dir, LSN {lsn} can be reached; otherwise use an \
         untouched copy and its own server's log",
        path.display()
    )]
    OtherHistory { path: PathBuf, lsn: Lsn },
    #[error(
        "{} ends at LSN {end}, and the directory already stands at LSN {base}: that log is older, or another server's, \
         or a server has written to the directory since it was copied. Without --log-dir, LSN {base} can be reached",
        path.display()
    )]
    LaterLogIsOlder { path: PathBuf, end: Lsn, base: Lsn },
    #[error(
        "the data files are older than the checkpoint at LSN {checkpoint}: {page} has LSN {found}, not {expected} or \
         more. Give as --start-lsn the end_lsn of a checkpoint from before they were copied"
    )]
    FilesAreOlder { page: PageId, found: Lsn, expected: Lsn, checkpoint: Lsn },
    #[error(
        "no checkpoint marker starts at --start-lsn {0}. Give the end_lsn of a checkpoint, as recover inspect lists them, or leave the flag out"
    )]
    NoMarkerAt(Lsn),
    #[error(
        "--start-lsn {start} would replay from LSN {replay} and so skip log: the directory needs it from LSN {needed}. \
         Leave the flag out"
    )]
    StartSkipsLog { start: Lsn, replay: Lsn, needed: Lsn },
    #[error("cannot stop at transaction {id}: {problem}. recover trx lists the transactions")]
    UnknownTransaction { id: TrxId, problem: &'static str },
    #[error("cannot stop at {time}: {problem}. Give another time, or an LSN")]
    UnknownTime { time: jiff::Timestamp, problem: String },
    #[error("line {line} of {} cannot be used: {problem}. Copy the archive again", path.display())]
    BadSideFile { path: PathBuf, line: u64, problem: &'static str },
    #[error(
        "table {table} got its pages by IMPORT TABLESPACE, and neither the log nor an increment has those, nor a backup \
         whose own log has the DISCARD. Use a later full backup, or give the table up with --skip-table{}",
        before.map_or(String::new(), |lsn| format!("; or stop before the import: the latest LSN that can be reached is {lsn}"))
    )]
    Import { table: String, before: Option<Lsn> },
    #[error(
        "ALTER TABLE was rebuilding {table} during the backup, which leaves out the file that is being built. Use \
         another backup, or give the table up with --skip-table; or stop before that statement ends: the latest LSN \
         that can be reached is {before}"
    )]
    RebuiltDuringBackup { table: String, before: Lsn },
    #[error(
        "ALTER TABLE has moved the rows of {table} to another engine, of which the log has nothing. Use a later \
         backup, or give the table up with --skip-table; or stop before that: the latest LSN that can be reached is \
         {before}"
    )]
    EngineChanged { table: String, before: Lsn },
    #[error(
        "the server has changed innodb_undo_tablespaces, as an upgrade to 11.0 or later does by default, and the log \
         does not cover that. Use a later backup, or stop before it: the latest LSN that can be reached is {before}"
    )]
    UndoChanged { before: Lsn },
    #[error(
        "{} does not belong to this log: {evidence}. It is another installation's, or an older copy. Put back the one \
         that the server was using",
        path.display()
    )]
    ForeignSystem { path: PathBuf, evidence: String },
    #[error(
        "{} lies outside the source and {evidence}: a server has gone on with it since the source was copied. Use a \
         copy of it from the same moment, with --map-data-directory OLD=NEW or in place of the linked folder; or give \
         its table up with --skip-table",
        path.display()
    )]
    MovedOn { path: PathBuf, evidence: String },
    #[error("{} is {form}. Unpack it first, with `{command}`", path.display())]
    Packed { path: PathBuf, form: &'static str, command: String },
    #[error(
        "{}, {page} ({owner}): {problem}. Only that index is damaged, and the rows are not. To keep them, start a server \
         on another copy with --innodb-force-recovery=1, run {statement}, and add the index again. --skip-table would \
         give up the whole table",
        path.display()
    )]
    DamagedIndex { path: PathBuf, page: PageId, owner: String, problem: String, statement: String },
    #[error(
        "{} {damage}, after LSN {lsn}. No LSN can be reached, because the data files have changes from beyond that: \
         {reason}. Copy the log again from the original directory, or restore a backup",
        path.display()
    )]
    DamageBehindPages { path: PathBuf, damage: &'static str, lsn: Lsn, reason: String },
    /// A cause, and what a closer look has added to its advice.
    #[error("{0}. {1}")]
    Explained(Box<Cause>, String),
    #[error(
        "LSN {reached} is inside a DDL statement ({table}), and the result would have half of it. The nearest safe LSNs \
         are {before} before it and {} after it",
        after.map_or("none that this base and log reach".to_owned(), |lsn| lsn.to_string())
    )]
    InsideDdl { table: String, reached: Lsn, before: Lsn, after: Option<Lsn> },
    #[error(
        "at LSN {reached} the definition files of these tables would be out of step with InnoDB, because redo does \
         not cover them: {}. Use a --log-dir that recover archive was writing at that time, stop on the other side of their DDL, \
         or give --accept-stale-definitions and put the right .frm files in place yourself",
        recover_schema::decode_name(&tables.join(", "))
    )]
    StaleDefinitions { tables: Vec<String>, reached: Lsn },
}
