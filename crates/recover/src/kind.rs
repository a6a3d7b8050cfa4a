//! The classes of errors that a program can act on. Every match here is exhaustive, so that a new error must get one.

use recover_storage::FileError;
use serde::Serialize;

use crate::cause::Cause;

/// What kind of thing went wrong. The JSON of an error has it as `kind`, in snake case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ErrorKind {
    /// The options or an option file cannot be used, or name the wrong place.
    Usage,
    /// A server or another run is using the directory.
    Locked,
    /// An earlier run was interrupted, and must be finished in place first.
    Unfinished,
    /// The operating system has failed to read, write or start something.
    Io,
    /// A file system or a quota is full.
    NoSpace,
    /// A file that is needed is not there.
    Missing,
    /// A file is cut short, or has bytes that no server wrote.
    Damaged,
    /// The files are sound, but are not of one server and one moment.
    Mismatch,
    /// The files are of a release, or in a state, that only a server can deal with.
    Unsupported,
    /// An encryption key is missing or wrong.
    Key,
    /// The target cannot be reached from these inputs. The message says what can.
    Unreachable,
    /// Nothing at hand says whether prepared transactions have committed.
    Undecided,
    /// The archive cannot be continued. It still serves up to its end.
    ArchiveEnded,
}

impl ErrorKind {
    pub(crate) fn of(cause: &Cause) -> Self {
        match cause {
            Cause::Closing(recover_closing::Error::Replay(error)) => of_replay(error),
            Cause::Closing(recover_closing::Error::MovedOn { .. }) => Self::Mismatch,
            Cause::TwoPhase(error) => of_two_phase(error),
            Cause::Publish(error) => of_publishing(error),
            Cause::Rows(error) => of_rows(error),
            Cause::Threads(_) => Self::Io,
            Cause::Unfinished(_) => Self::Unfinished,
            Cause::Explained(cause, _) => Self::of(cause),
        }
    }
}

fn of_rows(error: &recover_rows::Error) -> ErrorKind {
    use recover_rows::Error::*;
    match error {
        Tree(_) | Table(_) => ErrorKind::Damaged,
        Config(error) => of_config(error),
        Output(_) => ErrorKind::Io,
        Request(_) | NotEmpty { .. } => ErrorKind::Usage,
        Unsupported(_) => ErrorKind::Unsupported,
    }
}

fn of_file(error: &FileError) -> ErrorKind {
    use std::io::ErrorKind::{NotADirectory, NotFound, QuotaExceeded, StorageFull};
    match error.kind() {
        StorageFull | QuotaExceeded => ErrorKind::NoSpace,
        NotADirectory => ErrorKind::Usage,
        NotFound => ErrorKind::Missing,
        _ => ErrorKind::Io,
    }
}

fn of_config(error: &recover_config::Error) -> ErrorKind {
    use recover_config::Error::*;
    match error {
        File(error) => of_file(error),
        Locked(_) => ErrorKind::Locked,
        KeyFile(_) => ErrorKind::Key,
        BadOutput { .. } | Usage(_) | OptionFile { .. } | FolderOfOriginal { .. } | Packed { .. } => {
            ErrorKind::Usage
        }
    }
}

fn of_log(error: &recover_log::Error) -> ErrorKind {
    use recover_log::Error::*;
    match error {
        File(error) => of_file(error),
        Missing(_) => ErrorKind::Missing,
        OtherFormat { .. } | OlderFormat { .. } | BinlogInInnodb(_) => ErrorKind::Unsupported,
        Key { .. } | NeedsKey(_) => ErrorKind::Key,
        Changed { .. } => ErrorKind::Mismatch,
        Empty(_)
        | CutShort { .. }
        | BreaksOff { .. }
        | BadHeader { .. }
        | NoCheckpoint(_)
        | NoMarker { .. }
        | EndsBeforeMarker { .. }
        | Malformed { .. }
        | Hole { .. } => ErrorKind::Damaged,
        Overtaken { .. }
        | Diverged { .. }
        | Stalled { .. }
        | BeyondRepair { .. }
        | EncryptionSwitched(_)
        | FormatSwitched(_)
        | Recovered(_) => ErrorKind::ArchiveEnded,
    }
}

