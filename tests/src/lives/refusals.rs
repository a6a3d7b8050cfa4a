//! The short list of reasons for which a restore may be refused. Each counts only if its cause really holds.

use std::ops::Range;

use anyhow::{Context, Result, ensure};

use super::Tally;
use super::plan::{Plan, Target};
use super::record::{Record, overlaps};
use crate::binary::{Report, Run, number_after};

struct Reason {
    name: &'static str,
    /// The message has one of these.
    words: &'static [&'static str],
    /// Whether the life has the cause, given the log from the start of the base to the target.
    holds: fn(&Record, &Plan<'_>, &Range<u64>) -> bool,
}

const REASONS: &[Reason] = &[
    Reason {
        name: "an IMPORT lies between base and target",
        words: &["IMPORT TABLESPACE"],
        holds: |record, _, way| record.imports.iter().any(|import| overlaps(import, way)),
    },
    Reason {
        name: "the backup was taken while DDL was under way",
        words: &["during the backup"],
        holds: |_, plan, _| plan.base.overlaps_ddl,
    },
    Reason {
        name: "the LSN is inside a statement",
        words: &["inside a DDL statement"],
        holds: |record, plan, _| {
            let Target::AnyLsn(lsn) = plan.target else { return false };
            let statements = record.statements.iter().map(|statement| &statement.lsns);
            record.ddl.iter().chain(statements).any(|lsns| lsns.contains(&lsn))
        },
    },
    Reason {
        name: "the archiver could not see a definition",
        words: &["out of step with InnoDB"],
        holds: |record, _, way| {
            record.unwatched.iter().any(|lsns| lsns.start < way.end && way.end < lsns.end)
        },
    },
    Reason {
        name: "a table has left InnoDB",
        words: &["to another engine"],
        holds: |record, _, way| {
            let leaves =
                |sql: &str| sql.starts_with("ALTER") && (sql.contains("Aria") || sql.contains("MyISAM"));
            record.statements.iter().any(|statement| leaves(&statement.sql) && overlaps(&statement.lsns, way))
        },
    },
    Reason {
        name: "an upgrade made new undo tablespaces",
        words: &["innodb_undo_tablespaces"],
        holds: |record, _, way| record.new_undo_files.as_ref().is_some_and(|restart| overlaps(restart, way)),
    },
];

/// What comes before each LSN that a message offers as a target.
const ADVICE: &[&str] =
    &["--target-lsn ", "--target-lsn=", "can be reached is ", "safe LSNs are ", " before it and "];

/// Fails unless the refusal is right. Returns the LSNs that it advises.
pub(super) fn judge(record: &Record, plan: &Plan<'_>, run: &Run, tally: &mut Tally) -> Result<Vec<u64>> {
    let message = run.stderr.trim();
    ensure!(!matches!(plan.target, Target::Advised(_)), "it refuses the target that it advised: {message}");
    let reason = REASONS
        .iter()
        .find(|reason| reason.words.iter().any(|words| message.contains(words)))
        .with_context(|| format!("it is refused for no reason on the list: {message}"))?;
    let way = plan.base.first_lsn..plan.expectation(record).lsn;
    ensure!((reason.holds)(record, plan, &way), "it is not so that {}: {message}", reason.name);
    tally.refusals.insert(reason.name, 1);
    let mut advised: Vec<_> = ADVICE.iter().filter_map(|lead| number_after(message, lead)).collect();
    advised.sort_unstable();
    advised.dedup();
    Ok(advised)
}

/// Whether a run on 10.5 has warned that it may have stopped inside a statement, and has indeed.
pub(super) fn is_half_done(record: &Record, plan: &Plan<'_>, report: &Report) -> bool {
    let (Target::AnyLsn(lsn) | Target::Advised(lsn)) = plan.target else { return false };
    let statements = record.statements.iter().filter(|statement| statement.is_ddl);
    record.marks[plan.expectation(record).nearest].setup.is_older()
        && record
            .ddl
            .iter()
            .chain(statements.map(|statement| &statement.lsns))
            .any(|lsns| lsns.contains(&lsn))
        && report.warnings.iter().any(|warning| warning.contains("the result has half of it"))
}
