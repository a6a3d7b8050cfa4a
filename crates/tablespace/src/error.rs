//! Why a tablespace or a page cannot be used.

use std::path::{Path, PathBuf};

use recover_format::{Lsn, Malformed, PageId, SpaceId};
use recover_storage::FileError;

/// The result of finding, reading or changing a tablespace.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The usual reason for [`Problem::BadHeader`].
pub const BLANK_FIRST_PAGE: Malformed = Malformed("page 0 is blank or torn");
const SKIP: &str = "or give that table up with --skip-table and recover the rest";

/// Each way in which a tablespace can be missing, damaged or locked. Its message says what to do.
#[derive(Debug, thiserror::Error)]
pub enum Problem {
    /// The operating system could not read or write a file.
    #[error(transparent)]
    File(#[from] FileError),
    /// This file of the system tablespace does not exist.
    #[error(
        "{} is missing. Name the folder that holds the data directory's files; if the system tablespace has \
         another name or place, give --innodb-data-file-path or --innodb-data-home-dir",
        .0.display()
    )]
    NoSystemTablespace(PathBuf),
    /// Page 0 cannot be used, so nothing is known of how the other pages are stored.
    #[error(
        "{} does not start with a valid tablespace header ({problem}), and there is no other copy of it. Copy the \
         file again, or restore a backup{}",
        path.display(),
        advice_for(path)
    )]
    BadHeader {
        /// The first file of the tablespace.
        path: PathBuf,
        /// What is wrong with the page.
        problem: Malformed,
    },
    /// A table lacks its file.
    #[error(
        "{} (tablespace {space}) is missing, and recovery has changes for it.{} {}, {SKIP}",
        path.display(),
        describe_others(elsewhere),
        if *is_remote { "Mount its folder or name a copy of that with --map-data-directory OLD=NEW" } else { "Put the file back" }
    )]
    Missing {
        /// Where the server would look for it.
        path: PathBuf,
        /// The id that the log or the dictionary has for it.
        space: SpaceId,
        /// Whether that is outside the data directory, as with `DATA DIRECTORY`.
        is_remote: bool,
        /// Files of other names that have this id.
        elsewhere: Vec<PathBuf>,
    },
    /// The file with the name of a table is not that table's.
    #[error(
        "{} is tablespace {found}, but recovery has changes for tablespace {space} of that name: the file is from \
         another time or another server. Put the right file back, {SKIP}",
        path.display()
    )]
    OtherSpace {
        /// The file that has the name.
        path: PathBuf,
        /// The id that it should have.
        space: SpaceId,
        /// The id on its page 0.
        found: SpaceId,
    },
    /// A tablespace is known only from increments, and those lack a page that is in use.
    #[error(
        "neither the backup nor its log has {page} of {}. An increment misses the pages of a table that was imported \
         since its base, or was being rebuilt during that. Use a later full backup or fewer increments, {SKIP}",
        path.display()
    )]
    NotInBackup {
        /// Where its file is to be.
        path: PathBuf,
        /// The page that was wanted.
        page: PageId,
    },
    /// A page is wanted of a tablespace for which no file is known.
    #[error(
        "tablespace {0} is needed, but the log does not name it and it is none of the undo tablespaces. If those \
         are kept elsewhere, give --innodb-undo-directory; otherwise copy the undo files and the log again"
    )]
    Unnamed(SpaceId),
    /// Two files have the same tablespace id.
    #[error(
        "{} and {} are both tablespace {space}, and nothing says which is meant. Move the stale one out of the \
         directory, {SKIP}",
        first.display(),
        second.display()
    )]
    Ambiguous {
        /// The id on page 0 of both.
        space: SpaceId,
        /// The file that was found first.
        first: PathBuf,
        /// The other one.
        second: PathBuf,
    },
    /// A file is to be renamed or created, and another is in its way.
    #[error(
        "tablespace {space} must be named {}, but another file has that name. Move that file out of the directory",
        path.display()
    )]
    NameTaken {
        /// The tablespace that needs the name.
        space: SpaceId,
        /// The name that both claim.
        path: PathBuf,
    },
    /// The log or the dictionary has a name that no file can have.
    #[error(transparent)]
    BadName(#[from] recover_schema::BadName),
    /// A page has a wrong checksum, or contents that make no sense.
    #[error(
        "{}, {page}{}: {problem}. Copy the file again or restore a backup{}",
        path.display(),
        owner.as_ref().map(|owner| format!(" ({})", recover_schema::decode_name(owner))).unwrap_or_default(),
        advice_for(path)
    )]
    Damaged {
        /// The file in which the page lies.
        path: PathBuf,
        /// Its address, counted through all files of its tablespace.
        page: PageId,
        /// What is wrong with it.
        problem: String,
        /// Its table and index, once [`Error::owned_by`] has added them.
        owner: Option<String>,
    },
    /// A file ends before a page that is in use.
    #[error(
        "{} is truncated: it has {length} bytes, but {page} is in use. Copy the file again or restore a backup{}",
        path.display(),
        advice_for(path)
    )]
    Truncated {
        /// The last file of the tablespace.
        path: PathBuf,
        /// The page that was wanted.
        page: PageId,
        /// The size of that file in bytes.
        length: u64,
    },
    /// A sound page has a change that the log does not reach.
    #[error(
        "{}, {page}, has LSN {lsn}, but the log ends at LSN {end}: the data files are newer than the log. Use the \
         ib_logfile0 that belongs to these files",
        path.display()
    )]
    NewerThanLog {
        /// The first file of the tablespace.
        path: PathBuf,
        /// The page that shows it.
        page: PageId,
        /// The LSN in the header of the page.
        lsn: Lsn,
        /// The highest LSN that a page may have.
        end: Lsn,
    },
    /// The changed pages that an increment has for a tablespace cannot be used.
    #[error("the incremental backup's file {} cannot be used: {problem}. Copy that backup again", path.display())]
    BadIncrement {
        /// The `.delta`, `.meta` or `.new` file.
        path: PathBuf,
        /// What is wrong with it.
        problem: &'static str,
    },
    /// Pages cannot be decrypted or encrypted with the keys at hand.
    #[error("{} {problem}", path.display())]
    Key {
        /// The first file of the tablespace.
        path: PathBuf,
        /// What the keys lack.
        problem: recover_crypto::KeyProblem,
    },
}

fn describe_others(paths: &[PathBuf]) -> String {
    let names: Vec<_> = paths.iter().map(|path| path.display().to_string()).collect();
    if names.is_empty() { String::new() } else { format!(" Its id is in {}.", names.join(" and ")) }
}

fn advice_for(path: &Path) -> String {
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
