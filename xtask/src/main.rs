//! `cargo xtask COMMAND`. `docs/contributing/testing.md` describes the commands.
//!
//! The demo and the fuzzer are run here, so that they wait only for the product. Every other command needs the
//! test harness, which takes minutes to build, and is handed to the package in `xtask/tasks`.

mod demo;
mod fuzz;
mod process;

use std::env;
use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, ExitCode};

const USAGE: &str = "\
Usage: cargo xtask COMMAND

  demo    Recover a small crashed directory; needs no server
  test    Run all tests; obtains MariaDB
  fuzz    Run the coverage-guided fuzz targets
  help    Build the test harness, and list its commands";

fn main() -> ExitCode {
    let arguments: Vec<OsString> = env::args_os().skip(1).collect();
    let workspace = Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("xtask is inside the workspace");
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    let outcome = match &arguments[..] {
        [command] if command == "demo" => demo::run(workspace, cargo),
        [command, rest @ ..] if command == "fuzz" => fuzz::run(workspace, rest),
        [command, ..] if command != "demo" => {
            // This returns only if cargo cannot be started.
            let error = cargo.args(["run", "--package", "recover-tasks", "--"]).args(&arguments).exec();
            Err(format!("cannot run cargo: {error}"))
        }
        _ => {
            eprintln!("{USAGE}");
            return ExitCode::from(2);
        }
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(message) => {
            eprintln!("cargo xtask: {message}");
            ExitCode::FAILURE
        }
    }
}
