//! An installation with server options, and fresh data directories for it.

use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use super::Installation;
use crate::files::{copy_datadir, for_copy, outside, scratch, target_directory};

/// Small and quiet, so that a server starts in a tenth of a second. Later options override these.
const SMALL_SERVER: &[&str] = &[
    "--character-set-server=utf8mb4",
    "--collation-server=utf8mb4_general_ci",
    "--aria-pagecache-buffer-size=1M",
    "--key-buffer-size=64K",
    // Otherwise 11.8 spends a second or more on a new RSA key at every start.
    "--skip-ssl",
    "--max-allowed-packet=64M",
    "--innodb-buffer-pool-size=32M",
    "--innodb-log-file-size=8M",
    "--innodb-log-buffer-size=2M",
    "--innodb-autoextend-increment=1",
    "--innodb-temp-data-file-path=ibtmp1:4M:autoextend",
    "--innodb-buffer-pool-load-at-startup=0",
    "--innodb-buffer-pool-dump-at-shutdown=0",
    "--innodb-stats-persistent=0",
    "--innodb-use-native-aio=0",
    "--loose-innodb-flush-method=fsync",
    // 10.11 maps a log in /dev/shm all the same. Tests of its block writes need a disk.
    "--loose-innodb-log-file-mmap=0",
];

/// Which server to run, and with which options. In those, `{datadir}` stands for the directory on which
/// it runs, and `{outside}` for a folder beside that, which is copied with it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Setup {
    installation: Installation,
    options: Vec<String>,
    /// Those that play no part in making a directory.
    #[serde(default)]
    later_options: Vec<String>,
}

impl Setup {
    /// MariaDB 10.11 with small buffers and a small log.
    pub fn small() -> Result<Self> {
        Ok(Self::new(Installation::locate()?).with(SMALL_SERVER))
    }

    /// The same with MariaDB 11.8.
    pub fn small_newer() -> Result<Self> {
        Ok(Self::new(Installation::newer()?).with(SMALL_SERVER))
    }

    /// The same with MariaDB 10.5.
    pub fn small_older() -> Result<Self> {
        // Otherwise its history shrinks only with every 128th round of purge, and nobody can wait for that.
        let eager_purge = ["--loose-innodb-purge-rseg-truncate-frequency=1"];
        Ok(Self::new(Installation::older()?).with(SMALL_SERVER).with(&eager_purge))
    }

    /// The server's own defaults.
    pub fn new(installation: Installation) -> Self {
        Self { installation, options: Vec::new(), later_options: Vec::new() }
    }

    /// The same options on another version of the server, which loads its own plugins.
    pub fn on(&self, installation: Installation) -> Result<Self> {
        let setup = Self { installation, ..self.clone() };
        let has_plugins = self.options.iter().any(|option| option.starts_with("--plugin-dir="));
        if has_plugins { setup.with_plugins(&[] as &[&str]) } else { Ok(setup) }
    }

    /// This setup with more options, which override earlier ones.
    pub fn with(&self, options: &[impl AsRef<str>]) -> Self {
        let mut setup = self.clone();
        setup.options.extend(options.iter().map(|option| option.as_ref().to_owned()));
        setup
    }

    /// This setup with options that are left out while a directory is made.
    pub(super) fn once_installed(&self, options: &[String]) -> Self {
        Self { later_options: [&self.later_options, options].concat(), ..self.clone() }
    }

    /// This setup without the options of [`Self::with_galera`].
    pub fn without_galera(&self) -> Self {
        Self { later_options: Vec::new(), ..self.clone() }
    }

    /// Whether the server is 10.5, whose log has blocks and whose DDL is not atomic.
    pub fn is_older(&self) -> bool {
        self.installation.version().starts_with("10.5.")
    }

    /// Whether the server is later than 10.11.
    pub fn is_newer(&self) -> bool {
        !self.installation.version().starts_with("10.")
    }

    /// The release that it starts.
    pub fn installation(&self) -> &Installation {
        &self.installation
    }

    /// `mariadbd` on `datadir`, without configuration files or a network port.
    pub fn command(&self, datadir: &Path) -> Result<Command> {
        let mut command = self.installation.program("mariadbd")?;
        command.args(["--no-defaults", "--skip-networking"]);
        command.arg(format!("--basedir={}", self.installation.base().display()));
        command.arg(format!("--datadir={}", std::path::absolute(datadir)?.display()));
        if rustix::process::geteuid().is_root() {
            command.arg("--user=root");
        }
        for option in self.options.iter().chain(&self.later_options) {
            command.arg(for_copy(option, datadir)?);
        }
        Ok(command)
    }

    /// Creates a cleanly stopped data directory with an empty database `test`, from a cached one.
    pub fn install(&self, datadir: &Path) -> Result<()> {
        copy_datadir(&self.template()?, datadir)
    }

    fn template(&self) -> Result<PathBuf> {
        let mut hasher = DefaultHasher::new();
        (self.installation.version(), &self.options, self.bootstrap_sql()?).hash(&mut hasher);
        let cache = target_directory().join("datadir-templates");
        let template = cache.join(format!("{:016x}", hasher.finish()));
        fs::create_dir_all(&cache)?;
        let lock = File::create(template.with_extension("lock"))?;
        lock.lock()?;
        if !template.exists() {
            let (work, unfinished) = (scratch()?, tempfile::tempdir_in(&cache)?);
            let datadir = work.path().join("data");
            self.bootstrap(&datadir)?;
            let copy = unfinished.path().join("data");
            copy_datadir(&datadir, &copy)?;
            if outside(&copy).exists() && !outside(&template).exists() {
                fs::rename(outside(&copy), outside(&template))?;
            }
            fs::rename(copy, &template)?;
        }
        Ok(template)
    }

    /// What `mariadb-install-db` does, less the help tables and the `sys` schema, which slow every copy.
    pub fn bootstrap(&self, datadir: &Path) -> Result<()> {
        let work = scratch()?;
        let script = work.path().join("bootstrap.sql");
        fs::write(&script, self.bootstrap_sql()?)?;
        fs::create_dir_all(datadir)?;
        for (_, folder) in self.options.iter().filter_map(|option| option.split_once("={outside}")) {
            fs::create_dir_all(outside(datadir).join(folder.trim_start_matches('/')))?;
        }
        let mut command = self.without_galera().command(datadir)?;
        command.arg("--bootstrap").arg(format!("--tmpdir={}", work.path().display()));
        let output = command.stdin(File::open(script)?).output()?;
        ensure!(output.status.success(), "{command:?} failed:\n{}", String::from_utf8_lossy(&output.stderr));
        Ok(())
    }

    fn bootstrap_sql(&self) -> Result<String> {
        let mut sql = "CREATE DATABASE test;\nCREATE DATABASE mysql;\nUSE mysql;\n".to_owned();
        sql += "SET @auth_root_socket = NULL;\n";
        for name in ["system_tables", "system_tables_data"] {
            // Keeps this machine's name out of the fixtures.
            sql += &self.installation.script(name)?.replace("@@hostname", "'localhost'");
        }
        Ok(sql)
    }
}
