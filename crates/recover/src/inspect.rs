//! What a directory and its log hold, and which LSNs can be reached.

use recover_datadir::{TableFiles, follow_log};
use recover_format::page::BinlogPosition;
use recover_format::{Lsn, SpaceId, TrxId};
use recover_log::Log;
use recover_trx::TransactionSystem;
use serde::Serialize;

use crate::base::Until;
use crate::coverage::find_limits;
use crate::error::{Cause, Result};
use crate::prepared::preview_position;
use crate::reach::find_earliest;
use crate::view::View;
use crate::{Error, Options, Progress, imports};

#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Inspection {
    /// The directory's own log, and then each that continues it.
    pub logs: Vec<LogInfo>,
    pub checkpoint_lsn: Lsn,
    /// The end of the log that can be read without a gap.
    pub end_lsn: Lsn,
    /// Whether there is no redo to apply.
    pub clean: bool,
    /// Whether it has been rolled back, so that no later log fits it.
    pub r#final: bool,
    pub page_size: usize,
    pub tablespaces: Vec<TablespaceInfo>,
    /// At the end of the log.
    pub open_transactions: Vec<TrxId>,
    pub prepared_transactions: Vec<PreparedInfo>,
    /// This and the next two are what a recovery to the end of the log would report.
    pub binlog: Option<BinlogPosition>,
    pub gtid_position: Option<String>,
    pub binlog_caveat: Option<String>,
    pub gaps: Vec<GapInfo>,
    /// `None` if the data files are newer than the log.
    pub earliest_reachable_lsn: Option<Lsn>,
    pub latest_reachable_lsn: Option<Lsn>,
    /// What a recovery to the end would be refused for, as far as this has looked.
    pub problems: Vec<String>,
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct LogInfo {
    pub path: String,
    /// `ring`, `backup` or `archive`.
    pub format: &'static str,
    pub encrypted: bool,
    pub creator: String,
    pub first_lsn: Lsn,
    /// Those in its header; for an archive, the last few.
    pub checkpoints: Vec<CheckpointInfo>,
}

#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct CheckpointInfo {
    pub lsn: Lsn,
    /// Where its marker starts, which is what `--start-lsn` takes.
    pub end_lsn: Lsn,
}

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct TablespaceInfo {
    pub id: SpaceId,
    pub path: String,
    pub pages: u32,
    pub has_redo: bool,
}

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct PreparedInfo {
    pub id: TrxId,
    pub xid: String,
}

#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct GapInfo {
    pub from_lsn: Lsn,
    pub to_lsn: Lsn,
}

fn describe(log: &Log) -> Result<LogInfo> {
    let header = log.header();
    let mut checkpoints: Vec<_> = header.checkpoints.iter().map(|block| (block.lsn, block.marker)).collect();
    for marker in log.markers()?.into_iter().rev().take(8) {
        checkpoints.extend(recover_log::read_marker(log, marker)?.map(|checkpoint| (checkpoint.lsn, marker)));
    }
    checkpoints.sort();
    Ok(LogInfo {
        path: log.path().display().to_string(),
        format: if log.is_archive() {
            "archive"
        } else if header.is_backup() {
            "backup"
        } else {
            "ring"
        },
        encrypted: log.is_encrypted(),
        creator: header.creator.clone(),
        first_lsn: header.first_lsn,
        checkpoints: checkpoints.into_iter().map(|(lsn, end_lsn)| CheckpointInfo { lsn, end_lsn }).collect(),
    })
}

/// Reads the whole log and every page, and changes nothing.
pub fn inspect(options: &Options, progress: &dyn Progress) -> Result<Inspection, Error> {
    look(options, progress).map_err(Error::unchanged)
}

fn look(options: &Options, progress: &dyn Progress) -> Result<Inspection> {
    let view = View::open(options, Until::Obstacle, progress)?;
    let (base, spaces) = (&view.base, view.spaces()?);
    let mut logs: Vec<_> = base.log.iter().chain(base.stretches.iter().map(|(log, _)| log)).collect();
    logs.dedup_by_key(|log| log.path().to_owned());
    let (end_lsn, earliest) = (
        base.survey().end,
        view.threads.install(|| find_earliest(base, &spaces, options.budget().log_chunk, progress))?.lsn,
    );
    let gap = match &base.obstacle {
        Some(Cause::Gap(gap)) => Some((gap.from, gap.to)),
        Some(Cause::Log(recover_log::Error::Hole { last_good, resumes, .. })) => Some((*last_good, *resumes)),
        _ => None,
    };
    let mut inspection = Inspection {
        logs: logs.into_iter().map(|log| describe(log)).collect::<Result<_>>()?,
        checkpoint_lsn: base.checkpoint.lsn,
        end_lsn,
        clean: base.is_clean(),
        r#final: base.marks.is_some_and(|marks| marks.is_final),
        page_size: spaces.page_size().bytes(),
        gaps: gap.map(|(from_lsn, to_lsn)| GapInfo { from_lsn, to_lsn }).into_iter().collect(),
        earliest_reachable_lsn: (earliest <= end_lsn).then_some(earliest),
        latest_reachable_lsn: (earliest <= end_lsn).then_some(end_lsn),
        problems: view.describe_obstacle().into_iter().collect(),
        warnings: base.warnings.clone(),
        ..Inspection::default()
    };
    // Some files exist only in the log so far.
    let followed = view.spaces()?;
    let attempt = view.attempt(&followed);
    let absent_imports = imports::prepare(&attempt).unwrap_or_default();
    for import in absent_imports.into_iter().filter(|import| import.before.is_none()) {
        inspection.problems.push(Cause::Import { table: import.table, before: None }.to_string());
    }
    inspection.problems.extend(follow_log(&followed, base.survey()).err().map(|problem| problem.to_string()));
    for (before, cause) in view.threads.install(|| find_limits(&attempt))? {
        inspection.latest_reachable_lsn = inspection.latest_reachable_lsn.min(Some(before));
        inspection.problems.push(format!("coverage ends at LSN {before}: {cause}"));
    }
    let mut all = [followed.open_spaces(), TableFiles::of(&followed).examine_all()?].concat();
    all.sort_by_key(|space| space.id());
    all.dedup_by_key(|space| space.id());
    for space in all {
        let path = space
            .path()
            .strip_prefix(&view.settings.locations.datadir)
            .unwrap_or(space.path())
            .display()
            .to_string();
        let has_redo = base.stages().any(|stage| stage.survey.changed_spaces.contains(&space.id()));
        inspection.tablespaces.push(TablespaceInfo { id: space.id(), path, pages: space.size(), has_redo });
    }
    let scanned = view.after_redo(&spaces.without_tables(), |pool| {
        let system = TransactionSystem::scan(pool)?;
        Ok((preview_position(options, &view.settings, base, &system, pool), system))
    });
    match scanned {
        Ok((position, system)) => {
            for transaction in system.unfinished {
                match transaction.xid {
                    Some(xid) => inspection
                        .prepared_transactions
                        .push(PreparedInfo { id: transaction.id, xid: xid.to_string() }),
                    None => inspection.open_transactions.push(transaction.id),
                }
            }
            (inspection.binlog, inspection.gtid_position, inspection.binlog_caveat) =
                position.unwrap_or_else(|problem| (system.binlog, None, Some(problem.to_string())));
        }
        Err(problem) => inspection.problems.push(problem.to_string()),
    }
    Ok(inspection)
}
