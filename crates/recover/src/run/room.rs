//! How much room a run needs, for when a file system has turned out to be full.

use std::collections::BTreeSet;
use std::path::Path;

use hashbrown::HashSet;
use indicatif::HumanBytes;
use recover_datadir::{TableFiles, Tablespaces};
use recover_dictionary::Dictionary;
use recover_history::Base;
use recover_log::{Item, MiniTransaction, scan_stretch};
use recover_report::Silent;
use recover_storage::{free_space, list_folder};
use recover_trx::TransactionSystem;
use recover_trx::audit::touched_tables;

use crate::ErrorKind;
use crate::cause::{Cause, Result};

/// For the journal's header and manifest, and the small files.
const OVERHEAD: u64 = 2 << 20;

/// If a file system was full, a sentence with the most that the run can need.
pub(super) fn describe_need(cause: &Cause, base: &Base) -> Option<String> {
    if ErrorKind::of(cause) != ErrorKind::NoSpace {
        return None;
    }
    let settings = &base.settings;
    let datadir = &settings.locations.datadir;
    let spaces = base.look_at_spaces().ok()?.without_tables();
    let rollback = rollback_bytes(base, &spaces).ok()?;
    let mut needed = OVERHEAD + redo_bytes(base, &spaces).ok()? + rollback;
    let folder = match settings.output() {
        Some(output) => {
            needed += size_of_folder(datadir);
            output.ancestors().find(|folder| folder.exists()).unwrap_or(Path::new("/"))
        }
        None if settings.is_in_place() => datadir,
        None => &settings.temporary_folder,
    };
    let mut text = format!(
        "The run needs up to {} of free space in {}, which has {}",
        HumanBytes(needed),
        folder.display(),
        HumanBytes(free_space(folder))
    );
    if rollback > settings.budget.sorting as u64 {
        let spills = &settings.temporary_folder;
        text +=
            &format!("; and for sorting up to {} in {} (--temp-dir)", HumanBytes(rollback), spills.display());
    }
    Some(text)
}

/// Each page that the log or an increment changes is staged, and a new one also makes its file grow.
fn redo_bytes(base: &Base, spaces: &Tablespaces) -> Result<u64> {
    let mut pages = HashSet::new();
    let note = |found: &mut HashSet<_>, mini_transaction: &MiniTransaction<'_>| {
        for item in mini_transaction.items().flatten() {
            if let Item::Run { page, .. } = item {
                found.insert(page);
            }
        }
        Ok(())
    };
    for (log, range) in base.first_stretch().iter().chain(&base.stretches) {
        scan_stretch(log, range, base.settings.budget.log_chunk, note, |found| {
            pages.extend(found);
            true
        })?;
    }
    let new_pages: usize = base.stages().map(|stage| stage.survey.resets.len()).sum();
    let increments: u64 =
        base.settings.request.incremental_dirs.iter().map(|folder| size_of_folder(folder)).sum();
    Ok(((pages.len() + new_pages) * spaces.page_size().bytes()) as u64 + 2 * increments)
}

/// Rollback may change every page of the tables that unfinished transactions have changed.
fn rollback_bytes(base: &Base, spaces: &Tablespaces) -> Result<u64> {
    let files = base.look_at_spaces()?;
    let page_size = spaces.page_size().bytes() as u64;
    let find_spaces = || {
        let pool = recover_replay::redo(base, spaces, &Silent)?.pool;
        let dictionary = Dictionary::open(&pool)?;
        let mut touched = BTreeSet::new();
        for transaction in TransactionSystem::scan(&pool)?.unfinished {
            for table in touched_tables(&pool, &transaction)? {
                touched.extend(dictionary.find_table(table.id)?.map(|row| row.space));
            }
        }
        Ok::<_, Cause>(touched)
    };
    // Finding that out takes some room too.
    let touched = if base.settings.request.rollback { find_spaces().ok() } else { Some(BTreeSet::new()) };
    let mut bytes = 0;
    for space in TableFiles::of(&files).examine_all()?.into_iter().chain(files.open_spaces()) {
        if touched.as_ref().is_none_or(|touched| touched.contains(&space.id())) {
            bytes += u64::from(space.size()) * page_size;
        }
    }
    Ok(bytes)
}

/// With its schemas' folders.
fn size_of_folder(folder: &Path) -> u64 {
    let mut bytes = 0;
    for path in list_folder(folder) {
        for file in list_folder(&path).iter().chain([&path]) {
            bytes += file.metadata().map_or(0, |metadata| metadata.len());
        }
    }
    bytes
}
