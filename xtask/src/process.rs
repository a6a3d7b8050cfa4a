//! What the commands share.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

/// Cargo's target directory.
pub(crate) fn target_directory(workspace: &Path) -> PathBuf {
    workspace.join(env::var_os("CARGO_TARGET_DIR").unwrap_or_else(|| "target".into()))
}

/// Runs a command with its output in view, and fails unless it succeeds.
pub(crate) fn finish(command: &mut Command) -> Result<(), String> {
    let program = command.get_program().display().to_string();
    match command.status() {
        Ok(status) if status.success() => Ok(()),
        Ok(status) => Err(format!("{program} ended with {status}")),
        Err(error) => Err(format!("cannot run {program}: {error}")),
    }
}
