//! What to recover, and how.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use recover_format::{Lsn, TrxId};
use recover_storage::Storage;

/// Where the result goes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Destination {
    /// Into the directory itself, through a journal.
    #[default]
    InPlace,
    /// A new directory. The source is only read.
    Directory(PathBuf),
    /// Nowhere: the whole recovery runs, and nothing changes.
    DryRun,
}

/// Where to stop.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Target {
    /// At the end of the log.
    #[default]
    End,
    /// After the last mini-transaction that ends at or before this LSN.
    Lsn(Lsn),
    /// Just before this transaction commits, or before the DDL statement that it is a part of.
    BeforeTransaction(TrxId),
    /// Just after it.
    AfterTransaction(TrxId),
    /// Where the log stood at this time, in milliseconds since 1970, by the notes of `recover archive`.
    Time(i64),
}

/// What becomes of prepared transactions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum PreparedPolicy {
    /// User XA transactions stay prepared. The server's own are decided as it would decide them.
    #[default]
    Auto,
    /// All stay prepared.
    Keep,
    /// All are committed.
    Commit,
    /// All are rolled back.
    Rollback,
}

/// The values of the server's `file_key_management_encryption_algorithm`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum EncryptionAlgorithm {
    /// `aes_cbc`, the server's default.
    AesCbc,
    /// `aes_ctr`.
    AesCtr,
}

/// The secret of an encrypted key file, or `FILE:` and the path of a file that holds it.
#[derive(Clone)]
pub struct Secret(pub(crate) Vec<u8>);

impl Secret {
    /// From the value of the server's `file_key_management_filekey`.
    pub fn new(secret: impl Into<Vec<u8>>) -> Self {
        Self(secret.into())
    }
}

impl std::fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("Secret")
    }
}

/// A number of bytes with an optional suffix, such as `16k` or `4GiB`.
pub fn parse_size(text: &str) -> Option<u64> {
    let (digits, unit) =
        text.split_at(text.find(|character: char| !character.is_ascii_digit()).unwrap_or(text.len()));
    let unit = unit.trim().to_ascii_uppercase();
    let unit = unit.strip_suffix("IB").or(unit.strip_suffix('B')).unwrap_or(&unit);
    let power = ["", "K", "M", "G", "T"].iter().position(|known| *known == unit)?;
    digits.parse::<u64>().ok()?.checked_mul(1 << (10 * power))
}

/// Everything that can be asked of a command. Start from [`Options::new`], and set fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// A copy of a data directory, or a backup.
    pub datadir: PathBuf,
    /// Where the result goes.
    pub destination: Destination,
    /// Where to stop.
    pub target: Target,
    /// A folder with later log: an `ib_logfile0`, or archive files. It is only read.
    pub log_dir: Option<PathBuf>,
    /// Where the marker of the checkpoint to start from begins (`innodb_log_recovery_start`).
    pub start_lsn: Option<Lsn>,
    /// Incremental backups of `datadir`, oldest first. They are only read.
    pub incremental_dirs: Vec<PathBuf>,
    /// Go on even if `.frm` files will be out of step with the tables.
    pub accept_stale_definitions: bool,
    /// Tables to give up, as `schema.table`.
    pub skip_tables: Vec<String>,
    /// If false, unfinished transactions stay as they are.
    pub rollback: bool,
    /// What becomes of prepared transactions.
    pub prepared: PreparedPolicy,
    /// Where the binary log is, if not in `datadir`. It is only read.
    pub binlog_dir: Option<PathBuf>,
    /// In bytes; at least [`Self::MINIMUM_MEMORY`].
    pub memory: usize,
    /// By default, one for each processor.
    pub threads: Option<NonZeroUsize>,
    /// For spills, and the pages of a dry run. By default the system's.
    pub temp_dir: Option<PathBuf>,
    /// A `my.cnf` to take the server options from. Those set here win.
    pub defaults_file: Option<PathBuf>,
    /// This and the next six are the server options of the same names. Relative paths start at `datadir`.
    pub innodb_data_file_path: Option<String>,
    /// The folder of the system tablespace.
    pub innodb_data_home_dir: Option<PathBuf>,
    /// The folder of the undo tablespaces.
    pub innodb_undo_directory: Option<PathBuf>,
    /// The folder of `ib_logfile0`.
    pub innodb_log_group_home_dir: Option<PathBuf>,
    /// The key file.
    pub file_key_management_filename: Option<PathBuf>,
    /// The secret, if the key file is encrypted.
    pub file_key_management_filekey: Option<Secret>,
    /// By default it is found out.
    pub file_key_management_encryption_algorithm: Option<EncryptionAlgorithm>,
    /// `DATA DIRECTORY` folders: where the server had each, and where its copy is.
    pub data_directories: Vec<(PathBuf, PathBuf)>,
    /// Tests put a device here that fails.
    #[doc(hidden)]
    pub storage: Storage,
}

impl Options {
    /// A lower [`Self::memory`] counts as this.
    pub const MINIMUM_MEMORY: usize = 8 << 20;

    /// Recovers `datadir` in place, to the end of its log, with rollback, in 1 GiB.
    pub fn new(datadir: impl Into<PathBuf>) -> Self {
        Self {
            datadir: datadir.into(),
            destination: Destination::InPlace,
            target: Target::End,
            log_dir: None,
            start_lsn: None,
            incremental_dirs: Vec::new(),
            accept_stale_definitions: false,
            skip_tables: Vec::new(),
            rollback: true,
            prepared: PreparedPolicy::Auto,
            binlog_dir: None,
            memory: 1 << 30,
            threads: None,
            temp_dir: None,
            innodb_data_file_path: None,
            innodb_data_home_dir: None,
            innodb_undo_directory: None,
            innodb_log_group_home_dir: None,
            defaults_file: None,
            file_key_management_filename: None,
            file_key_management_filekey: None,
            file_key_management_encryption_algorithm: None,
            data_directories: Vec::new(),
            storage: Storage::default(),
        }
    }
}
