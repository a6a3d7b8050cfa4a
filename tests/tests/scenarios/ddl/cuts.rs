//! Choosing where to cut a DDL statement. The tests take a seeded sample, unless `RECOVER_DDL_CUTS=N`
//! asks for up to `N` cuts of every statement. The product has no say in the choice.

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use recover_tests::binary::Report;
use recover_tests::server::Setup;
use recover_tests::sweep::ddl::{self, History, Statement, Unfinished};
use recover_tests::{Crash, Scenario};

/// Statistics that change in the background would differ from one server to the next.
pub(super) const QUIET: &[&str] = &["--innodb-stats-auto-recalc=0"];

pub(crate) fn record(setup: &Setup, schema: &str, statements: &[&str]) -> Result<History> {
    let mut scenario = Scenario::on(setup.with(QUIET))?;
    scenario.commit(schema)?;
    History::record(scenario.record()?, statements)
}

pub(super) fn thoroughness() -> Result<Option<usize>> {
    std::env::var("RECOVER_DDL_CUTS").ok().map(|text| text.parse().context("RECOVER_DDL_CUTS")).transpose()
}

pub(super) fn undoes_dictionary(report: &Report) -> bool {
    report.rolled_back.iter().flat_map(|it| &it.tables).any(|table| table.name.starts_with("SYS_"))
}

/// The cuts of `statement` at which the log shows something to roll back, in order.
pub(super) fn unfinished(crash: &Crash, statement: &Statement) -> Result<Vec<Unfinished>> {
    let mut cuts = ddl::unfinished(&crash.log()?)?;
    cuts.retain(|cut| statement.boundaries.binary_search(&cut.lsn).is_ok());
    Ok(cuts)
}

fn context(statement: &Statement, lsn: u64) -> String {
    format!("at LSN {lsn} in `{:.200}`", statement.sql)
}

/// Compares our result with the server's at one cut of each statement, until `count` have been inside
/// dictionary transactions.
pub(super) fn judge_sample(history: &History, count: usize) -> Result<()> {
    let (crash, thoroughness) = (&history.recording.unflushed, thoroughness()?);
    let mut random = Rng::with_seed(u64::from(crash.setup().is_newer()));
    let mut statements: Vec<_> = history.statements.iter().collect();
    random.shuffle(&mut statements);
    let mut dictionary_cuts = 0;
    for statement in statements {
        if thoroughness.is_none() && dictionary_cuts >= count {
            break;
        }
        let mut cuts = unfinished(crash, statement)?;
        random.shuffle(&mut cuts);
        for Unfinished { lsn, in_dictionary } in cuts.into_iter().take(thoroughness.unwrap_or(1)) {
            let cut = if random.bool() { crash.cut(lsn)? } else { crash.with_target(lsn)? };
            let judge = || {
                let expected = statement.by_server(&cut)?;
                ensure!(expected.log.contains("must be rolled back"), "the server finds no transaction");
                let report = statement.compare(&cut, &expected)?;
                ensure!(
                    !in_dictionary || undoes_dictionary(&report),
                    "the report lacks the dictionary: {report:?}"
                );
                Ok(())
            };
            judge().with_context(|| context(statement, lsn))?;
            dictionary_cuts += usize::from(in_dictionary);
        }
    }
    ensure!(dictionary_cuts > 0, "no cut was inside a dictionary transaction");
    Ok(())
}

/// The cuts inside the one transaction of `statement`, from its commit backwards.
pub(crate) fn before_commit(crash: &Crash, statement: &Statement) -> Result<Vec<u64>> {
    let last = unfinished(crash, statement)?.last().context("it has no transaction")?.lsn;
    Ok(statement.boundaries.iter().rev().copied().filter(|lsn| *lsn <= last).collect())
}

/// For statements of one transaction: the last `count` cuts of each must lead to what the server has
/// before it. That needs only one run of the server for reference.
pub(super) fn judge_undone(history: &History, count: usize) -> Result<()> {
    let (crash, thoroughness) = (&history.recording.unflushed, thoroughness()?);
    for statement in &history.statements {
        let lsns = before_commit(crash, statement).with_context(|| statement.sql.clone())?;
        let expected = statement.by_server(&crash.cut(statement.boundaries[0])?)?;
        for lsn in lsns.into_iter().take(thoroughness.unwrap_or(count)) {
            statement.compare(&crash.cut(lsn)?, &expected).with_context(|| context(statement, lsn))?;
        }
    }
    Ok(())
}
