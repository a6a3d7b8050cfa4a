//! Galera: which prepared write sets count, and the files that say where a node stands.
//!
//! Every node has agreed on a write set before any prepares it. So it may commit as soon as all before it have.

use std::path::Path;

use recover_datadir::Tablespaces;
use recover_format::page::{ClusterPosition, Xid};
use recover_history::Base;
use recover_report::{PreparedOutcome, Report};
use recover_storage::text_lines;
use recover_trx::{Transaction, TransactionSystem};

use crate::error::Result;
use crate::ruling::Ruling;

/// Where a node notes its position when it stops. While it runs, the number there is -1.
const STATE_FILE: &str = "grastate.dat";

pub(crate) fn position_of(transaction: &Transaction) -> Option<ClusterPosition> {
    transaction.xid.as_ref().and_then(Xid::cluster_position)
}

/// The number up to which the prepared write sets follow the committed ones without a gap.
pub(crate) fn last_in_sequence(system: &TransactionSystem) -> i64 {
    let mut numbers: Vec<_> =
        system.unfinished.iter().filter_map(position_of).map(|position| position.number).collect();
    numbers.sort_unstable();
    let mut last = system.cluster.map_or(-1, |position| position.number);
    for number in numbers {
        if number != last.saturating_add(1) {
            break;
        }
        last = number;
    }
    last
}

/// The position once `ruling` has been carried out.
pub(crate) fn position_after(system: &TransactionSystem, ruling: &Ruling) -> Option<ClusterPosition> {
    let commits = ruling.decisions.iter().filter(|decision| decision.outcome == PreparedOutcome::Committed);
    let positions = commits.filter_map(|decision| position_of(&decision.transaction));
    positions.chain(system.cluster).max_by_key(|position| position.number)
}

/// Reports the position, and takes any other out of the state file. A node without a number there asks InnoDB.
pub(crate) fn settle_cluster(
    base: &Base,
    system: &TransactionSystem,
    spaces: &Tablespaces,
    report: &mut Report,
) -> Result<()> {
    let Some(position) = system.cluster else { return Ok(()) };
    report.cluster_position = Some(position.to_string());
    report.cluster_gtid = position.gtid();
    if base.survey().reached != base.own_end {
        report.warnings.push(format!(
            "only InnoDB stands at the Galera position {position}. Accounts, routines and other engines' tables are as \
             at LSN {}. If the cluster changed any of them between the two, remove {STATE_FILE} before this node joins \
             a running cluster, so that it gets a full state transfer",
            base.own_end
        ));
    }
    let Some(old) = spaces.files().read(Path::new(STATE_FILE))? else { return Ok(()) };
    let lines: Vec<_> =
        text_lines(&old).iter().map(|line| String::from_utf8_lossy(line).into_owned()).collect();
    let value = |key: &str| {
        lines.iter().find_map(|line| line.trim_start().strip_prefix(key)).unwrap_or_default().trim()
    };
    let (history, number) = (value("uuid:"), value("seqno:"));
    let claims_nothing = !number.parse().is_ok_and(|number: i64| number >= 0);
    if claims_nothing
        || (history.eq_ignore_ascii_case(&position.history()) && number.parse() == Ok(position.number))
    {
        return Ok(());
    }
    let mut text = String::new();
    for line in &lines {
        match line.trim_start().split_once(':') {
            Some(("uuid", _)) => text += &format!("uuid:    {}", position.history()),
            Some(("seqno", _)) => text += "seqno:   -1",
            Some(("safe_to_bootstrap", _)) => text += "safe_to_bootstrap: 0",
            _ => text += line,
        }
        text.push('\n');
    }
    report.warnings.push(format!(
        "{STATE_FILE} claimed {history}:{number}, and InnoDB stands at {position}. It now claims no position, and is not \
         marked as safe to bootstrap from"
    ));
    Ok(spaces.files().set(Path::new(STATE_FILE), Some(text.into_bytes()))?)
}
