//! The `recover` command: it parses flags, calls the library, and prints.

mod allocator;
mod archive;
mod browse;
mod failure;
mod flags;
mod meter;
mod print;
mod rows;
mod trx;
mod values;
mod verify;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use crate::failure::Failure;
use crate::flags::{Command, Flags};
use crate::meter::Meter;

const FAILED: u8 = 1;
const LEFT_FOR_SERVER: u8 = 3;
const HAS_PROBLEMS: u8 = 4;

fn main() -> ExitCode {
    let flags = Flags::parse_from(flags::normalise(std::env::args_os()));
    let outcome = match &flags.command {
        Some(Command::Completions { shell }) => {
            let mut script = Vec::new();
            clap_complete::generate(*shell, &mut Flags::command(), "recover", &mut script);
            print::results(&String::from_utf8_lossy(&script)).map(|()| 0)
        }
        Some(Command::Verify(common)) => verify::run(common),
        Some(Command::Inspect(common)) => browse::run_inspect(common),
        Some(Command::Log(flags)) => browse::run_log(flags),
        Some(Command::Trx(flags)) => trx::run(flags),
        Some(Command::Show(flags)) => rows::run_show(flags),
        Some(Command::Revert(flags)) => rows::run_revert(flags),
        Some(Command::Dump(flags)) => rows::run_dump(flags),
        Some(Command::Export(flags)) => rows::run_export(flags),
        Some(Command::Archive(flags)) => archive::run(flags),
        None => run_recovery(&flags),
    };
    ExitCode::from(outcome.unwrap_or_else(|failure| {
        print::error(&failure.error);
        if flags.basic().json {
            let _ = print::json(&failure);
        }
        FAILED
    }))
}

/// Returns the exit code.
fn run_recovery(flags: &Flags) -> Result<u8, Failure> {
    stop_on_signals()?;
    let meter = Meter::new(flags.basic());
    let report = recover::recover(&flags.options(), &meter).map_err(Failure::from);
    drop(meter);
    let report = report?;
    print::report(&report, flags.basic())?;
    if !report.problems.is_empty() {
        return Ok(HAS_PROBLEMS);
    }
    Ok(if report.left_for_server.is_empty() { 0 } else { LEFT_FOR_SERVER })
}

/// A run can be killed at any moment, so there is nothing to wind down.
fn stop_on_signals() -> Result<(), Failure> {
    use signal_hook::consts::{SIGINT, SIGTERM};
    let mut signals = signal_hook::iterator::Signals::new([SIGINT, SIGTERM])
        .map_err(|error| Failure::of_system(format!("cannot handle signals: {error}")))?;
    std::thread::spawn(move || {
        if signals.forever().next().is_some() {
            let message = "interrupted. Run the same command again to resume; until then the directory is either unchanged or \
                such that no server starts on it.";
            print::error(message);
            std::process::exit(FAILED.into());
        }
    });
    Ok(())
}
