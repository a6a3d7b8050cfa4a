//! The files in which `mariadb-backup` notes where its server stood. Replicas are built from them.
//!
//! | File | Content |
//! |---|---|
//! | `*_binlog_info` | file, offset and GTID position, divided by tabs |
//! | `*_info` | among other lines, `binlog_pos = filename '…', position '…', GTID of the last change '…'` |
//! | `*_slave_info`, `*_galera_info` | where it stood in its primary's log, or in its cluster |

use std::path::{Path, PathBuf};

use recover_datadir::Tablespaces;
use recover_format::page::BinlogPosition;
use recover_report::{PreparedOutcome, Report};
use recover_storage::read_small_file;
use recover_trx::TransactionSystem;

use crate::error::Result;
use crate::position::{Known, Position, Risk};
use crate::ruling::Ruling;
use crate::series::prefix_for;
use crate::surroundings::Surroundings;

/// In 11.1 and later, and before.
const PREFIXES: [&str; 2] = ["mariadb_backup", "xtrabackup"];
/// The log of a prepared backup has a checkpoint's marker after the backup's end.
const LONGEST_MARKER: u64 = 64;

impl Surroundings<'_> {
    /// The position at the end of a backup that nothing has changed since.
    pub(crate) fn backup_position(&self, system: &TransactionSystem) -> Option<Known> {
        let base = self.base;
        let notes = self.base.backup.as_ref()?;
        let is_moved = base.marks.is_some() && self.settings.request.incremental_dirs.is_empty();
        if !base.is_backup() || is_moved || base.own_end > notes.last_lsn + LONGEST_MARKER {
            return None;
        }
        let find = |ending: &str| {
            let paths = PREFIXES.map(|prefix| self.base_folder().join(format!("{prefix}_{ending}")));
            paths.into_iter().find(|path| path.exists())
        };
        let read = |ending: &str| String::from_utf8(read_small_file(&find(ending)?, 1 << 20).ok()?).ok();
        // Without its lock the tool notes a position while commits go on.
        if read("info").is_some_and(|info| info.contains(" --no-lock")) {
            return None;
        }
        let text = read("binlog_info")?;
        let mut fields = text.trim_end_matches('\n').split('\t');
        let name = fields.next()?;
        let offset = fields.next()?.parse().ok()?;
        let file = format!("{}{name}", prefix_for(name.rsplit_once('.')?.0, system));
        Some(Known {
            binlog: BinlogPosition { file, offset },
            gtids: fields.next().unwrap_or_default().to_owned(),
            noted: find("binlog_info")?.metadata().and_then(|file| file.modified()).ok(),
        })
    }

    pub(crate) fn update_backup_notes(
        &self,
        position: &Position,
        ruling: &Ruling,
        spaces: &Tablespaces,
        report: &mut Report,
    ) -> Result<()> {
        let has_commits =
            ruling.decisions.iter().any(|decision| decision.outcome == PreparedOutcome::Committed);
        let has_moved = self.base.goes_further() || has_commits;
        if !self.base.is_backup() {
            return Ok(());
        }
        let is_usable = position.doubt.as_ref().is_none_or(|doubt| doubt.risk == Risk::MayMiss);
        let new = position.binlog.as_ref().filter(|_| is_usable).map(|binlog| {
            let name = binlog.file.rsplit('/').next().unwrap_or_default();
            (name, binlog.offset, position.gtids.as_deref().unwrap_or_default())
        });
        let mut removed = Vec::new();
        for prefix in PREFIXES {
            for ending in ["binlog_info", "info", "binlog_pos_innodb", "slave_info", "galera_info"] {
                let path = PathBuf::from(format!("{prefix}_{ending}"));
                // The last increment replaces only the notes that it has itself.
                let is_outdated = !self.base_folder().join(&path).exists();
                let Some(old) = spaces.files().read(&path)?.filter(|_| has_moved || is_outdated) else {
                    continue;
                };
                let text = match ending {
                    "info" => Some(rewrite_info(&String::from_utf8_lossy(&old), new)),
                    "binlog_info" => new.map(|(name, offset, gtids)| format!("{name}\t{offset}\t{gtids}\n")),
                    _ => None,
                };
                removed.extend(text.is_none().then(|| path.display().to_string()));
                spaces.files().set(&path, text.map(String::into_bytes))?;
            }
        }
        if has_moved && spaces.files().read(Path::new("donor_galera_info"))?.is_some() {
            spaces.files().set(Path::new("donor_galera_info"), None)?;
            removed.push("donor_galera_info".to_owned());
        }
        if !removed.is_empty() {
            report.warnings.push(format!(
                "these notes of the backup's position no longer hold, and are removed: {}",
                removed.join(", ")
            ));
        }
        Ok(())
    }
}

fn rewrite_info(old: &str, new: Option<(&str, u64, &str)>) -> String {
    let mut text = String::new();
    for line in old.lines() {
        match new {
            _ if !line.starts_with("binlog_pos") => text += line,
            None => text += "binlog_pos = ",
            Some((name, offset, gtids)) => {
                text += &format!("binlog_pos = filename '{name}', position '{offset}'");
                if !gtids.is_empty() {
                    text += &format!(", GTID of the last change '{gtids}'");
                }
            }
        }
        text.push('\n');
    }
    text
}