fn of_tablespace(error: &recover_tablespace::Error) -> ErrorKind {
    use recover_tablespace::Problem::*;
    match &*error.0 {
        File(error) => of_file(error),
        Key { .. } => ErrorKind::Key,
        NoSystemTablespace(_) | Missing { .. } | Unnamed(_) | NotInBackup { .. } => ErrorKind::Missing,
        OtherSpace { .. } | Ambiguous { .. } | NameTaken { .. } | NewerThanLog { .. } => ErrorKind::Mismatch,
        BadHeader { .. } | BadName(_) | Damaged { .. } | Truncated { .. } | BadIncrement { .. } => {
            ErrorKind::Damaged
        }
    }
}

fn of_tree(error: &recover_btree::Error) -> ErrorKind {
    use recover_btree::Error::*;
    match error {
        Tablespace(error) => of_tablespace(error),
        Unsupported(_) | Disordered(_) => ErrorKind::Unsupported,
    }
}

fn of_archive(error: &recover_archive::Error) -> ErrorKind {
    use recover_archive::Error::*;
    match error {
        File(error) => of_file(error),
        Log(error) => of_log(error),
        Config(error) => of_config(error),
        BadSideFile { .. } => ErrorKind::Damaged,
        UnknownTime { .. } => ErrorKind::Unreachable,
    }
}

fn of_history(error: &recover_history::Error) -> ErrorKind {
    use recover_history::Error::*;
    match error {
        File(error) => of_file(error),
        Log(error) => of_log(error),
        Tablespace(error) => of_tablespace(error),
        Tree(error) => of_tree(error),
        Config(error) => of_config(error),
        Archive(error) => of_archive(error),
        NoLaterLog(_) | IncrementAsBase(_) | NoMarkerAt(_) | StartSkipsLog { .. } => ErrorKind::Usage,
        BadName(_) | DamagedBackup { .. } | ShortSystemTablespace { .. } | DamageBehindPages { .. } => {
            ErrorKind::Damaged
        }
        Unreachable { .. }
        | Gap(_)
        | UnknownTransaction { .. }
        | UndoChanged { .. }
        | Upgraded { .. }
        | Final(_) => ErrorKind::Unreachable,
        NothingReachable { .. }
        | BadBackup { .. }
        | OtherHistory { .. }
        | LaterLogIsOlder { .. }
        | FilesAreOlder { .. }
        | ForeignSystem { .. } => ErrorKind::Mismatch,
    }
}

fn of_replay(error: &recover_replay::Error) -> ErrorKind {
    use recover_replay::Error::*;
    match error {
        History(error) => of_history(error),
        DamagedIndex { .. } => ErrorKind::Damaged,
        Import { .. }
        | RebuiltDuringBackup { .. }
        | EngineChanged { .. }
        | InsideDdl { .. }
        | StaleDefinitions { .. } => ErrorKind::Unreachable,
    }
}

fn of_two_phase(error: &recover_two_phase::Error) -> ErrorKind {
    use recover_two_phase::Error::*;
    match error {
        History(error) => of_history(error),
        Undecided { .. } | CannotCut { .. } => ErrorKind::Undecided,
    }
}

fn of_publishing(error: &recover_datadir::publish::Error) -> ErrorKind {
    use recover_datadir::publish::Error::*;
    match error {
        File(error) => of_file(error),
        Tablespace(error) => of_tablespace(error),
        Outside(_) | NotGathered(_) => ErrorKind::Usage,
        InUse(_) => ErrorKind::Mismatch,
        BadJournal { .. } => ErrorKind::Damaged,
    }
}
