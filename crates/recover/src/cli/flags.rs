//! The command line.

use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use clap::{ArgAction, Args, Parser, Subcommand, ValueEnum};
use recover::{Destination, EncryptionAlgorithm, Lsn, Options, PreparedPolicy, Secret};

const EXIT_CODES: &str = "Exit codes:
  0  done as asked
  1  refused or failed; the message says whether anything was changed
  2  wrong usage
  3  redo is done, but the transactions listed are left for the server to roll back";

/// Offline crash recovery for MariaDB's InnoDB.
///
/// Applies the redo log of a copied data directory, rolls back its uncommitted transactions, and leaves a
/// directory on which an unmodified server starts with nothing to do.
#[derive(Parser)]
#[command(name = "recover", version, after_help = EXIT_CODES, args_conflicts_with_subcommands = true, subcommand_negates_reqs = true, max_term_width = 110)]
pub(crate) struct Flags {
    #[command(subcommand)]
    pub command: Option<Command>,
    #[command(flatten)]
    pub common: Common,
    /// Stop after the last mini-transaction that ends at or before this LSN
    #[arg(long, value_name = "N", visible_alias = "innodb-log-recovery-target")]
    target_lsn: Option<u64>,
    /// Write the result to this new directory, and leave the source untouched
    #[arg(long, value_name = "DIR")]
    output: Option<PathBuf>,
    /// Go through the whole recovery, and change nothing
    #[arg(long, conflicts_with = "output")]
    dry_run: bool,
    /// Apply the redo log only
    #[arg(long)]
    no_rollback: bool,
    /// What becomes of prepared transactions
    #[arg(long, value_name = "WHAT", value_enum, default_value_t)]
    prepared: Prepared,
    /// Where the binary log is, if not in the data directory; it is only read
    #[arg(long, value_name = "DIR")]
    binlog_dir: Option<PathBuf>,
}

#[derive(Clone, Copy, Default, ValueEnum)]
enum Prepared {
    /// Keep user XA transactions, and decide the server's own by the binary log
    #[default]
    Auto,
    /// Leave them all prepared
    Keep,
    /// Commit them all
    Commit,
    /// Roll them all back
    Rollback,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Check every page, tree and allocation list of a directory, changing nothing
    Verify(Box<Common>),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

/// The flags of every command that reads a directory.
#[derive(Args)]
pub(crate) struct Common {
    /// The copy of the data directory
    #[arg(long, value_name = "DIR", required = true)]
    datadir: Option<PathBuf>,
    /// How much memory to use, at least 8M
    #[arg(long, value_name = "SIZE", default_value = "1G", value_parser = parse_memory)]
    memory: usize,
    /// How many threads to use [default: one for each processor]
    #[arg(long, value_name = "N", value_parser = parse_threads)]
    threads: Option<NonZeroUsize>,
    /// Where spills and the pages of a dry run go [default: $TMPDIR or /tmp]
    #[arg(long, value_name = "DIR")]
    temp_dir: Option<PathBuf>,
    /// Print the result as JSON
    #[arg(long)]
    pub json: bool,
    /// Say more about each step
    #[arg(short, long, action = ArgAction::Count)]
    pub verbose: u8,
    /// Show no progress
    #[arg(short, long, conflicts_with = "verbose")]
    pub quiet: bool,
    #[command(flatten)]
    server: ServerFlags,
}

#[derive(Args)]
#[command(next_help_heading = "Server options (with - or _; relative paths start at --datadir)")]
struct ServerFlags {
    /// A my.cnf to take these options from; flags win over it
    #[arg(long, value_name = "FILE")]
    defaults_file: Option<PathBuf>,
    /// The files of the system tablespace [default: ibdata1, ibdata2, ...]
    #[arg(long, value_name = "SPEC")]
    innodb_data_file_path: Option<String>,
    /// The folder of those files
    #[arg(long, value_name = "DIR")]
    innodb_data_home_dir: Option<PathBuf>,
    /// The folder of the undo tablespaces
    #[arg(long, value_name = "DIR")]
    innodb_undo_directory: Option<PathBuf>,
    /// The folder of ib_logfile0
    #[arg(long, value_name = "DIR")]
    innodb_log_group_home_dir: Option<PathBuf>,
    /// The key file, if the log or any table is encrypted
    #[arg(long, value_name = "FILE")]
    file_key_management_filename: Option<PathBuf>,
    /// The secret of an encrypted key file, or FILE:PATH
    #[arg(long, value_name = "SECRET")]
    file_key_management_filekey: Option<OsString>,
    /// aes_cbc or aes_ctr [default: found out from the files]
    #[arg(long, value_name = "NAME", value_parser = parse_algorithm)]
    file_key_management_encryption_algorithm: Option<EncryptionAlgorithm>,
    /// Tables created with DATA DIRECTORY=OLD are now under NEW; may be repeated
    #[arg(long, value_name = "OLD=NEW", value_parser = parse_mapping)]
    map_data_directory: Vec<(PathBuf, PathBuf)>,
}

impl Common {
    pub(crate) fn options(&self) -> Options {
        let mut options = Options::new(self.datadir.clone().unwrap_or_default());
        (options.memory, options.threads, options.temp_dir) =
            (self.memory, self.threads, self.temp_dir.clone());
        options.innodb_data_file_path = self.server.innodb_data_file_path.clone();
        options.innodb_data_home_dir = self.server.innodb_data_home_dir.clone();
        options.innodb_undo_directory = self.server.innodb_undo_directory.clone();
        options.innodb_log_group_home_dir = self.server.innodb_log_group_home_dir.clone();
        options.defaults_file = self.server.defaults_file.clone();
        options.file_key_management_filename = self.server.file_key_management_filename.clone();
        options.file_key_management_filekey = self
            .server
            .file_key_management_filekey
            .as_ref()
            .map(|secret| Secret::new(secret.as_encoded_bytes()));
        options.file_key_management_encryption_algorithm =
            self.server.file_key_management_encryption_algorithm;
        options.data_directories = self.server.map_data_directory.clone();
        options
    }
}

impl Flags {
    /// Those of the command that was given.
    pub(crate) fn common(&self) -> &Common {
        match &self.command {
            Some(Command::Verify(common)) => common,
            _ => &self.common,
        }
    }

