//! Progress on standard error: a bar on a terminal, plain lines elsewhere.

use std::io::{IsTerminal, Write};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use indicatif::{HumanBytes, HumanCount, ProgressBar, ProgressStyle};
use recover::{Phase, Progress};
use tracing::Level;
use tracing_subscriber::fmt::format::FmtSpan;
use tracing_subscriber::fmt::time::Uptime;

use crate::flags::Basic;

const BETWEEN_LINES: Duration = Duration::from_secs(5);

pub(crate) enum Meter {
    Quiet,
    Bar(ProgressBar),
    Lines(Mutex<Lines>),
}

pub(crate) struct Lines {
    phase: Phase,
    done: u64,
    total: u64,
    last_line: Instant,
}

fn title(phase: Phase) -> &'static str {
    match phase {
        Phase::ReadingLog => "reading the log",
        Phase::CheckingPages => "checking pages",
        Phase::CheckingTrees => "checking trees",
        Phase::Redo => "applying redo",
        Phase::Rollback => "rolling back",
        _ => "writing",
    }
}

fn amount(phase: Phase, count: u64) -> String {
    if phase == Phase::Rollback {
        format!("{} undo records", HumanCount(count))
    } else {
        HumanBytes(count).to_string()
    }
}

/// A closed standard error must not stop a recovery.
fn line(text: std::fmt::Arguments<'_>) {
    let _ = writeln!(std::io::stderr(), "{text}");
}

/// Sends what the library traces to standard error.
pub(crate) fn start_tracing(flags: &Basic) {
    let lines = tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false);
    match flags.verbose {
        0 => lines.with_max_level(Level::WARN).without_time().init(),
        1 => lines.with_max_level(Level::INFO).without_time().init(),
        // Each phase, batch and table says when it begins, and when it ends how long it took.
        _ => lines
            .with_max_level(Level::DEBUG)
            .with_timer(Uptime::default())
            .with_span_events(FmtSpan::NEW | FmtSpan::CLOSE)
            .init(),
    }
}

impl Meter {
    /// For a command whose own output would get in the way of progress, unless that is asked for.
    pub(crate) fn for_listing(flags: &Basic) -> Self {
        if flags.verbose > 0 { Self::new(flags) } else { Self::Quiet }
    }

    pub(crate) fn new(flags: &Basic) -> Self {
        start_tracing(flags);
        if flags.quiet {
            Self::Quiet
        } else if std::io::stderr().is_terminal() && flags.verbose == 0 {
            Self::Bar(ProgressBar::no_length())
        } else {
            Self::Lines(Mutex::new(Lines {
                phase: Phase::ReadingLog,
                done: 0,
                total: 0,
                last_line: Instant::now(),
            }))
        }
    }
}

impl Progress for Meter {
    fn begin(&self, phase: Phase, total: u64) {
        match self {
            Self::Quiet => {}
            Self::Bar(bar) => {
                let counts = if phase == Phase::Rollback {
                    "{human_pos}/{human_len}"
                } else {
                    "{bytes}/{total_bytes}"
                };
                let style =
                    ProgressStyle::with_template(&format!("{{msg:16}} [{{bar:32}}] {counts} {{elapsed}}"));
                bar.set_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()).progress_chars("=> "));
                bar.reset();
                bar.set_length(total);
                bar.set_message(title(phase));
                bar.enable_steady_tick(Duration::from_millis(200));
            }
            Self::Lines(lines) => {
                *lines.lock().unwrap_or_else(PoisonError::into_inner) =
                    Lines { phase, done: 0, total, last_line: Instant::now() };
                line(format_args!(
                    "{}: {}{}",
                    title(phase),
                    if phase == Phase::ReadingLog { "up to " } else { "" },
                    amount(phase, total)
                ));
            }
        }
    }

    fn warn(&self, text: &str) {
        crate::print::warning(text);
    }

    fn advance(&self, count: u64) {
        match self {
            Self::Quiet => {}
            Self::Bar(bar) => bar.inc(count),
            Self::Lines(lines) => {
                let mut lines = lines.lock().unwrap_or_else(PoisonError::into_inner);
                lines.done += count;
                if lines.last_line.elapsed() >= BETWEEN_LINES {
                    lines.last_line = Instant::now();
                    let Lines { phase, done, total, .. } = *lines;
                    line(format_args!(
                        "{}: {} of {}",
                        title(phase),
                        amount(phase, done),
                        amount(phase, total)
                    ));
                }
            }
        }
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        if let Self::Bar(bar) = self {
            bar.finish_and_clear();
        }
    }
}
