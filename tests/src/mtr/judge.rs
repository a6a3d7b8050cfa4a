//! Judging one directory of a test. Many are damaged on purpose, so the server may refuse them, or start
//! and be unable to read a table; the comparison includes that.

use std::collections::BTreeMap;
use std::fmt;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::causes::{Evidence, is_logged, is_shared_cause};
use super::reload::reload;
use crate::Crash;
use crate::binary::Problem;
use crate::files::{Fingerprint, content_hash, copy_datadir, for_copy};
use crate::judge::structure::Structure;
use crate::server::{Server, Setup, server_error_code};

/// Directories that the server starts on and we refuse, because it would silently lose something or start anew.
/// Each is the start of a name, and words from our message.
const REFUSED_BY_DESIGN: &[(&str, &str)] = &[("innodb.table_flags", "ib_logfile0 is missing")];

/// Why a directory from the server's own tests passes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    /// It had crashed, and we give the server's rows.
    SameRowsAfterCrash,
    /// It had stopped in order, and we give the server's rows.
    SameRowsAfterShutdown,
    /// We refuse it, and the server does not start, for the same cause.
    BothRefuse,
    /// We finish, and no server starts on it before or after.
    NeitherStarts,
    /// We refuse it for a reason on the list.
    RefusedByDesign,
}

impl fmt::Display for Verdict {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::SameRowsAfterCrash => "killed; the same rows as the server",
            Self::SameRowsAfterShutdown => "shut down; the same rows as the server",
            Self::BothRefuse => "refused, as by the server",
            Self::NeitherStarts => "we report why no server starts, and none does",
            Self::RefusedByDesign => "refused by design",
        })
    }
}

/// The test's options that bear on the files, for any copy of them.
fn read_options(start: &Path) -> Result<Vec<String>> {
    const KEPT: [&str; 8] = [
        "innodb-",
        "file-key-management",
        "example-key-management",
        "plugin-load",
        "log-bin",
        "log-basename",
        "encrypt-",
        "lower-case-",
    ];
    // The server is to do an ordinary recovery, in little memory, and without one test's syntax error.
    const DROPPED: [&str; 5] = [
        "innodb-force-recovery",
        "innodb-read-only=",
        "innodb-buffer-pool-size",
        "innodb-fast-shutdown",
        "innodb-log-group-home-dir=foo",
    ];
    let vardir = fs::read_to_string(start.join("vardir"))?.trim().to_owned();
    let options = fs::read_to_string(start.join("options"))?;
    let datadir =
        options.lines().rev().find_map(|line| line.strip_prefix("--datadir=")).context("no --datadir")?;
    let bears_on_files = |option: &&str| {
        let name = format!("{}=", option.replace('_', "-"));
        let name = ["--", "loose-", "skip-"]
            .iter()
            .fold(&*name, |name, prefix| name.strip_prefix(prefix).unwrap_or(name));
        KEPT.iter().any(|start| name.starts_with(start))
            && !DROPPED.iter().any(|start| name.starts_with(start))
    };
    let relocate = |option: &str| {
        option
            .replace(datadir.trim_end_matches('/'), "{datadir}")
            .replace(&format!("{vardir}/tmp"), "{outside}")
    };
    Ok(options.lines().filter(bears_on_files).map(relocate).collect())
}

/// What a client gets from each table, errors included.
fn observe(server: &mut Server) -> Result<BTreeMap<String, String>> {
    server.wait_for_rollback()?;
    let mut connection = server.connect()?;
    connection.run("SET SESSION TRANSACTION ISOLATION LEVEL READ UNCOMMITTED")?;
    let tables = connection.text_rows(
        "SELECT CONCAT('`', REPLACE(table_schema, '`', '``'), '`.`', REPLACE(table_name, '`', '``'), '`') FROM information_schema.tables
         WHERE table_schema NOT IN ('mysql', 'sys', 'mtr', 'information_schema', 'performance_schema') AND table_type <> 'VIEW'",
    )?;
    let reads = tables.iter().flat_map(|row| {
        [format!("SELECT * FROM {} USE INDEX ()", row[0]), format!("CHECK TABLE {} EXTENDED", row[0])]
    });
    let listings = ["XA RECOVER", "SELECT name, table_id, space FROM information_schema.innodb_sys_tables"]
        .map(String::from);
    let mut seen = BTreeMap::new();
    for sql in listings.into_iter().chain(reads) {
        let answer = match connection.rows(&sql) {
            Ok(rows) if sql.starts_with("CHECK") => {
                rows.iter().flatten().flatten().map(|text| String::from_utf8_lossy(text) + " ").collect()
            }
            Ok(mut rows) => {
                rows.sort_unstable();
                format!("{} rows, hash {:x}", rows.len(), content_hash(format!("{rows:?}").as_bytes()))
            }
            Err(error) => format!("error {}", server_error_code(&error).ok_or(error)?),
        };
        seen.insert(sql, answer);
    }
    Ok(seen)
}

