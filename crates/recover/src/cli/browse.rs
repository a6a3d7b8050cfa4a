//! `recover inspect` and `recover log`.

use std::collections::BTreeMap;

use recover::inspect::{Inspection, inspect};
use recover::listing::{Filter, ListedMiniTransaction, list_log};
use serde::Serialize;

use crate::failure::Failure;
use crate::flags::{Common, LogFlags};
use crate::meter::Meter;
use crate::print::{self, Stream, counted, or_dash};

pub(crate) fn run_inspect(flags: &Common) -> Result<u8, Failure> {
    let inspection = inspect(&flags.options(), &Meter::for_listing(&flags.basic))?;
    for text in &inspection.warnings {
        print::warning(text);
    }
    if flags.basic.json { print::json(&inspection) } else { print::lines(&describe(&inspection)) }.map(|()| 0)
}

fn describe(inspection: &Inspection) -> Vec<String> {
    let mut lines = Vec::new();
    let mut row = |title: &str, text: String| lines.push(format!("{title:<17}{text}"));
    for log in &inspection.logs {
        row(
            "Log",
            format!(
                "{}: {}{}{}, created by {:?}, first LSN {}",
                log.path,
                if log.encrypted { "encrypted " } else { "" },
                log.format,
                if log.blocks { " of 512-byte blocks" } else { "" },
                log.creator,
                log.first_lsn
            ),
        );
        for checkpoint in &log.checkpoints {
            row("", format!("checkpoint at LSN {}, end_lsn {}", checkpoint.lsn, checkpoint.end_lsn))
        }
    }
    row("Checkpoint LSN", inspection.checkpoint_lsn.to_string());
    row("End of log", inspection.end_lsn.to_string());
    row(
        "State",
        format!(
            "{}{}",
            if inspection.clean { "clean" } else { "needs redo" },
            if inspection.r#final { ", rolled back" } else { "" }
        ),
    );
    for gap in &inspection.gaps {
        row("Gap", format!("LSN {} to {}", gap.from_lsn, gap.to_lsn));
    }
    let reachable = inspection.earliest_reachable_lsn.zip(inspection.latest_reachable_lsn);
    row(
        "Reachable LSNs",
        reachable.map_or("none: the data files are newer than the log".to_owned(), |(earliest, latest)| {
            format!("{earliest} to {latest}")
        }),
    );
    row("Open", counted(inspection.open_transactions.len() as u64, "transaction"));
    for id in &inspection.open_transactions {
        row("", format!("transaction {id}"));
    }
    for prepared in inspection.prepared_transactions.iter() {
        row("Prepared", format!("transaction {}, XID {}", prepared.id, prepared.xid));
    }
    row(
        "Binlog position",
        or_dash(inspection.binlog.as_ref().map(|binlog| format!("{}:{}", binlog.file, binlog.offset))),
    );
    if let Some(caveat) = &inspection.binlog_caveat {
        row("", format!("may not be exact: {caveat}"));
    }
    if let Some(position) = &inspection.gtid_position {
        row("GTID position", position.clone());
    }
    if let Some(position) = &inspection.cluster_position {
        row("Galera position", position.clone());
    }
    row(
        "Tablespaces",
        format!("{}, with pages of {} bytes", inspection.tablespaces.len(), inspection.page_size),
    );
    for space in &inspection.tablespaces {
        row(
            "",
            format!(
                "{:>6} {}: {}{}",
                space.id,
                space.path,
                counted(space.pages.into(), "page"),
                if space.has_redo { ", has redo" } else { "" }
            ),
        );
    }
    for problem in &inspection.problems {
        row("Problem", problem.clone());
    }
    lines
}

#[derive(Default, Serialize)]
struct Statistics {
    mini_transactions: u64,
    /// Of those mini-transactions, whole.
    bytes: u64,
    records: u64,
    by_type: BTreeMap<&'static str, u64>,
    by_file: BTreeMap<String, u64>,
}

impl Statistics {
    fn add(&mut self, listed: ListedMiniTransaction) -> bool {
        self.mini_transactions += 1;
        self.bytes += listed.end_lsn - listed.start_lsn;
        for record in listed.records {
            self.records += 1;
            *self.by_type.entry(record.r#type).or_default() += 1;
            if let Some(file) = record.file {
                *self.by_file.entry(file).or_default() += 1;
            }
        }
        true
    }

    fn describe(&self) -> Vec<String> {
        let totals = format!(
            "{} in {} of {}",
            counted(self.records, "record"),
            counted(self.mini_transactions, "mini-transaction"),
            counted(self.bytes, "byte")
        );
        let rows = self
            .by_type
            .iter()
            .map(|(name, count)| (*name, count))
            .chain(self.by_file.iter().map(|(name, count)| (name.as_str(), count)));
        std::iter::once(totals).chain(rows.map(|(name, count)| format!("{count:>12}  {name}"))).collect()
    }
}

pub(crate) fn run_log(flags: &LogFlags) -> Result<u8, Failure> {
    let common = &flags.common;
    let mut filter = Filter::default();
    (filter.from_lsn, filter.to_lsn) = (flags.from_lsn.map(recover::Lsn), flags.to_lsn.map(recover::Lsn));
    (filter.table, filter.space, filter.page) = (flags.table.clone(), flags.space, flags.page);
    let list = |visit: &mut dyn FnMut(_) -> bool| {
        list_log(&common.options(), &filter, &Meter::for_listing(&common.basic), visit).map_err(Failure::from)
    };
    if flags.stats {
        let mut statistics = Statistics::default();
        if let Some(obstacle) = list(&mut |listed| statistics.add(listed))? {
            print::warning(&obstacle);
        }
        return if common.basic.json {
            print::json(&statistics)
        } else {
            print::lines(&statistics.describe())
        }
        .map(|()| 0);
    }
    let mut stream = Stream::new(common.basic.json.then_some("mini_transactions"), None);
    let outcome = list(&mut |listed| {
        stream.push(&listed, || {
            let records = listed.records.iter().map(|record| {
                let page = record.page.map_or(String::new(), |page| format!(" page {page}"));
                format!(
                    "  {:<16}{}{page}  {}",
                    record.r#type,
                    record.file.as_deref().unwrap_or_default(),
                    record.detail
                )
                .trim_end()
                .to_owned()
            });
            std::iter::once(format!("LSN {} to {}", listed.start_lsn, listed.end_lsn))
                .chain(records)
                .collect()
        })
    });
    stream.finish(outcome)
}
