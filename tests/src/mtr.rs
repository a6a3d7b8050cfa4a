//! MariaDB's own crash tests as a source of directories: each one that a test restarts a server on.

mod causes;
mod collect;
mod judge;
mod reload;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

pub use judge::Verdict;

use crate::files::target_directory;

/// The tests of Debian's `mariadb-test` that crash a release build of the server.
pub const ALL_TESTS: &[&str] = &[
    "innodb.alter_kill",
    "innodb.autoinc_persist",
    "innodb.blob-crash",
    "innodb.bulk_load",
    "innodb.corrupted_during_recovery",
    "innodb.doublewrite",
    "innodb.encryption_threads_shutdown",
    "innodb.foreign_key",
    "innodb.index_vcol_purge_startup",
    "innodb.innodb-32k-crash",
    "innodb.innodb-64k-crash",
    "innodb.innodb-index",
    "innodb.innodb_bug53756",
    "innodb.innodb_bug59641",
    "innodb.innodb_force_recovery",
    "innodb.innodb_force_recovery_rollback",
    "innodb.instant_alter_rollback",
    "innodb.log_data_file_size",
    "innodb.log_file_name",
    "innodb.log_file_size",
    "innodb.log_file_size_online",
    "innodb.read_only_recovery",
    "innodb.recovery_memory",
    "innodb.recovery_shutdown",
    "innodb.rename_table",
    "innodb.scrub",
    "innodb.table_flags",
    "innodb.update_time",
    "innodb.xa_recovery",
    "innodb_zip.bug56680",
    "innodb_zip.recover",
    "innodb_gis.kill_server",
    "innodb_gis.types",
    "innodb_fts.crash_recovery",
    "encryption.corrupted_during_recovery",
    "encryption.file_creation",
    "encryption.innodb-redo-nokeys",
    "encryption.innodb_encrypt_log",
];

/// Runs those of `tests` whose directories are not there yet, and judges all of them. `progress` gets a
/// line about each directory. Returns how many had each verdict, and fails if any was wrong.
pub fn run(tests: &[impl AsRef<str>], progress: impl Fn(&str)) -> Result<BTreeMap<Verdict, u64>> {
    let store = target_directory().join("mtr");
    let (mut counts, mut failures) = (BTreeMap::new(), Vec::new());
    for test in tests.iter().map(AsRef::as_ref) {
        let folder = collect::directories_of(test, &store)?;
        let starts: Vec<_> =
            children(&folder)?.iter().map(|series| children(series)).collect::<Result<Vec<_>>>()?.concat();
        let saved: Vec<_> = starts.into_iter().filter(|start| start.join("crashed").exists()).collect();
        ensure!(!saved.is_empty(), "{test} restarted no server");
        for start in saved {
            let name = format!("{test}/{}", start.strip_prefix(&folder)?.display());
            match judge::judge(&name, &start) {
                Ok((verdict, cause)) => {
                    progress(&format!("{name}: {verdict} {cause}"));
                    *counts.entry(verdict).or_default() += 1;
                }
                Err(error) => progress(failures.push_mut(format!("FAILED {name}: {error:?}"))),
            }
        }
    }
    ensure!(
        failures.is_empty(),
        "{} directories failed, beside {counts:?}:\n{}",
        failures.len(),
        failures.join("\n")
    );
    Ok(counts)
}

fn children(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut paths = std::fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    paths.retain(|path| path.is_dir());
    paths.sort_by_key(|path| (path.as_os_str().len(), path.clone()));
    Ok(paths)
}
