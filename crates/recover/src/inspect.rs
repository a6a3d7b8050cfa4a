//! What a directory and its log hold, and which LSNs can be reached.

use recover_config::Settings;
use recover_datadir::{TableFiles, Tablespaces, follow_log};
use recover_format::page::BinlogPosition;
use recover_format::{Lsn, SpaceId, TrxId};
use recover_history::reach::find_earliest;
use recover_history::{Base, Until};
use recover_log::Log;
use recover_replay::{find_limits, prepare_imports};
use recover_trx::TransactionSystem;
use recover_two_phase::preview_position;
use serde::Serialize;

use crate::cause::Result;
use crate::{Error, Options, Progress, view};

/// What [`inspect`] has found.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Inspection {
    /// The directory's own log, and then each that continues it.
    pub logs: Vec<LogInfo>,
    /// Where redo would start.
    pub checkpoint_lsn: Lsn,
    /// The end of the log that can be read without a gap.
    pub end_lsn: Lsn,
    /// Whether there is no redo to apply.
    pub clean: bool,
    /// Whether it has been rolled back, so that no later log fits it.
    pub r#final: bool,
    /// In bytes.
    pub page_size: usize,
    /// In order of id.
    pub tablespaces: Vec<TablespaceInfo>,
    /// At the end of the log.
    pub open_transactions: Vec<TrxId>,
    /// Those that are prepared at the end of the log.
    pub prepared_transactions: Vec<PreparedInfo>,
    /// The position that a recovery to the end of the log would report.
    pub binlog: Option<BinlogPosition>,
    /// See [`crate::Report::gtid_position`].
    pub gtid_position: Option<String>,
    /// See [`crate::Report::binlog_caveat`].
    pub binlog_caveat: Option<String>,
    /// See [`crate::Report::cluster_position`].
    pub cluster_position: Option<String>,
    /// See [`crate::Report::cluster_gtid`].
    pub cluster_gtid: Option<String>,
    /// Log that is missing or damaged, with more log after it.
    pub gaps: Vec<GapInfo>,
    /// `None` if the data files are newer than the log.
    pub earliest_reachable_lsn: Option<Lsn>,
    /// The end of the log, or of what it covers. `None` as for the earliest.
    pub latest_reachable_lsn: Option<Lsn>,
    /// What a recovery to the end would be refused for, as far as this has looked.
    pub problems: Vec<String>,
    /// What is odd about the log, and keeps no recovery from working.
    pub warnings: Vec<String>,
}

/// One log: a file, or a run of archive files.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct LogInfo {
    /// Of its first file.
    pub path: String,
    /// `ring`, `backup` or `archive`.
    pub format: &'static str,
    /// Whether it is in the blocks of MariaDB 10.5 to 10.7.
    pub blocks: bool,
    /// Whether it was written with `innodb_encrypt_log`.
    pub encrypted: bool,
    /// The program that wrote it, as its header says.
    pub creator: String,
    /// The LSN at the start of its first file.
    pub first_lsn: Lsn,
    /// Those in its header; for an archive, the last few.
    pub checkpoints: Vec<CheckpointInfo>,
}

/// A checkpoint: the data files had all changes before its LSN.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct CheckpointInfo {
    /// Where redo starts from it.
    pub lsn: Lsn,
    /// Where its marker starts, which is what `--start-lsn` takes.
    pub end_lsn: Lsn,
}

/// One tablespace, as it would be at the end of the log.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct TablespaceInfo {
    /// The id in its pages.
    pub id: SpaceId,
    /// Of its first file, relative to the data directory if it is inside.
    pub path: String,
    /// Its size, as page 0 has it.
    pub pages: u32,
    /// Whether the log changes it.
    pub has_redo: bool,
}

/// A transaction between the two phases of its commit.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct PreparedInfo {
    /// InnoDB's id for it.
    pub id: TrxId,
    /// As `XA COMMIT` takes it.
    pub xid: String,
}

/// A span of log that cannot be read.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct GapInfo {
    /// The last LSN that can be reached before it.
    pub from_lsn: Lsn,
    /// Where the log goes on.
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
        blocks: log.has_blocks(),
        encrypted: log.is_encrypted(),
        creator: header.creator.clone(),
        first_lsn: header.first_lsn,
        checkpoints: checkpoints.into_iter().map(|(lsn, end_lsn)| CheckpointInfo { lsn, end_lsn }).collect(),
    })
}

/// Reads the whole log and every page, and changes nothing.
pub fn inspect(options: &Options, progress: &dyn Progress) -> Result<Inspection, Error> {
    view::look(options, |settings| look(settings, progress))
}

