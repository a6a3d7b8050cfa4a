//! Judging one directory of a test. Many are damaged on purpose, so the server may refuse them, or start
//! and be unable to read a table; the comparison includes that.

use std::collections::BTreeMap;
use std::fmt;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use crate::Crash;
use crate::files::{Fingerprint, content_hash, copy_datadir, for_copy};
use crate::server::{Server, Setup, server_error_code};

/// Directories that the server starts on and we refuse, because it would silently lose something or start anew.
/// Each is the start of a name, and words from our message.
const REFUSED_BY_DESIGN: &[(&str, &str)] = &[("innodb.table_flags", "ib_logfile0 is missing")];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    SameRowsAfterCrash,
    SameRowsAfterShutdown,
    BothRefuse,
    RefusedByDesign,
}

impl fmt::Display for Verdict {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::SameRowsAfterCrash => "killed; the same rows as the server",
            Self::SameRowsAfterShutdown => "shut down; the same rows as the server",
            Self::BothRefuse => "refused, as by the server",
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

/// Returns the verdict, with our message if we refused.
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
        let run = crash.run(&ours, &flags)?;
        let message =
            run.stderr.lines().last().unwrap_or_default().replace(&format!("{}/", ours.display()), "");
        if run.code == Some(1) {
            ensure!(
                before.differences(&Fingerprint::of(&ours)?).is_empty(),
                "we refused, but changed files: {message}"
            );
            let is_by_design = REFUSED_BY_DESIGN
                .iter()
                .any(|(start, words)| name.starts_with(start) && message.contains(words));
            return match expected {
                Err(_) => Ok((Verdict::BothRefuse, message)),
                Ok(_) if is_by_design => Ok((Verdict::RefusedByDesign, message)),
                Ok(_) => bail!("the server starts, and we say: {message}"),
            };
        }
        if run.exited_with(0)?.stderr.contains("ib_logfile1") {
            // Follow our advice, without which neither directory starts.
            let theirs = crash.copy("server")?;
            [&ours, &theirs].iter().try_for_each(|datadir| fs::remove_file(datadir.join("ib_logfile1")))?;
            expected = Server::start(&setup, &theirs);
        }
        let mut expected = expected.context("we accept what the server refuses")?;
        let (rows, prepared) =
            (observe(&mut expected)?, expected.connect()?.rows("XA RECOVER")?.len() as u64);
        let verify = |datadir: &Path| crash.run(datadir, &[&["verify"], &flags[..]].concat());
        let verified = verify(&ours)?;
        let mut server = Server::start(&setup, &ours)?;
        let log = server.error_log()?;
        ensure!(
            !log.contains("Starting crash recovery") && server.transactions_found()? == prepared,
            "work is left:\n{log}"
        );
        let found = observe(&mut server)?;
        let differing: Vec<_> = rows
            .iter()
            .filter(|(sql, answer)| found.get(*sql) != Some(answer))
            .map(|(sql, answer)| (sql, answer, found.get(sql)))
            .collect();
        ensure!(
            differing.is_empty() && found.len() == rows.len(),
            "the server has, and we have: {differing:?}"
        );
        // Damage that recovery has no business with stays, and is then in the input too.
        ensure!(
            verified.code == Some(0) || verify(&crash.copy("ours")?)?.code == Some(1),
            "verify rejects only our result: {verified:?}"
        );
        Ok((
            if was_killed { Verdict::SameRowsAfterCrash } else { Verdict::SameRowsAfterShutdown },
            String::new(),
        ))
    })
}
