//! How much room a run needs, for when a file system has turned out to be full.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::path::Path;

use hashbrown::HashSet;
use indicatif::HumanBytes;
use recover_datadir::TableFiles;
use recover_dictionary::Dictionary;
use recover_log::{Item, MiniTransaction, scan_stretch};
use recover_storage::free_space;
use recover_trx::TransactionSystem;
use recover_trx::audit::touched_tables;

use crate::attempt::Attempt;
use crate::error::{Cause, Result};
use crate::{Destination, Report};

/// For the journal's header and manifest, and the small files.
const OVERHEAD: u64 = 2 << 20;

pub(crate) fn is_full(cause: &Cause) -> bool {
    let source = std::error::Error::source(cause).and_then(|source| source.downcast_ref::<std::io::Error>());
    source.is_some_and(|error| matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded))
}

/// A sentence with the most that the run can need. `attempt` has staged nothing, and does so in a temporary file.
pub(crate) fn describe_need(attempt: &Attempt<'_>) -> Result<String> {
    let (options, datadir) = (attempt.options, &attempt.settings.locations.datadir);
    let (redo, rollback) = (redo_bytes(attempt)?, rollback_bytes(attempt)?);
    let mut needed = OVERHEAD + redo + rollback;
    let folder = match &options.destination {
        Destination::InPlace => datadir.clone(),
        Destination::DryRun => options.temporary_folder(),
        Destination::Directory(output) => {
            needed += size_of_folder(datadir);
            output.ancestors().find(|folder| folder.exists()).unwrap_or(Path::new(".")).to_owned()
        }
    };
    let mut text = format!(
        "The run needs up to {} of free space in {}, which has {}",
        HumanBytes(needed),
        folder.display(),
        HumanBytes(free_space(&folder))
    );
    if rollback > options.budget().sorting as u64 {
        let spills = options.temporary_folder();
        text +=
            &format!("; and for sorting up to {} in {} (--temp-dir)", HumanBytes(rollback), spills.display());
    }
    Ok(text)
}

/// Each page that the log or an increment changes is staged, and a new one also makes its file grow.
fn redo_bytes(attempt: &Attempt<'_>) -> Result<u64> {
    let (base, mut pages) = (attempt.base, HashSet::new());
    let note = |found: &mut HashSet<_>, mini_transaction: &MiniTransaction<'_>| {
        for item in mini_transaction.items().flatten() {
            if let Item::Run { page, .. } = item {
                found.insert(page);
            }
        }
        Ok(())
    };
    for (log, range) in base.first_stretch().iter().chain(&base.stretches) {
        scan_stretch(log, range, attempt.options.budget().log_chunk, note, |found| {
            pages.extend(found);
            true
        })?;
    }
    let new_pages: usize = base.stages().map(|stage| stage.survey.resets.len()).sum();
    let increments: u64 = attempt.options.incremental_dirs.iter().map(|folder| size_of_folder(folder)).sum();
    Ok(((pages.len() + new_pages) * attempt.spaces.page_size().bytes()) as u64 + 2 * increments)
}

/// Rollback may change every page of the tables that unfinished transactions have changed.
fn rollback_bytes(attempt: &Attempt<'_>) -> Result<u64> {
    let (files, page_size) = (attempt.spaces_before_redo()?, attempt.spaces.page_size().bytes() as u64);
    let find_spaces = || {
        let pool = attempt.redo(&mut Report::default())?;
        let (dictionary, mut spaces) = (Dictionary::open(&pool)?, BTreeSet::new());
        for transaction in TransactionSystem::scan(&pool)?.unfinished {
            for table in touched_tables(&pool, &transaction)? {
                spaces.extend(dictionary.find_table(table.id)?.map(|row| row.space));
            }
        }
        Ok::<_, Cause>(spaces)
    };
    // Finding that out takes some room too.
    let touched = if attempt.options.rollback { find_spaces().ok() } else { Some(BTreeSet::new()) };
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
    let list =
        |folder: &Path| std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let in_schemas = list(folder).flat_map(|schema| list(&schema).collect::<Vec<_>>());
    list(folder)
        .chain(in_schemas)
        .filter_map(|path| path.metadata().ok())
        .map(|metadata| metadata.len())
        .sum()
}