fn look(settings: &Settings, progress: &dyn Progress) -> Result<Inspection> {
    let base = view::read_base(settings, Until::Obstacle, progress)?;
    let spaces = base.look_at_spaces()?;
    let mut logs: Vec<_> = base.log.iter().chain(base.stretches.iter().map(|(log, _)| log)).collect();
    logs.dedup_by_key(|log| log.path().to_owned());
    let earliest = find_earliest(&base, &spaces, progress)?.lsn;
    let mut inspection = Inspection {
        logs: logs.into_iter().map(|log| describe(log)).collect::<Result<_>>()?,
        checkpoint_lsn: base.checkpoint.lsn,
        end_lsn: base.survey().end,
        clean: base.is_clean(),
        r#final: base.marks.is_some_and(|marks| marks.is_final),
        page_size: spaces.page_size().bytes(),
        gaps: find_gap(&base).into_iter().collect(),
        problems: view::describe_obstacle(&base).into_iter().collect(),
        warnings: base.warnings.clone(),
        ..Inspection::default()
    };
    if earliest <= inspection.end_lsn {
        inspection.earliest_reachable_lsn = Some(earliest);
        inspection.latest_reachable_lsn = Some(inspection.end_lsn);
    }
    inspection.add_tablespaces(&base)?;
    if let Err(problem) = inspection.add_transactions(&base, &spaces.without_tables(), progress) {
        inspection.problems.push(problem.to_string());
    }
    Ok(inspection)
}

fn find_gap(base: &Base) -> Option<GapInfo> {
    match base.obstacle.as_ref()? {
        recover_history::Error::Gap(gap) => Some(GapInfo { from_lsn: gap.from, to_lsn: gap.to }),
        recover_history::Error::Log(recover_log::Error::Hole { last_good, resumes, .. }) => {
            Some(GapInfo { from_lsn: *last_good, to_lsn: *resumes })
        }
        _ => None,
    }
}

impl Inspection {
    /// Some files exist only in the log so far, and the log does not cover all that happens to files.
    fn add_tablespaces(&mut self, base: &Base) -> Result<()> {
        let spaces = base.look_at_spaces()?;
        for import in prepare_imports(base, &spaces).unwrap_or_default() {
            if import.before.is_none() {
                self.problems
                    .push(recover_replay::Error::Import { table: import.table, before: None }.to_string());
            }
        }
        if let Err(problem) = follow_log(&spaces, base.survey()) {
            self.problems.push(problem.to_string());
        }
        for (before, limit) in find_limits(base, &spaces)? {
            self.latest_reachable_lsn = self.latest_reachable_lsn.min(Some(before));
            self.problems.push(format!("coverage ends at LSN {before}: {limit}"));
        }
        let mut all = [spaces.open_spaces(), TableFiles::of(&spaces).examine_all()?].concat();
        all.sort_by_key(|space| space.id());
        all.dedup_by_key(|space| space.id());
        for space in all {
            let path = space.path().strip_prefix(&base.settings.locations.datadir).unwrap_or(space.path());
            self.tablespaces.push(TablespaceInfo {
                id: space.id(),
                path: path.display().to_string(),
                pages: space.size(),
                has_redo: base.stages().any(|stage| stage.survey.changed_spaces.contains(&space.id())),
            });
        }
        Ok(())
    }

    /// As they stand at the end of the log, with the binlog position there.
    fn add_transactions(&mut self, base: &Base, spaces: &Tablespaces, progress: &dyn Progress) -> Result<()> {
        let pool = view::redo(base, spaces, progress)?;
        let system = TransactionSystem::scan(&pool)?;
        for transaction in &system.unfinished {
            let id = transaction.id;
            match &transaction.xid {
                Some(xid) => self.prepared_transactions.push(PreparedInfo { id, xid: xid.to_string() }),
                None => self.open_transactions.push(id),
            }
        }
        let mut cluster = system.cluster;
        match preview_position(base, &system, &pool) {
            Ok(preview) => {
                cluster = preview.cluster;
                self.binlog = preview.binlog;
                self.gtid_position = preview.gtids;
                self.binlog_caveat = preview.caveat;
            }
            Err(problem) => {
                self.binlog = system.binlog;
                self.binlog_caveat = Some(problem.to_string());
            }
        }
        self.cluster_position = cluster.map(|position| position.to_string());
        self.cluster_gtid = cluster.and_then(|position| position.gtid());
        Ok(())
    }
}
