//! The binary log, in which the server notes every change for replicas and for replay.
//!
//! It is a series of numbered files, each a sequence of events. The events of one transaction or statement
//! form a [`Group`]. The log also coordinates two-phase commit: a transaction that the server prepared on
//! its own behalf has committed if its group is there.

mod events;
mod files;
mod groups;
mod gtid;
mod start;
mod statement;
mod words;

use std::path::PathBuf;

use recover_storage::FileError;

pub use files::{Binlog, Place, series_of};
pub use groups::{Content, Ending, Group};
pub use gtid::GtidPosition;
pub use start::{StartFault, check_index, has_usable_coordinator_log};
pub use statement::{FileChange, Statement, TableChange};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    File(#[from] FileError),
    #[error("the binary log {} is missing", .0.display())]
    Missing(PathBuf),
    #[error("the binary log {} is damaged at offset {offset}", path.display())]
    Damaged { path: PathBuf, offset: u64 },
    #[error("the binary log {} is encrypted", .0.display())]
    Encrypted(PathBuf),
    #[error("{} holds several binary logs: {}", folder.display(), names.join(", "))]
    Ambiguous { folder: PathBuf, names: Vec<String> },
}
