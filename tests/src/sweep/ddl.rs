//! DDL statements, cut at any mini-transaction.

mod aftermath;
mod definitions;
mod files;
mod random;
mod unfinished;

use std::fs;
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::binary::Report;
use crate::judge::structure::Structure;
use crate::log_file::LogFile;
use crate::server::Server;
use crate::{Crash, Recording, Scenario};
pub use aftermath::Aftermath;
use definitions::Definitions;
pub(super) use random::judge_workload;
pub use unfinished::{Unfinished, unfinished};

/// A recorded run of DDL statements on tables in `test`.
pub struct History {
    /// The files and the log of the server that ran them.
    pub recording: Recording,
    /// In their order.
    pub statements: Vec<Statement>,
}

/// One statement, with its place in the log.
pub struct Statement {
    /// As it was sent.
    pub sql: String,
    /// The end of each mini-transaction that was logged while it ran, after that of the one before.
    pub boundaries: Vec<u64>,
    lsns: Range<u64>,
    /// Those before it and after it.
    definitions: Definitions,
}

impl History {
    /// Runs `statements` on a scenario that is being [recorded](Scenario::record), and crashes it.
    pub fn record(mut scenario: Scenario, statements: &[impl AsRef<str>]) -> Result<Self> {
        let mut connection = scenario.server().connect()?;
        let mut before = Definitions::read(&mut connection, &scenario.datadir())?;
        let mut recorded = Vec::new();
        for sql in statements.iter().map(AsRef::as_ref) {
            let start = scenario.lsn()?;
            scenario.commit(sql)?;
            let lsns = start..scenario.lsn()? + 1;
            let after = Definitions::read(&mut connection, &scenario.datadir())?;
            let definitions = before.and(&after);
            recorded.push(Statement { sql: sql.to_owned(), boundaries: Vec::new(), lsns, definitions });
            before = after;
        }
        let recording = scenario.crash_recorded()?;
        let boundaries = recording.unflushed.log()?.scan()?.boundaries;
        for statement in &mut recorded {
            statement.boundaries.extend(boundaries.iter().filter(|end| statement.lsns.contains(end)));
        }
        Ok(Self { recording, statements: recorded })
    }
}

impl Statement {
    /// What the server makes of `crash`, a cut within this statement, with `.frm` files that fit.
    pub fn by_server(&self, crash: &Crash) -> Result<Aftermath> {
        let datadir = crash.copy_for_server("server")?;
        files::catch_up(&datadir, &LogFile::read(&datadir)?)?;
        Aftermath::of(crash, &datadir, Some(&self.definitions))
    }

    /// Recovers `crash`, a cut within this statement. The result must be like `expected`.
    pub fn compare(&self, crash: &Crash, expected: &Aftermath) -> Result<Report> {
        compare(crash, Some(&self.definitions), expected).map(|(report, _)| report)
    }

    /// Puts every question to `crash`, a cut within this statement, whose files it brings up to date.
    pub fn judge(&self, crash: &Crash) -> Result<Report> {
        let before = crash.cut(self.boundaries[0])?;
        files::catch_up(&crash.datadir(), &LogFile::read(&crash.copy_for_server("server")?)?)?;
        self.definitions.guess(&crash.datadir())?;
        let server = Server::start(crash.setup(), &crash.copy_for_server("server")?)?;
        self.definitions.fit(&mut server.connect()?, &crash.datadir())?;
        server.kill()?;
        let expected = Aftermath::of(crash, &crash.copy_for_server("server")?, None)?;
        // Just before the commit of an instant ALTER, the server's own recovery can ruin the table.
        if expected.has_corrupt_table() && self.sql.starts_with("ALTER") {
            return self.compare(crash, &self.by_server(&before)?);
        }
        judge_against(crash, &expected)
    }
}

/// Puts every question to a crash whose `.frm` files fit, or will once `ddl_recovery.log` is carried out.
pub fn judge(crash: &Crash) -> Result<Report> {
    judge_against(crash, &Aftermath::of(crash, &crash.copy_for_server("server")?, None)?)
}

fn judge_against(crash: &Crash, expected: &Aftermath) -> Result<Report> {
    let (report, is_half_done) = compare(crash, None, expected)?;
    // The other questions need tables that can be read and written.
    if is_half_done { Ok(report) } else { crash.judge() }
}

/// On 10.5, exit 4 is right for a table that the server too finds half dropped, and for a `.frm` file that is out of
/// step. That the dictionary is the server's is checked next.
fn recover(crash: &Crash, datadir: &Path, expected: &Aftermath) -> Result<Report> {
    if !crash.setup().is_older() {
        return crash.recover(datadir, &[]);
    }
    // It renames partitions one by one, so a target can lie where no `.frm` file fits.
    let run = crash.run(datadir, &["--json", "--accept-stale-definitions"])?;
    let code = if run.code == Some(4) { 4 } else { 0 };
    let report = run.exited_with(code)?.report()?;
    for problem in &report.problems {
        let is_explained = problem.problem.contains("died inside DDL")
            || (problem.problem.contains("had already") && expected.has_half_dropped_table());
        ensure!(is_explained, "{problem:#?}");
    }
    Ok(report)
}

/// Also returns whether a table is half loaded or half dropped, in the server's result as in ours.
fn compare(crash: &Crash, definitions: Option<&Definitions>, expected: &Aftermath) -> Result<(Report, bool)> {
    crash.keep_on_failure(|| {
        let recovered = crash.copy("ours")?;
        let report = recover(crash, &recovered, expected)?;
        let structure = Structure::of(crash, &recovered)?;
        let mut ours = Aftermath::of(crash, &crash.copy_of(&recovered, "ours-served")?, definitions)?;
        ours.excuse_unfreed(&structure.dropped_indexes(), expected);
        ours.excuse_orphans(expected);
        ours.excuse_stray_files(expected);
        ours.excuse_stray_roots(expected);
        fs::write(crash.path("error-logs.txt"), format!("ours:\n{}\nexpected:\n{}", ours.log, expected.log))?;
        let is_done =
            !ours.log.contains("Starting crash recovery") && !ours.log.contains("must be rolled back");
        ensure!(is_done, "work is left for the server:\n{}", ours.log);
        ours.compare(expected).context("DDL has left something else behind")?;
        structure.check_leaks(crash, &crash.path("server"))?;
        if structure.faults.is_empty() {
            let is_half_done = expected.has_half_dropped_table() || !report.problems.is_empty();
            return Ok((report, is_half_done));
        }
        if expected.has_half_dropped_table() {
            let theirs = Structure::of(crash, &crash.path("server"))?;
            let new = structure.faults_beyond(&theirs);
            ensure!(new.is_empty(), "verify finds more than in the server's result: {new:#?}");
            return Ok((report, true));
        }
        // CREATE TABLE … SELECT fills one index after the other without an undo log. So there is nothing to roll
        // back, and what is missing was missing before.
        let input = Structure::of(crash, &crash.copy_for_server("input")?)?;
        let is_half_loaded = !expected.log.contains("must be rolled back")
            && expected.has_corrupt_table()
            && structure.faults_beyond(&input).is_empty();
        ensure!(is_half_loaded, "verify rejects our result: {:#?}", structure.faults);
        Ok((report, true))
    })
}
