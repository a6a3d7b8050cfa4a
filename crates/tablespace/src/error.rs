//! Why a tablespace or a page cannot be used.

use std::path::PathBuf;

use recover_format::{Lsn, Malformed, PageId, SpaceId};
use recover_storage::FileError;

pub type Result<T, E = Error> = std::result::Result<T, E>;

pub(crate) const BLANK_FIRST_PAGE: Malformed = Malformed("page 0 is blank or torn");
const SKIP: &str = "or give that table up with --skip-table and recover the rest";

#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error(transparent)]
    File(#[from] FileError),
    #[error(
        "{} is missing. Name the folder that holds the data directory's files; if the system tablespace has \
         another name or place, give --innodb-data-file-path or --innodb-data-home-dir",
        .0.display()
    )]
    NoSystemTablespace(PathBuf),
    #[error(
        "{} does not start with a valid tablespace header ({problem}), and there is no other copy of it. Copy the \
         file again, or restore a backup{}",
        path.display(),
        advice_for(path)
    )]
    BadHeader { path: PathBuf, problem: Malformed },
    #[error(
        "{} (tablespace {space}) is missing, and recovery has changes for it.{} {}, {SKIP}",
        path.display(),
        describe_others(elsewhere),
        if *is_remote { "Mount its folder or name a copy of that with --map-data-directory OLD=NEW" } else { "Put the file back" }
    )]
    Missing { path: PathBuf, space: SpaceId, is_remote: bool, elsewhere: Vec<PathBuf> },
    #[error(
        "{} is tablespace {found}, but recovery has changes for tablespace {space} of that name: the file is from \
         another time or another server. Put the right file back, {SKIP}",
        path.display()
    )]
    OtherSpace { path: PathBuf, space: SpaceId, found: SpaceId },
    #[error(
        "neither the backup nor its log has {page} of {}. An increment misses the pages of a table that was imported \
         since its base, or was being rebuilt during that. Use a later full backup or fewer increments, {SKIP}",
        path.display()
    )]
    NotInBackup { path: PathBuf, page: PageId },
    #[error(
        "tablespace {0} is needed, but the log does not name it and it is none of the undo tablespaces. If those \
         are kept elsewhere, give --innodb-undo-directory; otherwise copy the undo files and the log again"
    )]
    Unnamed(SpaceId),
    #[error(
        "{} and {} are both tablespace {space}, and nothing says which is meant. Move the stale one out of the \
         directory, {SKIP}",
        first.display(),
        second.display()
    )]
    Ambiguous { space: SpaceId, first: PathBuf, second: PathBuf },
    #[error(
        "tablespace {space} must be named {}, but another file has that name. Move that file out of the directory",
        path.display()
    )]
    NameTaken { space: SpaceId, path: PathBuf },
    #[error(transparent)]
    BadName(#[from] recover_schema::BadName),
    #[error(
        "{}, {page}{}: {problem}. Copy the file again or restore a backup{}",
        path.display(),
        owner.as_ref().map(|owner| format!(" ({})", recover_schema::decode_name(owner))).unwrap_or_default(),
        advice_for(path)
    )]
    Damaged { path: PathBuf, page: PageId, problem: String, owner: Option<String> },
    #[error(
        "{} is truncated: it has {length} bytes, but {page} is in use. Copy the file again or restore a backup{}",
        path.display(),
        advice_for(path)
    )]
    Truncated { path: PathBuf, page: PageId, length: u64 },
    #[error(
        "{}, {page}, has LSN {lsn}, but the log ends at LSN {end}: the data files are newer than the log. Use the \
         ib_logfile0 that belongs to these files",
        path.display()
    )]
    NewerThanLog { path: PathBuf, page: PageId, lsn: Lsn, end: Lsn },
    #[error("the incremental backup's file {} cannot be used: {problem}. Copy that backup again", path.display())]
    BadIncrement { path: PathBuf, problem: &'static str },
    #[error("{} {problem}", path.display())]
    Key { path: PathBuf, problem: recover_crypto::KeyProblem },
    #[error(
        "{} must be changed, but lies outside the copy and may be the original. Copy its folder and name the copy \
         with --map-data-directory OLD=NEW, or use --output",
        .0.display()
    )]
    Outside(PathBuf),
    #[error(
        "{} lies outside the data directory and belongs to no table, so it has no place in the output. \
         Recover a copy in place, with --map-data-directory",
        .0.display()
    )]
    NotGathered(PathBuf),
    #[error(
        "{} lies outside the source, and a server has written to it during this run. Use a copy of it from the same \
         moment as the source, with --map-data-directory OLD=NEW or in place of the linked folder",
        .0.display()
    )]
    InUse(PathBuf),
    #[error(
        "the journal {} of an interrupted run cannot be used: {problem}. The directory is half written; make a \
         new copy and start again",
        path.display()
    )]
    BadJournal { path: PathBuf, problem: String },
}

fn describe_others(paths: &[PathBuf]) -> String {
    let names: Vec<_> = paths.iter().map(|path| path.display().to_string()).collect();
    if names.is_empty() { String::new() } else { format!(" Its id is in {}.", names.join(" and ")) }
}

fn advice_for(path: &std::path::Path) -> String {
    if path.extension().is_some_and(|extension| extension == "ibd") {
        format!(", {SKIP}")
    } else {
        String::new()
    }
}

/// A boxed [`Problem`], so that results stay small on the hot paths.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct Error(pub Box<Problem>);

impl<T: Into<Problem>> From<T> for Error {
    #[cold]
    fn from(problem: T) -> Self {
        Self(Box::new(problem.into()))
    }
}

impl Error {
    /// Says which table and index a damaged page belongs to.
    pub fn owned_by(mut self, describe: impl FnOnce() -> String) -> Self {
        if let Problem::Damaged { owner: owner @ None, .. } = &mut *self.0 {
            *owner = Some(describe());
        }
        self
    }
}