    pub(crate) fn options(&self) -> Options {
        let mut options = self.common.options();
        (options.target_lsn, options.rollback) = (self.target_lsn.map(Lsn), !self.no_rollback);
        options.prepared = match self.prepared {
            Prepared::Auto => PreparedPolicy::Auto,
            Prepared::Keep => PreparedPolicy::Keep,
            Prepared::Commit => PreparedPolicy::Commit,
            Prepared::Rollback => PreparedPolicy::Rollback,
        };
        options.binlog_dir = self.binlog_dir.clone();
        options.destination = match &self.output {
            Some(output) => Destination::Directory(output.clone()),
            None if self.dry_run => Destination::DryRun,
            None => Destination::InPlace,
        };
        options
    }
}

/// Lets `_` stand for `-` in the names of flags, and `loose-` before them, as the server does.
pub(crate) fn normalise(arguments: impl Iterator<Item = OsString>) -> impl Iterator<Item = OsString> {
    use std::os::unix::ffi::OsStringExt;
    arguments.map(|argument| {
        let mut bytes = argument.into_vec();
        if bytes.starts_with(b"--") {
            bytes
                .iter_mut()
                .take_while(|byte| **byte != b'=')
                .filter(|byte| **byte == b'_')
                .for_each(|byte| *byte = b'-');
        }
        if bytes.starts_with(b"--loose-") {
            bytes.drain(2..8);
        }
        OsString::from_vec(bytes)
    })
}

fn parse_memory(text: &str) -> Result<usize, String> {
    match recover::parse_size(text).and_then(|bytes| usize::try_from(bytes).ok()) {
        Some(bytes) if bytes >= Options::MINIMUM_MEMORY => Ok(bytes),
        Some(_) => Err("at least 8M is needed".to_owned()),
        None => Err("expected a size such as 512M or 4G".to_owned()),
    }
}

fn parse_algorithm(text: &str) -> Result<EncryptionAlgorithm, &'static str> {
    Ok(match text.parse()? {
        recover_crypto::Mode::Cbc => EncryptionAlgorithm::AesCbc,
        recover_crypto::Mode::Ctr => EncryptionAlgorithm::AesCtr,
    })
}

fn parse_threads(text: &str) -> Result<NonZeroUsize, &'static str> {
    text.parse()
        .ok()
        .filter(|count: &NonZeroUsize| count.get() <= 1024)
        .ok_or("expected a number from 1 to 1024")
}

fn parse_mapping(text: &str) -> Result<(PathBuf, PathBuf), &'static str> {
    let mapping = text.split_once('=').filter(|(old, new)| old.starts_with('/') && !new.is_empty());
    mapping
        .map(|(old, new)| (old.into(), new.into()))
        .ok_or("expected OLD=NEW, where OLD is an absolute path")
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn the_flags_are_consistent() {
        Flags::command().debug_assert();
    }

    #[test]
    fn sizes_take_the_usual_suffixes() {
        for text in ["128M", "128m", "128MiB", "128MB", "131072K", "134217728"] {
            assert_eq!(parse_memory(text), Ok(128 << 20), "{text}");
        }
        for text in ["", "M", "1M", "12X", "-1G", "99999999999T"] {
            assert!(parse_memory(text).is_err(), "{text}");
        }
    }
}
