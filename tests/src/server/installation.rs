//! Finding MariaDB's programs, and obtaining them from Debian's packages.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

const SERIES: &str = "10.11";

/// Unlike `mariadb-server`, neither package sets up or starts a system service.
const PACKAGES: [&str; 2] = ["mariadb-server-core", "mariadb-backup"];

const ADVICE: &str = "The tests need MariaDB 10.11. On Debian 12 or Ubuntu 24.04, `cargo xtask test` installs the \
    packages mariadb-server-core and mariadb-backup. Elsewhere, install your system's MariaDB 10.11 server and \
    mariadb-backup, or unpack a 10.11 binary tarball and set RECOVER_MARIADB to the folder that holds its bin/.";

/// One version of MariaDB's programs.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Installation {
    base: PathBuf,
    version: String,
}

impl Installation {
    /// MariaDB 10.11 under `RECOVER_MARIADB`, or else under `/usr`.
    pub fn locate() -> Result<Self> {
        let base = std::env::var_os("RECOVER_MARIADB").unwrap_or_else(|| "/usr".into());
        let found = Self::at(Path::new(&base)).context(ADVICE)?;
        ensure!(
            found.version.starts_with(&format!("{SERIES}.")),
            "found MariaDB {}. {ADVICE}",
            found.version
        );
        Ok(found)
    }

    /// Like [`Self::locate`], but first installs Debian's packages if the system has no server at all.
    pub fn obtain() -> Result<Self> {
        // Never replace a server of another version that somebody may be using.
        if std::env::var_os("RECOVER_MARIADB").is_none() && Self::at(Path::new("/usr")).is_err() {
            install_packages().context(ADVICE)?;
        }
        Self::locate()
    }

    /// The installation of any version whose `--basedir` is `base`.
    pub fn at(base: &Path) -> Result<Self> {
        let mut installation = Self { base: base.to_owned(), version: String::new() };
        let output = installation.program("mariadbd")?.args(["--no-defaults", "--version"]).output()?;
        let text = String::from_utf8_lossy(&output.stdout);
        let version = text.split_whitespace().skip_while(|word| *word != "Ver").nth(1);
        installation.version = version.with_context(|| format!("no version in {output:?}"))?.to_owned();
        Ok(installation)
    }

    /// Such as `10.11.19`.
    pub fn version(&self) -> &str {
        &self.version
    }

    pub(super) fn base(&self) -> &Path {
        &self.base
    }

    /// A command that runs one of the installation's programs.
    pub fn program(&self, name: &str) -> Result<Command> {
        let path = ["sbin", "bin", "libexec"]
            .iter()
            .map(|folder| self.base.join(folder).join(name))
            .find(|path| path.exists())
            .with_context(|| format!("no {name} under {}", self.base.display()))?;
        // A root file system made by debootstrap runs through its own loader and libraries.
        let libraries = self.base.join("lib/x86_64-linux-gnu");
        let loader = libraries.join("ld-linux-x86-64.so.2");
        if self.base == Path::new("/usr") || !loader.exists() {
            return Ok(Command::new(path));
        }
        let mut command = Command::new(loader);
        command.arg("--library-path").arg(libraries).arg(path);
        Ok(command)
    }

    /// One of the SQL scripts that create the system tables. Their place and prefix vary by version.
    pub(super) fn script(&self, name: &str) -> Result<String> {
        let path = ["share/mysql", "share/mariadb", "share"]
            .iter()
            .flat_map(|folder| ["mysql", "mariadb"].map(|prefix| format!("{folder}/{prefix}_{name}.sql")))
            .map(|path| self.base.join(path))
            .find(|path| path.exists())
            .with_context(|| format!("no script {name} under {}", self.base.display()))?;
        Ok(std::fs::read_to_string(path)?)
    }
}

fn install_packages() -> Result<()> {
    ensure!(Path::new("/etc/debian_version").exists(), "this system does not use Debian's packages");
    apt_get(&["update"])?;
    let policy = Command::new("apt-cache").args(["policy", PACKAGES[0]]).env("LC_ALL", "C").output()?;
    ensure!(
        String::from_utf8_lossy(&policy.stdout).contains(&format!("Candidate: 1:{SERIES}.")),
        "this release has no package of MariaDB {SERIES}"
    );
    apt_get(&[&["install", "--yes", "--no-install-recommends"], &PACKAGES[..]].concat())
}

fn apt_get(arguments: &[&str]) -> Result<()> {
    let mut command = Command::new(if rustix::process::geteuid().is_root() { "env" } else { "sudo" });
    command.args(["DEBIAN_FRONTEND=noninteractive", "apt-get"]).args(arguments);
    eprintln!("running apt-get {}", arguments.join(" "));
    ensure!(command.status().with_context(|| format!("{command:?}"))?.success(), "{command:?} failed");
    Ok(())
}
