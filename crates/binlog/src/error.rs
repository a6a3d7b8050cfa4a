//! Why a binary log cannot be read.

use std::path::PathBuf;

use recover_storage::FileError;

/// Why a binary log cannot be read. What to do about that depends on what it was wanted for.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The file system has failed.
    #[error(transparent)]
    File(#[from] FileError),
    /// This file of the series is not there.
    #[error("the binary log {} is missing", .0.display())]
    Missing(PathBuf),
    /// An event makes no sense or has a wrong checksum, and no crash explains that.
    #[error("the binary log {} is damaged at offset {offset}", path.display())]
    Damaged {
        /// The file.
        path: PathBuf,
        /// Where the event starts, or 0 if the file does not start as it must.
        offset: u64,
    },
    /// This file was written with `encrypt_binlog`.
    #[error("the binary log {} is encrypted", .0.display())]
    Encrypted(PathBuf),
    /// Nothing says which series is the server's.
    #[error("{} holds several binary logs: {}", folder.display(), names.join(", "))]
    Ambiguous {
        /// Where they were looked for.
        folder: PathBuf,
        /// Their base names.
        names: Vec<String>,
    },
}
