//! The parts of MariaDB 10.11 that Debian packages together with a system service: plugins, clients and
//! the test suite. Their packages are unpacked into a cache rather than installed.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::other_releases::{CACHE, as_root, run};
use super::{Installation, Setup};
use crate::files::scratch;

const UNPACKED: &[&str] = &[
    "server",
    "server-core",
    "client",
    "client-core",
    "test",
    "test-data",
    "plugin-provider-bzip2",
    "plugin-provider-lz4",
    "plugin-provider-lzma",
    "plugin-provider-lzo",
    "plugin-provider-snappy",
];
/// What those need. None of these is a service.
const LIBRARIES: &[&str] = &[
    "libedit2",
    "liblzo2-2",
    "libmariadb3",
    "libncurses6",
    "libpcre2-posix3",
    "libsnappy1v5",
    "openssl",
    "perl",
];

impl Installation {
    /// A base directory with the plugins and the test suite of this installation.
    pub fn extras(&self) -> Result<PathBuf> {
        if self.base() != Path::new("/usr") {
            return Ok(self.base().to_owned());
        }
        let version = run(Command::new("dpkg-query").args([
            "--show",
            "--showformat=${Version}",
            "mariadb-server-core",
        ]))?;
        let root = Path::new(CACHE)
            .join(format!("mariadb-{}-extras", version.rsplit(':').next().unwrap_or_default()));
        if !root.exists() {
            run(as_root("mkdir").args(["-p", CACHE]))?;
            // Tests run in parallel, and only one of them may fetch.
            let lock = File::open(CACHE)?;
            lock.lock()?;
            if !root.exists() {
                unpack(&version, &root).context("fetching MariaDB's plugins and test suite")?;
            }
        }
        Ok(root.join("usr"))
    }

    fn plugin_directory(&self) -> Result<PathBuf> {
        let base = self.extras()?;
        let found = ["lib/mysql/plugin", "lib/plugin"]
            .iter()
            .map(|folder| base.join(folder))
            .find(|path| path.exists());
        found.with_context(|| format!("no plugins under {}", base.display()))
    }
}

fn unpack(version: &str, root: &Path) -> Result<()> {
    eprintln!("fetching MariaDB's plugins and test suite into {}", root.display());
    run(as_root("apt-get").arg("update"))?;
    run(as_root("apt-get").args(["install", "--yes", "--no-install-recommends"]).args(LIBRARIES))?;
    let (downloads, unfinished) = (scratch()?, root.with_added_extension("unfinished"));
    let packages = UNPACKED.iter().map(|name| format!("mariadb-{name}={version}"));
    run(Command::new("apt-get").arg("download").args(packages).current_dir(downloads.path()))?;
    run(as_root("rm").args(["-rf", "--one-file-system"]).arg(&unfinished))?;
    for package in std::fs::read_dir(downloads.path())? {
        run(as_root("dpkg-deb").arg("--extract").arg(package?.path()).arg(&unfinished))?;
    }
    run(as_root("mv").arg(&unfinished).arg(root)).map(drop)
}

impl Setup {
    /// This setup with plugins such as `provider_lz4` loaded.
    pub fn with_plugins(&self, names: &[impl AsRef<str>]) -> Result<Self> {
        let folder = format!("--plugin-dir={}", self.installation().plugin_directory()?.display());
        let loads = names.iter().map(|name| format!("--plugin-load-add={}", name.as_ref()));
        Ok(self.with(&std::iter::once(folder).chain(loads).collect::<Vec<_>>()))
    }
}
