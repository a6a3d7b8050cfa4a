//! MariaDB 11.8, from a root file system of Debian 13 that `debootstrap` makes.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::Installation;

const SERIES: &str = "11.8";
const SUITE: &str = "trixie";
const ROOT: &str = "/var/cache/recover-tests/mariadb-11.8";

const ADVICE: &str = "The tests also need MariaDB 11.8. On Debian, they fetch it with debootstrap when run as root \
    or with sudo at hand. Elsewhere, unpack an 11.8 binary tarball and set RECOVER_MARIADB_11_8 to the folder that \
    holds its bin/.";

impl Installation {
    /// MariaDB 11.8 under `RECOVER_MARIADB_11_8`, or else in a cache that is filled on first use.
    pub fn newer() -> Result<Self> {
        let base = match std::env::var_os("RECOVER_MARIADB_11_8") {
            Some(base) => PathBuf::from(base),
            None => obtain_root().context(ADVICE)?.join("usr"),
        };
        let found = Self::at(&base).context(ADVICE)?;
        ensure!(
            found.version().starts_with(&format!("{SERIES}.")),
            "found MariaDB {}. {ADVICE}",
            found.version()
        );
        Ok(found)
    }
}

fn obtain_root() -> Result<&'static Path> {
    let root = Path::new(ROOT);
    if root.exists() {
        return Ok(root);
    }
    let cache = root.parent().context("the root is inside the cache")?;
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
        eprintln!("fetching MariaDB {SERIES} into {ROOT}");
        let options = ["--variant=minbase", "--include=mariadb-server,mariadb-backup", SUITE];
        run(as_root("/usr/sbin/debootstrap").args(options).arg(&unfinished).arg(mirror))?;
        run(as_root("mv").arg(&unfinished).arg(root))?;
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
