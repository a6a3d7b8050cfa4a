//! Running one unmodified test of `mariadb-test-run`, with a wrapper in place of the server.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::files::scratch;
use crate::server::Installation;

const FLAGS: [&str; 7] = [
    "--parallel=1",
    "--force",
    "--force-restart",
    "--retry=0",
    "--max-test-fail=0",
    "--big-test",
    "--mysqld=--skip-networking",
];

/// The folder with a test's directories, as `COMBINATION/START/crashed`. It is filled on first use.
pub(super) fn directories_of(test: &str, store: &Path) -> Result<PathBuf> {
    let folder = store.join("directories").join(test);
    if folder.exists() {
        return Ok(folder);
    }
    fs::create_dir_all(store.join("directories"))?;
    let (work, unfinished) = (scratch()?, tempfile::tempdir_in(store)?);
    let (installation, programs) = (Installation::locate()?, work.path().join("programs"));
    link_programs(&installation, &programs)?;
    let path = std::env::var_os("PATH").unwrap_or_default();
    let mut command = Command::new("perl");
    command
        .arg("mariadb-test-run.pl")
        .args(FLAGS)
        .arg(format!("--vardir={}/var", work.path().display()))
        .arg(test);
    command.current_dir(programs.join("mysql-test")).env("MTR_BINDIR", &programs);
    command.env(
        "PATH",
        std::env::join_paths(std::iter::once(programs.join("bin")).chain(std::env::split_paths(&path)))?,
    );
    command
        .env("RECOVER_MTR_SERVER", installation.program("mariadbd")?.get_program())
        .env("RECOVER_MTR_STORE", unfinished.path());
    let output = command.output().context("running perl")?;
    let [printed, errors] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    ensure!(
        output.status.success() && printed.contains("[ pass ]"),
        "{test} did not pass:\n{printed}{errors}"
    );
    fs::rename(unfinished.path().join(test), &folder)?;
    Ok(folder)
}

/// Lays out an installation whose `mariadbd` is the wrapper.
fn link_programs(installation: &Installation, programs: &Path) -> Result<()> {
    let extras = installation.extras()?;
    fs::create_dir_all(programs.join("sbin"))?;
    for name in ["bin", "lib", "share"] {
        symlink(extras.join(name), programs.join(name))?;
    }
    let suites = ["share/mysql/mysql-test", "mysql-test"]
        .iter()
        .map(|folder| extras.join(folder))
        .find(|path| path.exists());
    symlink(
        suites.with_context(|| format!("no mysql-test under {}", extras.display()))?,
        programs.join("mysql-test"),
    )?;
    let wrapper = programs.join("sbin/mariadbd");
    fs::write(&wrapper, include_str!("wrapper.sh"))?;
    Ok(fs::set_permissions(wrapper, fs::Permissions::from_mode(0o755))?)
}
