//! MariaDB 10.5 and 11.8, from root file systems of Debian 11 and 13 that `debootstrap` makes.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::Installation;

pub(super) const CACHE: &str = "/var/cache/recover-tests";

impl Installation {
    /// MariaDB 11.8 under `RECOVER_MARIADB_11_8`, or else in a cache that is filled on first use.
    pub fn newer() -> Result<Self> {
        Self::of_series("11.8", "trixie")
    }

    /// The same for MariaDB 10.5 and `RECOVER_MARIADB_10_5`.
    pub fn older() -> Result<Self> {
        Self::of_series("10.5", "bullseye")
    }

    fn of_series(series: &str, suite: &str) -> Result<Self> {
        let variable = format!("RECOVER_MARIADB_{}", series.replace('.', "_"));
        let advice = || {
            format!(
                "The tests also need MariaDB {series}. On Debian, they fetch it with debootstrap when run as root or with \
                 sudo at hand. Elsewhere, unpack its binary tarball and set {variable} to the folder that holds its bin/."
            )
        };
        let base = match std::env::var_os(&variable) {
            Some(base) => PathBuf::from(base),
            None => obtain_root(series, suite).with_context(advice)?.join("usr"),
        };
        let found = Self::at(&base).with_context(advice)?;
        ensure!(
            found.version().starts_with(&format!("{series}.")),
            "found MariaDB {}. {}",
            found.version(),
            advice()
        );
        Ok(found)
    }
}

fn obtain_root(series: &str, suite: &str) -> Result<PathBuf> {
    let cache = Path::new(CACHE);
    let root = cache.join(format!("mariadb-{series}"));
    if root.exists() {
        return Ok(root);
    }
    run(as_root("mkdir").arg("-p").arg(cache))?;
    // Tests run in parallel, and only one of them may fetch.
    let lock = File::open(cache)?;
    lock.lock()?;
    if !root.exists() {
        let mirror = debian_mirror()?;
        if !fs::exists("/usr/sbin/debootstrap")? {
            run(as_root("apt-get").args(["install", "--yes", "--no-install-recommends", "debootstrap"]))?;
        }
        // An interrupted attempt must never be taken for an installation.
        let unfinished = cache.join("unfinished");
        run(as_root("rm").args(["-rf", "--one-file-system"]).arg(&unfinished))?;
        eprintln!("fetching MariaDB {series} into {}", root.display());
        let options = ["--variant=minbase", "--include=mariadb-server,mariadb-backup", suite];
        run(as_root("/usr/sbin/debootstrap").args(options).arg(&unfinished).arg(mirror))?;
        run(as_root("mv").arg(&unfinished).arg(&root))?;
    }
    Ok(root)
}

/// The Debian archive that apt is configured with.
fn debian_mirror() -> Result<String> {
    let find = || -> Result<Option<String>> {
        let query = ["indextargets", "--format", "$(REPO_URI)", "Label: Debian"];
        Ok(run(Command::new("apt-get").args(query))?.lines().next().map(str::to_owned))
    };
    if let Some(mirror) = find()? {
        return Ok(mirror);
    }
    // Apt learns the labels from the package lists, which container images leave out.
    run(as_root("apt-get").arg("update"))?;
    find()?.context("apt has no Debian archive among its sources")
}

pub(super) fn as_root(program: &str) -> Command {
    let mut command = Command::new(if rustix::process::geteuid().is_root() { "env" } else { "sudo" });
    command.args(["DEBIAN_FRONTEND=noninteractive", program]);
    command
}

pub(super) fn run(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("{command:?}"))?;
    let [printed, errors] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    ensure!(output.status.success(), "{command:?} failed:\n{printed}{errors}");
    Ok(printed.into_owned())
}
