//! Statements on views, triggers and schemas. InnoDB sees nothing of them, so the files of the result must tell.

use std::collections::BTreeMap;
use std::path::Path;

use recover_archive::definitions::Versions;
use recover_format::Lsn;
use recover_history::Moment;
use recover_schema::decode_name;
use recover_storage::{list_schema_files, read_small_file};

use crate::error::Result;

const LONGEST_FILE: u64 = 64 << 20;

/// What is known of one definition file.
#[derive(Clone, Copy, Default)]
pub(super) struct FileState {
    pub is_in_base: bool,
    pub is_in_result: bool,
    /// How many of its archived versions the result has certainly gone through, and when the last one was seen.
    pub versions: usize,
    pub last_seen: Option<Lsn>,
    /// How many it certainly has not, of those before the next commit with a position.
    pub later_versions: usize,
}

/// By the names that the binary log has for them.
pub(super) struct Files(BTreeMap<String, FileState>);

fn logged_name(path: &Path) -> String {
    decode_name(&path.to_string_lossy()).to_lowercase()
}

impl Files {
    /// The files in `folder`, and as `archive` brings them from `start` to `moment`, by the rule that the restore
    /// itself follows. `next` is the first commit after `reached`.
    pub(super) fn read(
        folder: &Path,
        archive: Option<&Path>,
        moment: &Moment<'_>,
        start: Lsn,
        reached: Lsn,
        next: Lsn,
    ) -> Result<Self> {
        let mut files = BTreeMap::new();
        for path in list_schema_files(folder) {
            files.insert(
                logged_name(&path),
                FileState { is_in_base: true, is_in_result: true, ..FileState::default() },
            );
        }
        let Some(versions) = archive.map(Versions::read).transpose()?.flatten() else {
            return Ok(Self(files));
        };
        for (path, list) in &versions.files {
            let (happened, coming) = moment.divide(list);
            let mut applied = &happened[happened.partition_point(|version| version.seen < start)..];
            // On an idle server, changes on both sides of the base share its LSN.
            let tied = applied.partition_point(|version| version.seen == start);
            let of_base =
                (tied > 0).then(|| read_small_file(&folder.join(path), LONGEST_FILE).ok()).flatten();
            for index in (0..tied).rev() {
                if versions.content(&applied[index])? == of_base {
                    applied = &applied[index + 1..];
                    break;
                }
            }
            let state = files.entry(logged_name(path)).or_default();
            state.later_versions =
                coming.iter().filter(|version| version.after >= reached && version.seen < next).count();
            if let Some(last) = applied.last() {
                state.is_in_result = versions.content(last)?.is_some();
                state.versions = applied.iter().filter(|version| version.after >= start).count();
                state.last_seen = Some(last.seen);
            }
        }
        Ok(Self(files))
    }

    pub(super) fn state(&self, name: &str) -> FileState {
        self.0.get(name).copied().unwrap_or_default()
    }
}

impl FileState {
    /// The fewest and the most of a file's statements that can have led to the result, if any number can.
    /// `exists` has the file's state before the first and after each. At least `likely` are expected to.
    /// So many `drops` of tables or schemas may have taken the file with them.
    pub(super) fn statements_done(
        &self,
        exists: &[bool],
        likely: usize,
        drops: usize,
    ) -> Option<(usize, usize)> {
        let least = self.versions.saturating_sub(drops).max(likely).min(exists.len() - 1);
        let was_taken = drops > 0 && !self.is_in_result && exists[least..].iter().all(|exists| *exists);
        let fits = |count: &usize| was_taken || exists[*count] == self.is_in_result;
        let most = (0..exists.len()).rfind(fits)?;
        let fewest = (least.min(most)..=most).find(fits)?;
        Some((fewest, most))
    }
}
