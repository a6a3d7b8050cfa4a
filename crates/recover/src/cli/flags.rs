//! The command line.

use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use clap::{ArgAction, Args, Parser, Subcommand, ValueEnum};
use recover::{Destination, EncryptionAlgorithm, Lsn, Options, PreparedPolicy, Secret, Target, TrxId};

use crate::rows::{DumpFlags, ExportFlags, RevertFlags, ShowFlags};
use crate::values::{
    parse_algorithm, parse_file_size, parse_mapping, parse_memory, parse_table, parse_threads, parse_time,
};

const TARGET: &str = "Where to stop";
const RESULT: &str = "The result";
const FILTERS: &str = "Filters";
const EXIT_CODES: &str = "Exit codes:
  0  done as asked
  1  refused or failed; the message says whether anything was changed
  2  wrong usage
  3  redo is done, but the transactions listed are left for the server to roll back
  4  done as far as the files allow; the report lists what is lost or keeps a server from starting";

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
    #[command(flatten)]
    stop: Stop,
    /// Write the result to this new directory, and leave the source untouched
    #[arg(long, value_name = "DIR", help_heading = RESULT)]
    output: Option<PathBuf>,
    /// Go through the whole recovery, and change nothing
    #[arg(long, conflicts_with = "output", help_heading = RESULT)]
    dry_run: bool,
    /// Apply the redo log only
    #[arg(long, help_heading = RESULT)]
    no_rollback: bool,
}

/// The flags of every command that goes to a target and rolls back.
#[derive(Args)]
pub(crate) struct Stop {
    /// Stop after the last mini-transaction that ends at or before this LSN
    #[arg(long, value_name = "N", visible_alias = "innodb-log-recovery-target", group = "target", help_heading = TARGET)]
    target_lsn: Option<u64>,
    /// Stop just before this transaction commits, or before its DDL statement; see `recover trx`
    #[arg(long, value_name = "ID", group = "target", help_heading = TARGET)]
    before_trx: Option<u64>,
    /// Stop just after this transaction commits, or after its DDL statement
    #[arg(long, value_name = "ID", group = "target", help_heading = TARGET)]
    after_trx: Option<u64>,
    /// Stop at this time: "YYYY-MM-DD HH:MM:SS", in local time unless a zone such as UTC or +0100 follows
    #[arg(long, value_name = "TIME", group = "target", value_parser = parse_time, help_heading = TARGET)]
    target_time: Option<i64>,
    /// Go on even if .frm files will be out of step with their tables
    #[arg(long, help_heading = TARGET)]
    accept_stale_definitions: bool,
    /// Give up this table, whose file is missing or damaged; may be repeated
    #[arg(long, value_name = "SCHEMA.TABLE", value_parser = parse_table, help_heading = RESULT)]
    skip_table: Vec<String>,
    /// What becomes of prepared transactions
    #[arg(long, value_name = "WHAT", value_enum, default_value_t, help_heading = RESULT)]
    prepared: Prepared,
    /// Where the binary log is, if not in the data directory; it is only read
    #[arg(long, value_name = "DIR", help_heading = RESULT)]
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
    /// Describe a directory and its log, and say which LSNs can be reached
    Inspect(Box<Common>),
    /// List the mini-transactions and records of the log
    Log(Box<LogFlags>),
    /// List the transactions in the log
    Trx(Box<TrxFlags>),
    /// List the rows that a transaction inserted, updated or deleted
    Show(Box<ShowFlags>),
    /// Print the SQL that takes transactions back on the live server
    Revert(Box<RevertFlags>),
    /// Write tables as SQL, CSV or JSON, at the end of the log or at a target
    Dump(Box<DumpFlags>),
    /// Write the files that IMPORT TABLESPACE takes, at the end of the log or at a target
    Export(Box<ExportFlags>),
    /// Follow a running server's log into archive files, until SIGINT or SIGTERM
    Archive(Box<ArchiveFlags>),
    /// Check every page, tree and allocation list of a directory, changing nothing
    Verify(Box<Common>),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(Args)]
pub(crate) struct TrxFlags {
    #[command(flatten)]
    pub common: Common,
    /// Only those that changed this table
    #[arg(long, value_name = "SCHEMA.TABLE", help_heading = FILTERS)]
    pub table: Option<String>,
    /// Also show the tables that the server changes by itself, and every id of a DDL statement
    #[arg(long, help_heading = FILTERS)]
    pub internal: bool,
    /// Only those that ended at or after this time, which needs an archive as --log-dir
    #[arg(long, value_name = "TIME", value_parser = parse_time, help_heading = FILTERS)]
    pub since: Option<i64>,
    /// Only those that ended at or before this time
    #[arg(long, value_name = "TIME", value_parser = parse_time, help_heading = FILTERS)]
    pub until: Option<i64>,
    /// Only those that changed at least so many rows, in --table if that is given
    #[arg(long, value_name = "N", help_heading = FILTERS)]
    pub min_rows: Option<u64>,
    /// Only DDL statements
    #[arg(long, conflicts_with = "min_rows", help_heading = FILTERS)]
    pub ddl: bool,
}