/// Returns the verdict, with our message if we refused or found harm.
pub(super) fn judge(name: &str, start: &Path) -> Result<(Verdict, String)> {
    let options = read_options(start)?;
    let setup =
        Setup::small()?.with_plugins(&[""; 0])?.with(&options).with(&["--innodb-buffer-pool-size=64M"]);
    let crash = Crash::empty_on(setup.clone())?;
    copy_datadir(&start.join("crashed"), &crash.datadir())?;
    let was_killed = crash.datadir().join("ibtmp1").exists();
    crash.keep_on_failure(|| {
        let mut expected = Server::start(&setup, &crash.copy("server")?);
        let (ours, option_file) = (crash.copy("ours")?, crash.path("my.cnf"));
        let lines = options
            .iter()
            .map(|option| for_copy(option.trim_start_matches("--"), &ours))
            .collect::<Result<Vec<_>>>()?;
        fs::write(&option_file, format!("[mysqld]\n{}\n", lines.join("\n")))?;
        // Folders outside the data directory are written only if a flag names them.
        let mut flags = vec![format!("--defaults-file={}", option_file.display())];
        flags.extend(
            options.iter().filter(|option| option.contains("={outside}") && option.contains("-dir")).cloned(),
        );
        let flags: Vec<_> = flags.iter().map(String::as_str).collect();
        let before = Fingerprint::of(&ours)?;
        let run = crash.run(&ours, &[&flags[..], &["--json"]].concat())?;
        if run.code == Some(1) {
            let message = run.json()?["error"].as_str().context("a refusal without a message")?.to_owned();
            let message = message.replace(&format!("{}/", ours.display()), "");
            ensure!(
                before.differences(&Fingerprint::of(&ours)?).is_empty(),
                "we refused, but changed files: {message}"
            );
            return judge_refusal(name, message, expected);
        }
        let mut problems = run.report()?.problems;
        let run = run.exited_with(if problems.is_empty() { 0 } else { 4 })?;
        if run.stdout.contains("ib_logfile1") {
            // Follow our advice, without which neither directory starts.
            ensure!(expected.is_err(), "the server does not mind ib_logfile1");
            let theirs = crash.copy("server")?;
            [&ours, &theirs].iter().try_for_each(|datadir| fs::remove_file(datadir.join("ib_logfile1")))?;
            expected = Server::start(&setup, &theirs);
            problems.retain(|problem| !format!("{problem:?}").contains("ib_logfile1"));
        }
        let harm = problems.iter().map(|problem| problem.problem.as_str()).collect::<Vec<_>>().join("; ");
        let mut expected = match expected {
            Ok(server) => server,
            Err(error) => {
                let log = format!("{error:#}");
                let is_foretold = problems.iter().any(|it| it.prevents_start && is_logged(it, &log));
                ensure!(is_foretold, "we accept, with {problems:?}, what the server refuses: {log}");
                ensure!(Server::start(&setup, &ours).is_err(), "a server starts in spite of {problems:?}");
                return Ok((Verdict::NeitherStarts, harm));
            }
        };
        let (rows, prepared) =
            (observe(&mut expected)?, expected.connect()?.rows("XA RECOVER")?.len() as u64);
        check_problems(&problems, &expected, &crash.path("server"), &rows)?;
        let verify = |datadir: &Path| {
            Structure::read(&crash.run(datadir, &[&["verify", "--json"], &flags[..]].concat())?, datadir)
        };
        let structure = verify(&ours)?;
        check_rows(Server::start(&setup, &ours)?, &rows, prepared)?;
        if !structure.faults.is_empty() {
            // Damage that recovery has no business with stays, and is then in the same place in the input.
            let new = structure.faults_beyond(&verify(&crash.copy("ours")?)?);
            ensure!(new.is_empty(), "verify finds faults that the input does not have: {new:#?}");
        }
        let reloaded = reload(&crash, &flags, &expected, &rows).context("reloading the dump")?;
        let verdict = if was_killed { Verdict::SameRowsAfterCrash } else { Verdict::SameRowsAfterShutdown };
        Ok((verdict, format!("({reloaded} tables reloaded) {harm}")))
    })
}

fn judge_refusal(name: &str, message: String, server: Result<Server>) -> Result<(Verdict, String)> {
    let is_by_design =
        REFUSED_BY_DESIGN.iter().any(|(start, words)| name.starts_with(start) && message.contains(words));
    match server.map_err(|error| format!("{error:#}")) {
        Err(log) if is_shared_cause(&message, &log) => Ok((Verdict::BothRefuse, message)),
        _ if is_by_design => Ok((Verdict::RefusedByDesign, message)),
        Err(log) => bail!("we say: {message}\nThe server fails for another cause: {log}"),
        Ok(_) => bail!("the server starts, and we say: {message}"),
    }
}

/// Exit 4 is right only for harm that the server's own result shows.
fn check_problems(
    problems: &[Problem],
    server: &Server,
    datadir: &Path,
    answers: &BTreeMap<String, String>,
) -> Result<()> {
    let names = server.connect()?.text_rows("SELECT name FROM information_schema.innodb_sys_tables")?;
    let evidence =
        Evidence { datadir, error_log: &server.error_log()?, answers, dictionary: &names.concat() };
    let unseen: Vec<_> = problems.iter().filter(|problem| !evidence.shows(problem)).collect();
    ensure!(unseen.is_empty(), "the server's result does not show {unseen:#?}");
    Ok(())
}

/// `server` runs on our result.
fn check_rows(mut server: Server, expected: &BTreeMap<String, String>, prepared: u64) -> Result<()> {
    let log = server.error_log()?;
    ensure!(
        !log.contains("Starting crash recovery") && server.transactions_found()? == prepared,
        "work is left:\n{log}"
    );
    let found = observe(&mut server)?;
    let differing: Vec<_> = expected
        .iter()
        .filter(|(sql, answer)| found.get(*sql) != Some(answer))
        .map(|(sql, answer)| (sql, answer, found.get(sql)))
        .collect();
    ensure!(
        differing.is_empty() && found.len() == expected.len(),
        "the server has, and we have: {differing:?}"
    );
    Ok(())
}
