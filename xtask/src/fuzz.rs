//! Runs the coverage-guided targets of `tests/fuzz`, one after the other.

use std::ffi::OsString;
use std::fs;
use std::path::Path;
use std::process::Command;

use crate::process::{finish, target_directory};

const USAGE: &str = "usage: cargo xtask fuzz [--seconds N] [TARGET]...";
const DEFAULT_SECONDS: u64 = 600;
/// An input that takes longer, or allocates more at once, is a finding.
const LIMITS: [&str; 2] = ["-timeout=30", "-malloc_limit_mb=256"];

pub(crate) fn run(workspace: &Path, arguments: &[OsString]) -> Result<(), String> {
    let mut seconds = DEFAULT_SECONDS;
    let mut targets = Vec::new();
    let mut arguments = arguments.iter().map(|argument| argument.to_string_lossy());
    let inputs = workspace.join("tests/fuzz/inputs");
    while let Some(argument) = arguments.next() {
        if argument == "--seconds" {
            seconds = arguments.next().and_then(|number| number.parse().ok()).ok_or(USAGE)?;
        } else if inputs.join(&*argument).is_dir() {
            targets.push(argument.into_owned());
        } else {
            return Err(format!("{argument} is no folder in {}; {USAGE}", inputs.display()));
        }
    }
    if targets.is_empty() {
        let entries = fs::read_dir(&inputs).map_err(|error| format!("{}: {error}", inputs.display()))?;
        targets = entries.flatten().map(|entry| entry.file_name().to_string_lossy().into_owned()).collect();
        targets.sort();
    }

    let programs = workspace.join("tests/fuzz/libfuzzer");
    // The fuzzer is to see the same versions of all dependencies as the product.
    fs::copy(workspace.join("Cargo.lock"), programs.join("Cargo.lock"))
        .map_err(|error| format!("cannot copy Cargo.lock: {error}"))?;
    let work = target_directory(workspace).join("fuzz");
    let cargo_fuzz = |action: &str| {
        // Not $CARGO, which is the stable one: only rustup's proxy knows `+nightly`.
        let mut command = Command::new("cargo");
        command.args(["+nightly", "fuzz", action, "--sanitizer=none", "--debug-assertions"]);
        command.arg("--codegen-units=4").arg("--fuzz-dir").arg(&programs).arg("--target-dir").arg(&work);
        command
    };
    finish(&mut cargo_fuzz("build")).map_err(|error| {
        format!("{error}. Fuzzing needs `rustup toolchain install nightly` and `cargo install cargo-fuzz`")
    })?;

    let mut failed = Vec::new();
    for target in targets {
        // libFuzzer adds what it learns to the first folder, and only reads the second.
        let corpus = work.join("corpus").join(&target);
        fs::create_dir_all(&corpus).map_err(|error| format!("{}: {error}", corpus.display()))?;
        let mut command = cargo_fuzz("run");
        command.arg(&target).arg(corpus).arg(inputs.join(&target)).arg("--").args(LIMITS);
        if finish(command.arg(format!("-max_total_time={seconds}"))).is_err() {
            failed.push(target);
        }
    }
    if failed.is_empty() { Ok(()) } else { Err(format!("these targets failed: {}", failed.join(", "))) }
}
