//! The file in which `mariadb-backup` notes what a backup is: lines of `key = value`.

use std::path::{Path, PathBuf};

use recover_datadir::Tablespaces;
use recover_format::Lsn;
use recover_storage::{read_small_file, text_lines};

use crate::error::{Error, Result};

/// In 11.1 and later, and before.
const FILE_NAMES: [&str; 2] = ["mariadb_backup_checkpoints", "xtrabackup_checkpoints"];
const INFO_FILE_NAMES: [&str; 2] = ["mariadb_backup_info", "xtrabackup_info"];

/// Whether a backup still has pages that `mariadb-backup` could not read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BackupPages {
    /// It has none, or the log has rebuilt them.
    Sound,
    /// It has.
    Corrupted,
}

/// What `mariadb_backup_checkpoints` or `xtrabackup_checkpoints` says.
pub struct BackupNotes {
    is_partial: bool,
    /// That of the server, such as `10.5.23-MariaDB`.
    pub(super) version: String,
    path: PathBuf,
    entries: Vec<(String, String)>,
    /// An increment has the pages that are newer than this. It is 0 in a full backup.
    pub from_lsn: Lsn,
    /// The checkpoint at the end of the backup. The next increment has the pages that are newer.
    pub to_lsn: Lsn,
    /// The end of the backup's log.
    pub last_lsn: Lsn,
}

impl BackupNotes {
    pub(crate) fn read(folder: &Path) -> Result<Option<Self>> {
        let Some(path) = FILE_NAMES.iter().map(|name| folder.join(name)).find(|path| path.is_file()) else {
            return Ok(None);
        };
        let lines = text_lines(&read_small_file(&path, 65536)?);
        let pairs = lines.iter().filter_map(|line| str::from_utf8(line).ok()?.split_once('='));
        let entries: Vec<_> =
            pairs.map(|(key, value)| (key.trim().to_owned(), value.trim().to_owned())).collect();
        let lsn = |key: &str| {
            let found =
                entries.iter().find(|entry| entry.0 == key).and_then(|entry| entry.1.parse().ok()).map(Lsn);
            found.ok_or_else(|| Error::DamagedBackup {
                path: path.clone(),
                problem: format!("has no valid {key}. Copy the backup again"),
            })
        };
        let mut is_partial = false;
        let mut version = String::new();
        for info in INFO_FILE_NAMES.iter().map(|name| folder.join(name)).filter(|path| path.is_file()) {
            for line in text_lines(&read_small_file(&info, 1 << 20)?) {
                is_partial |= line == b"partial = Y";
                if let Some(found) = line.strip_prefix(b"server_version = ") {
                    version = String::from_utf8_lossy(found).into_owned();
                }
            }
        }
        Ok(Some(Self {
            is_partial,
            version,
            from_lsn: lsn("from_lsn")?,
            to_lsn: lsn("to_lsn")?,
            last_lsn: lsn("last_lsn")?,
            entries,
            path,
        }))
    }

    pub(super) fn is_partial(&self) -> bool {
        self.is_partial
    }

    pub(crate) fn is_incremental(&self) -> bool {
        self.has_type("incremental")
    }

    pub(super) fn is_prepared(&self) -> bool {
        self.has_type("log-applied")
    }

    fn has_type(&self, wanted: &str) -> bool {
        self.entries.iter().any(|(key, value)| key == "backup_type" && value == wanted)
    }

    /// A backup's log has no other sign of being complete.
    pub(super) fn check_log_end(&self, end: Lsn) -> Result<()> {
        if end >= self.last_lsn {
            return Ok(());
        }
        let problem = format!(
            "says that the log ends at LSN {}, but it is cut short or damaged at LSN {end}. Copy the backup again",
            self.last_lsn
        );
        Err(Error::DamagedBackup { path: self.path.clone(), problem })
    }

    /// Marks the backup as prepared, as `--copy-back` requires. One that stands at `final_lsn` for good gets
    /// that as its `to_lsn`, so that `mariadb-backup` takes no increment for it either. One with corrupted
    /// pages is not marked, so that nobody copies it back by mistake.
    pub fn mark_prepared(
        &self,
        spaces: &Tablespaces,
        final_lsn: Option<Lsn>,
        pages: BackupPages,
    ) -> Result<()> {
        let backup_type = match pages {
            BackupPages::Sound => "log-applied",
            BackupPages::Corrupted => "full-backuped",
        };
        let line = |(key, value): &(String, String)| match (key.as_str(), final_lsn) {
            ("backup_type", _) => format!("backup_type = {backup_type}\n"),
            ("from_lsn", _) => "from_lsn = 0\n".to_owned(),
            ("to_lsn" | "last_lsn", Some(lsn)) => format!("{key} = {lsn}\n"),
            _ => format!("{key} = {value}\n"),
        };
        let text: String = self.entries.iter().map(line).collect();
        Ok(spaces
            .files()
            .set(Path::new(self.path.file_name().unwrap_or_default()), Some(text.into_bytes()))?)
    }
}
