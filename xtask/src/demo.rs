//! Recovers the stored crash. Needs no server.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::process::{finish, target_directory};

pub(crate) fn run(workspace: &Path, mut cargo: Command) -> Result<(), String> {
    let target = target_directory(workspace);
    let folder = target.join("demo");
    let empty_folder = || {
        if folder.exists() {
            fs::remove_dir_all(&folder)?;
        }
        fs::create_dir_all(&folder)
    };
    empty_folder().map_err(|error| format!("cannot empty {}: {error}", folder.display()))?;
    let fixture = workspace.join("fixtures/shop.tar.gz");
    finish(Command::new("tar").arg("-xzof").arg(fixture).arg("-C").arg(&folder).arg("crashed"))?;

    eprintln!("Building recover without optimisation.");
    cargo.args(["build", "--package", "recover", "--bin", "recover", "--profile", "quick", "--target-dir"]);
    finish(cargo.arg(&target))?;

    let (binary, datadir) = (target.join("quick/recover"), folder.join("crashed"));
    eprintln!("\nMariaDB 10.11 was killed on this directory, with two transactions open.\n");
    eprintln!("$ {} --datadir {}", binary.display(), datadir.display());
    finish(Command::new(binary).arg("--datadir").arg(datadir))
}
