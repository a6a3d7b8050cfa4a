//! Loading the dump of a test's directory into an empty server.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};

use crate::Crash;
use crate::rows::{Extent, Snapshot, empty_server, load, roll_back_prepared};
use crate::server::Server;

/// Each table that `original` can read must come back the same. `answers` are its answers, by statement.
/// Returns the number of those tables.
pub(super) fn reload(
    crash: &Crash,
    flags: &[&str],
    original: &Server,
    answers: &BTreeMap<String, String>,
) -> Result<usize> {
    let failures = answers.iter().filter(|(_, answer)| answer.starts_with("error "));
    let unreadable: Vec<_> = failures
        .filter_map(|(sql, _)| sql.strip_prefix("SELECT * FROM ")?.strip_suffix(" USE INDEX ()"))
        .collect();
    let command: &[_] = if unreadable.is_empty() { &["dump"] } else { &["dump", "--salvage"] };
    let dump = crash.run(&crash.copy("ours")?, &[command, flags].concat())?;
    // A table with unfinished DDL is written with a doubt, and is compared like the others.
    let mut problems = dump.stderr.lines().filter(|line| line.contains("problem:"));
    let has_only_doubts = problems.all(|line| line.contains("a DDL statement on it was under way"));
    ensure!(
        dump.code == Some(0) || (dump.code == Some(4) && (has_only_doubts || !unreadable.is_empty())),
        "exit {:?}, while the server cannot read {unreadable:?}: {}",
        dump.code,
        dump.stderr
    );
    roll_back_prepared(original)?;
    let expected = Snapshot::without(original, Extent::Tables, &unreadable)?;
    // Some tests give the system tablespace less than an installation needs.
    let setup = crash.setup().with(&["--innodb-data-file-path=ibdata1:12M:autoextend"]);
    let server = empty_server(&setup, &crash.path("loaded"))?;
    load(&server, &dump.stdout)?;
    Snapshot::without(&server, Extent::Tables, &unreadable)?.compare(&expected)?;
    Ok(expected.0.keys().filter(|about| about.starts_with('`')).count())
}
