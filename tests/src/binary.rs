//! Building and running the real `recover` binary, and reading its report.

mod report;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use anyhow::{Context, Result, anyhow, ensure};

use crate::files::{target_directory, workspace};
pub use report::{
    BinlogPosition, LeftForServer, Prepared, Problem, Redo, Report, RolledBack, Seconds, TableRows,
};

/// `cargo` in the workspace.
pub fn cargo() -> Command {
    let mut command = Command::new(std::env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    command.current_dir(workspace());
    command
}

/// `RECOVER_BINARY`, or else the debug binary, which the first call builds.
pub fn debug() -> Result<PathBuf> {
    static BUILT: OnceLock<Result<PathBuf>> = OnceLock::new();
    BUILT.get_or_init(|| build("dev", "debug")).as_ref().cloned().map_err(|error| anyhow!("{error:#}"))
}

/// `RECOVER_BINARY`, or else a fresh release binary.
pub fn release() -> Result<PathBuf> {
    build("release", "release")
}

fn build(profile: &str, folder: &str) -> Result<PathBuf> {
    if let Some(path) = std::env::var_os("RECOVER_BINARY") {
        return Ok(path.into());
    }
    let arguments = ["build", "--quiet", "--package", "recover", "--bin", "recover", "--profile", profile];
    let output = cargo().args(arguments).output()?;
    ensure!(output.status.success(), "building recover failed:\n{}", String::from_utf8_lossy(&output.stderr));
    Ok(target_directory().join(folder).join("recover"))
}

/// A finished run of the binary.
#[derive(Debug)]
pub struct Run {
    /// As a shell would take it.
    pub command: String,
    /// `None` after a signal.
    pub code: Option<i32>,
    /// All that it printed there.
    pub stdout: String,
    /// Its progress, warnings and errors.
    pub stderr: String,
}

impl Run {
    /// `recover ARGUMENTS --datadir DATADIR`.
    pub fn new(datadir: &Path, arguments: &[impl AsRef<str>]) -> Result<Self> {
        let mut command = Command::new(debug()?);
        command.args(arguments.iter().map(AsRef::as_ref)).arg("--datadir").arg(datadir);
        let output = command.env("RUST_BACKTRACE", "1").output().with_context(|| command_line(&command))?;
        Ok(Self {
            command: command_line(&command),
            code: output.status.code(),
            stdout: String::from_utf8_lossy(&output.stdout).into_owned(),
            stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
        })
    }

    /// Fails unless the run ended with `code`.
    pub fn exited_with(self, code: i32) -> Result<Self> {
        let Self { command, code: actual, stdout, stderr } = &self;
        ensure!(*actual == Some(code), "`{command}` exited with {actual:?}, not {code}:\n{stderr}{stdout}");
        Ok(self)
    }

    /// The output of `--json`.
    pub fn report(&self) -> Result<Report> {
        serde_json::from_str(&self.stdout)
            .with_context(|| format!("`{}` printed {}", self.command, self.stdout))
    }

    /// The output of `--json`, for commands other than a recovery.
    pub fn json(&self) -> Result<serde_json::Value> {
        serde_json::from_str(&self.stdout).with_context(|| format!("{self:?}"))
    }

    /// The number that follows `lead` in a message.
    pub fn number_after(&self, lead: &str) -> Result<u64> {
        number_after(&self.stderr, lead).with_context(|| format!("no `{lead}` in {self:?}"))
    }

    /// The earliest and the latest LSN that the refusal of a target offers instead.
    pub fn reachable(&self) -> Result<(u64, u64)> {
        Ok((self.number_after("earliest reachable LSN is ")?, self.number_after("latest is ")?))
    }
}

/// Runs a program that must succeed.
pub fn succeed(command: &mut Command) -> Result<()> {
    let output = command.output()?;
    ensure!(
        output.status.success(),
        "{}:\n{}",
        command_line(command),
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(())
}

/// A command as one would type it, given that no argument needs quotes.
pub(crate) fn command_line(command: &Command) -> String {
    let words = std::iter::once(command.get_program()).chain(command.get_args());
    words.map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" ")
}

pub(crate) fn number_after(text: &str, lead: &str) -> Option<u64> {
    text.split_once(lead)?.1.split(|character: char| !character.is_ascii_digit()).next()?.parse().ok()
}
