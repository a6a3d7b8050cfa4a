//! The `recover` command: it parses flags, calls the library, and prints.

mod flags;
mod meter;
mod print;
mod verify;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use crate::flags::{Command, Flags};
use crate::meter::Meter;

const FAILED: u8 = 1;
const LEFT_FOR_SERVER: u8 = 3;

fn main() -> ExitCode {
    let flags = Flags::parse_from(flags::normalise(std::env::args_os()));
    let outcome = match &flags.command {
        Some(Command::Completions { shell }) => {
            let mut script = Vec::new();
            clap_complete::generate(*shell, &mut Flags::command(), "recover", &mut script);
            print::results(&String::from_utf8_lossy(&script)).map(|()| 0)
        }
        Some(Command::Verify(common)) => verify::run(common),
        None => run_recovery(&flags),
    };
    ExitCode::from(outcome.unwrap_or_else(|message| {
        print::error(&message, flags.common().json);
        FAILED
    }))
}

/// Returns the exit code, or the message of a failure.
fn run_recovery(flags: &Flags) -> Result<u8, String> {
    let meter = Meter::new(&flags.common);
    let report = recover::recover(&flags.options(), &meter).map_err(|error| error.to_string());
    drop(meter);
    let report = report?;
    print::report(&report, &flags.common)?;
    Ok(if report.left_for_server.is_empty() { 0 } else { LEFT_FOR_SERVER })
}
