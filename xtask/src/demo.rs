//! Recovers the stored crash. Needs no server.

use std::path::Path;
use std::process::Command;
use std::{env, fs};

pub(crate) fn run(workspace: &Path, mut cargo: Command) -> Result<(), String> {
    let target = workspace.join(env::var_os("CARGO_TARGET_DIR").unwrap_or_else(|| "target".into()));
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

/// Runs a command with its output in view, and fails unless it succeeds.
fn finish(command: &mut Command) -> Result<(), String> {
    let program = command.get_program().display().to_string();
    match command.status() {
        Ok(status) if status.success() => Ok(()),
        Ok(status) => Err(format!("{program} ended with {status}")),
        Err(error) => Err(format!("cannot run {program}: {error}")),
    }
}