#[derive(Args)]
pub(crate) struct LogFlags {
    #[command(flatten)]
    pub common: Common,
    /// Only mini-transactions that start at or after this LSN
    #[arg(long, value_name = "N", visible_alias = "from", help_heading = FILTERS)]
    pub from_lsn: Option<u64>,
    /// Only those that end at or before this LSN
    #[arg(long, value_name = "N", visible_alias = "to", help_heading = FILTERS)]
    pub to_lsn: Option<u64>,
    /// Only records for this table's file
    #[arg(long, value_name = "SCHEMA.TABLE", help_heading = FILTERS)]
    pub table: Option<String>,
    /// Only records for this tablespace
    #[arg(long, value_name = "ID", help_heading = FILTERS)]
    pub space: Option<u32>,
    /// Only records for the page with this number
    #[arg(long, value_name = "N", help_heading = FILTERS)]
    pub page: Option<u32>,
    /// Count the records by type and by file instead
    #[arg(long, help_heading = RESULT)]
    pub stats: bool,
}

#[derive(Args)]
pub(crate) struct ArchiveFlags {
    #[command(flatten)]
    pub common: Basic,
    /// The folder of the archive, which is made or continued
    #[arg(long, value_name = "DIR", help_heading = RESULT)]
    pub to: PathBuf,
    /// The size of each archive file, at least 4M
    #[arg(long, value_name = "SIZE", default_value = "64M", value_parser = parse_file_size, help_heading = RESULT)]
    pub file_size: u64,
}

/// The flags of every command that reads the log from its checkpoint.
#[derive(Args)]
pub(crate) struct Common {
    /// Later log to continue with: a folder with an ib_logfile0 or archive files; it is only read
    #[arg(long, value_name = "DIR")]
    log_dir: Option<PathBuf>,
    /// Start from the checkpoint with this end_lsn
    #[arg(long, value_name = "N", visible_alias = "innodb-log-recovery-start")]
    start_lsn: Option<u64>,
    /// An incremental backup to apply; repeat it for a chain, oldest first; it is only read
    #[arg(long, value_name = "DIR")]
    incremental_dir: Vec<PathBuf>,
    /// How much memory to use, at least 8M; redo may take a quarter more
    #[arg(long, value_name = "SIZE", default_value = "1G", value_parser = parse_memory)]
    memory: usize,
    /// How many threads to use [default: one for each processor]
    #[arg(long, value_name = "N", value_parser = parse_threads)]
    threads: Option<NonZeroUsize>,
    /// Where spills and the pages of a dry run go [default: $TMPDIR or /tmp]
    #[arg(long, value_name = "DIR")]
    temp_dir: Option<PathBuf>,
    #[command(flatten)]
    pub basic: Basic,
}

/// The flags of every command that has a directory.
#[derive(Args)]
pub(crate) struct Basic {
    /// The data directory: a copy or a backup, or for `archive` the live one
    #[arg(long, value_name = "DIR", required = true)]
    datadir: Option<PathBuf>,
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
        let mut options = self.basic.options();
        (options.memory, options.threads, options.temp_dir) =
            (self.memory, self.threads, self.temp_dir.clone());
        (options.log_dir, options.start_lsn) = (self.log_dir.clone(), self.start_lsn.map(Lsn));
        options.incremental_dirs = self.incremental_dir.clone();
        options
    }
}

impl Basic {
    pub(crate) fn options(&self) -> Options {
        let mut options = Options::new(self.datadir.clone().unwrap_or_default());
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

impl Stop {
    pub(crate) fn options(&self, common: &Common) -> Options {
        let mut options = common.options();
        let targets = [
            self.target_lsn.map(Lsn).map(Target::Lsn),
            self.before_trx.map(TrxId).map(Target::BeforeTransaction),
            self.after_trx.map(TrxId).map(Target::AfterTransaction),
            self.target_time.map(Target::Time),
        ];
        options.target = targets.into_iter().flatten().next().unwrap_or_default();
        (options.accept_stale_definitions, options.skip_tables) =
            (self.accept_stale_definitions, self.skip_table.clone());
        options.prepared = match self.prepared {
            Prepared::Auto => PreparedPolicy::Auto,
            Prepared::Keep => PreparedPolicy::Keep,
            Prepared::Commit => PreparedPolicy::Commit,
            Prepared::Rollback => PreparedPolicy::Rollback,
        };
        options.binlog_dir = self.binlog_dir.clone();
        options
    }
}

impl Flags {
    /// Those of the command that was given.
    pub(crate) fn basic(&self) -> &Basic {
        match &self.command {
            Some(Command::Verify(common) | Command::Inspect(common)) => &common.basic,
            Some(Command::Trx(flags)) => &flags.common.basic,
            Some(Command::Show(flags)) => &flags.scope.common.basic,
            Some(Command::Revert(flags)) => &flags.scope.common.basic,
            Some(Command::Dump(flags)) => &flags.common.basic,
            Some(Command::Export(flags)) => &flags.common.basic,
            Some(Command::Log(flags)) => &flags.common.basic,
            Some(Command::Archive(flags)) => &flags.common,
            Some(Command::Completions { .. }) | None => &self.common.basic,
        }
    }

    pub(crate) fn options(&self) -> Options {
        let mut options = self.stop.options(&self.common);
        options.rollback = !self.no_rollback;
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
            for byte in bytes.iter_mut().take_while(|byte| **byte != b'=').filter(|byte| **byte == b'_') {
                *byte = b'-';
            }
        }
        if bytes.starts_with(b"--loose-") {
            bytes.drain(2..8);
        }
        OsString::from_vec(bytes)
    })
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn the_flags_are_consistent() {
        Flags::command().debug_assert();
    }
}
