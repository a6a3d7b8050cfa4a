//! The workloads, and the settings and contenders of each.

use std::{fmt, fs};

use anyhow::Result;
use clap::ValueEnum;
use recover_tests::files::target_directory;
use recover_tests::server::{Installation, Setup};

use super::contender::{Contender, Limit};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Workload {
    /// 1 GB of log from committed updates to four tables of 250,000 rows
    Redo,
    /// One open transaction that changed 3,000,000 rows
    Rollback,
    /// The same with VARCHAR keys in utf8mb4_uca1400_ai_ci, on 11.8
    Collated,
    /// sysbench oltp_write_only on 1 GB, killed after 60 s; sysbench must be installed
    Sysbench,
    /// Like redo, with the log and the tables encrypted
    Encrypted,
    /// Like redo, on 10.5
    Blocks,
    /// A small crash among 10,000 tables
    ManyTables,
    /// A small crash in 10 GB
    Large,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cache {
    Warm,
    Cold,
}

impl fmt::Display for Workload {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}

impl Workload {
    /// Whether it also runs on one thread, in little memory and at a tenth of its size.
    pub(super) fn is_headline(self) -> bool {
        matches!(self, Self::Redo | Self::Rollback)
    }

    pub(super) fn contenders(self) -> Vec<Contender> {
        use Contender::{BareIo, Prepare, Recover, Server, ServerStart};
        let limits: &[_] = if self.is_headline() { &[Limit::OneThread, Limit::LittleMemory] } else { &[] };
        let peers: &[_] = match self {
            Self::Redo | Self::Encrypted | Self::Blocks | Self::Sysbench => &[Server, Prepare, BareIo],
            // `--prepare` rolls nothing back.
            Self::Rollback | Self::Collated => &[Server, BareIo],
            Self::ManyTables | Self::Large => &[ServerStart],
        };
        [Limit::None].iter().chain(limits).map(|limit| Recover(*limit)).chain(peers.iter().copied()).collect()
    }

    pub(super) fn caches(self) -> &'static [Cache] {
        if self == Self::Sysbench { &[Cache::Warm, Cache::Cold] } else { &[Cache::Warm] }
    }

    /// What `recover` needs beyond the directory.
    pub(super) fn flags(self, percent: u64) -> Result<Vec<String>> {
        Ok(match self {
            Self::Encrypted => vec![key_option()?],
            // A quarter of the data.
            Self::Sysbench => vec![format!("--memory={}M", (256 * percent / 100).max(16))],
            _ => Vec::new(),
        })
    }

    /// The options of the generating server and of the peers.
    pub(super) fn setup(self, percent: u64) -> Result<Setup> {
        let installation = match self {
            Self::Collated => Installation::newer()?,
            Self::Blocks => Installation::older()?,
            _ => Installation::obtain()?,
        };
        let log_size = if matches!(self, Self::ManyTables | Self::Large) { 0 } else { 1536 * percent / 100 };
        let setup = Setup::new(installation).with(&[
            &format!("--innodb-log-file-size={}M", log_size.max(96)),
            "--innodb-buffer-pool-size=4G",
            "--innodb-io-capacity=20000",
            "--innodb-io-capacity-max=40000",
            "--innodb-buffer-pool-dump-at-shutdown=0",
            "--innodb-buffer-pool-load-at-startup=0",
            // Otherwise 11.8 spends a second or more on a new RSA key.
            "--skip-ssl",
        ]);
        if self != Self::Encrypted {
            return Ok(setup);
        }
        let options = [&key_option()?, "--innodb-encrypt-log=ON", "--innodb-encrypt-tables=ON"];
        Ok(setup.with_plugins(&["file_key_management"])?.with(&options))
    }
}

fn key_option() -> Result<String> {
    let folder = target_directory().join("bench");
    fs::create_dir_all(&folder)?;
    fs::write(folder.join("keys.txt"), "1;a1b2c3d4e5f60718293a4b5c6d7e8f90\n")?;
    Ok(format!("--file-key-management-filename={}", folder.join("keys.txt").display()))
}
