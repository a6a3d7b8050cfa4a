//! Recovers the stored crash. Needs no server.

use std::fs;
use std::process::Command;

use anyhow::{Result, ensure};
use recover_tests::files::target_directory;
use recover_tests::{binary, fixture};

pub(crate) fn run() -> Result<()> {
    let folder = target_directory().join("demo");
    if folder.exists() {
        fs::remove_dir_all(&folder)?;
    }
    let datadir = fixture::unpack(&folder)?.crashed;
    eprintln!("Building recover.");
    let binary = binary::debug()?;
    eprintln!("MariaDB 10.11 was killed on this directory, with two transactions open.\n");
    eprintln!("$ recover --datadir {}", datadir.display());
    let status = Command::new(binary).arg("--datadir").arg(&datadir).status()?;
    ensure!(status.success(), "recover ended with {status}");
    Ok(())
}
