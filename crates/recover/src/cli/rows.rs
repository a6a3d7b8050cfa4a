//! `recover show`, `revert`, `dump` and `export`.

use std::io::{ErrorKind, IsTerminal, Stdout, Write};
use std::path::PathBuf;

use clap::{Args, ValueEnum};
use indicatif::HumanCount;
use recover::rows::{self, Dump, ShowAs, Summary};
use recover::{Options, TrxId};

use crate::failure::Failure;
use crate::flags::{Basic, Common, Stop};
use crate::meter::Meter;
use crate::{HAS_PROBLEMS, print};

#[derive(Args)]
pub(crate) struct Scope {
    /// Only the rows of this table, or of SCHEMA.*; may be repeated
    #[arg(long, value_name = "SCHEMA.TABLE")]
    table: Vec<String>,
    /// Go on even if an .frm file may not be that of the transaction's time
    #[arg(long)]
    accept_stale_definitions: bool,
    #[command(flatten)]
    pub common: Common,
}

impl Scope {
    fn options(&self) -> Options {
        let mut options = self.common.options();
        options.accept_stale_definitions = self.accept_stale_definitions;
        options
    }
}

#[derive(Args)]
pub(crate) struct ShowFlags {
    /// The transaction; see `recover trx`
    #[arg(long, value_name = "ID")]
    trx: u64,
    #[command(flatten)]
    pub scope: Scope,
}

#[derive(Args)]
pub(crate) struct RevertFlags {
    /// The transactions, in any order; see `recover trx`
    #[arg(long, value_name = "ID", required = true, num_args = 1.., value_delimiter = ',')]
    trx: Vec<u64>,
    #[command(flatten)]
    pub scope: Scope,
}

#[derive(Clone, Copy, Default, ValueEnum)]
enum Format {
    /// Statements that load into an empty server
    #[default]
    Sql,
    /// A line of column names, and a line for each row
    Csv,
    /// A JSON object for each row
    Jsonl,
}

#[derive(Args)]
pub(crate) struct DumpFlags {
    /// Only this table, or SCHEMA.*; may be repeated
    #[arg(long, value_name = "SCHEMA.TABLE")]
    table: Vec<String>,
    /// How to write the rows
    #[arg(long, value_enum, default_value_t)]
    format: Format,
    /// Write a file for each table into this new folder, instead of all to standard output
    #[arg(long, value_name = "DIR")]
    to: Option<PathBuf>,
    /// Go on past damaged pages, and read .ibd and .frm files without ibdata1 or the log
    #[arg(long)]
    salvage: bool,
    #[command(flatten)]
    pub common: Common,
    #[command(flatten)]
    stop: Stop,
}

#[derive(Args)]
pub(crate) struct ExportFlags {
    /// The table, or SCHEMA.*; may be repeated
    #[arg(long, value_name = "SCHEMA.TABLE", required = true)]
    table: Vec<String>,
    /// The new folder for the files
    #[arg(long, value_name = "DIR")]
    to: PathBuf,
    #[command(flatten)]
    pub common: Common,
    #[command(flatten)]
    stop: Stop,
}

/// Standard output. CSV has no escapes, so control characters are spelled out here if a terminal would get them.
struct Output {
    stream: Stdout,
    is_terminal: bool,
    is_closed: bool,
}

impl Output {
    fn new() -> Self {
        let stream = std::io::stdout();
        Self { is_terminal: stream.is_terminal(), stream, is_closed: false }
    }

    fn note(&mut self, outcome: std::io::Result<()>) -> std::io::Result<()> {
        self.is_closed |= outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::BrokenPipe);
        outcome
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        let outcome = if self.is_terminal {
            let lines: Vec<_> = String::from_utf8_lossy(bytes).split('\n').map(print::escape).collect();
            self.stream.write_all(lines.join("\n").as_bytes())
        } else {
            self.stream.write_all(bytes)
        };
        self.note(outcome).map(|()| bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        let outcome = self.stream.flush();
        self.note(outcome)
    }
}

pub(crate) fn run_show(flags: &ShowFlags) -> Result<u8, Failure> {
    super::allocator::return_large_buffers();
    let (scope, mut output) = (&flags.scope, Output::new());
    let style = if scope.common.basic.json { ShowAs::Json } else { ShowAs::Text };
    let meter = Meter::for_listing(&scope.common.basic);
    match rows::show(&scope.options(), TrxId(flags.trx), &scope.table, style, &mut output, &meter) {
        // A reader that has gone away is no failure here, as it is for a script or a dump.
        Err(error) if !output.is_closed => Err(error.into()),
        _ => Ok(0),
    }
}

pub(crate) fn run_revert(RevertFlags { trx, scope }: &RevertFlags) -> Result<u8, Failure> {
    super::allocator::return_large_buffers();
    let ids: Vec<_> = trx.iter().copied().map(TrxId).collect();
    rows::revert(
        &scope.options(),
        &ids,
        &scope.table,
        &mut Output::new(),
        &Meter::for_listing(&scope.common.basic),
    )?;
    Ok(0)
}

pub(crate) fn run_dump(flags: &DumpFlags) -> Result<u8, Failure> {
    let (basic, mut dump) = (&flags.common.basic, Dump::default());
    (dump.tables, dump.to, dump.salvage) = (flags.table.clone(), flags.to.clone(), flags.salvage);
    dump.format = match flags.format {
        Format::Sql => rows::Format::Sql,
        Format::Csv => rows::Format::Csv,
        Format::Jsonl => rows::Format::JsonLines,
    };
    let meter = if flags.to.is_some() { Meter::new(basic) } else { Meter::for_listing(basic) };
    let summary = rows::dump(&flags.stop.options(&flags.common), &dump, &mut Output::new(), &meter);
    drop(meter);
    let summary = summary?;
    if flags.to.is_some() && basic.json {
        print::json(&summary)?;
    }
    Ok(report(&summary, basic))
}

pub(crate) fn run_export(flags: &ExportFlags) -> Result<u8, Failure> {
    let (basic, options) = (&flags.common.basic, flags.stop.options(&flags.common));
    let summary = rows::export(&options, &flags.table, &flags.to, &Meter::new(basic))?;
    if basic.json {
        print::json(&summary)?;
    } else {
        print::results(summary.steps.as_deref().unwrap_or_default())?;
    }
    Ok(report(&summary, basic))
}

/// On standard error, since the output has the rows. Returns the exit code.
fn report(summary: &Summary, flags: &Basic) -> u8 {
    summary.warnings.iter().for_each(|warning| print::warning(warning));
    for problem in &summary.problems {
        let subject = problem.table.as_ref().map(|table| format!("{table}: ")).unwrap_or_default();
        print::error(&format!("problem: {subject}{}. {}", problem.problem, problem.remedy));
    }
    if !flags.quiet {
        summary.left_out.iter().for_each(|what| print::error(&format!("left out: {what}")));
        let rows: Option<u64> = summary.tables.iter().map(|table| table.rows).sum();
        let rows = rows.map(|rows| format!(" with {} rows", HumanCount(rows))).unwrap_or_default();
        let lsn = summary.reached_lsn.map(|lsn| format!(", as committed at LSN {lsn}")).unwrap_or_default();
        let count = summary.tables.len();
        print::error(&format!("wrote {count} {}{rows}{lsn}", if count == 1 { "table" } else { "tables" }));
    }
    if summary.problems.is_empty() { 0 } else { HAS_PROBLEMS }
}
