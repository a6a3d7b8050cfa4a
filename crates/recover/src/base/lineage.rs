//! Whether the data files are those that a log was written for, where no log of their own says so.
//!
//! The log before the checkpoint is not applied, but it tells what LSN the pages that it changed must have.

use std::collections::BTreeMap;

use recover_format::page::PageHeader;
use recover_log::{Item, RunKind, parse_mmap};
use recover_tablespace::Tablespaces;

use super::Base;
use crate::error::{Cause, Result};

pub(super) fn check_pages(base: &Base, spaces: &Tablespaces) -> Result<()> {
    // A directory without redo of its own stands exactly at its end. Others may be ahead of their checkpoint.
    let is_exact = base.was_clean && base.earlier_stages.is_empty();
    let (lsn, stretch) = match &base.log {
        _ if is_exact => (
            base.own_end,
            base.stretches.iter().rfind(|(log, range)| {
                range.start == base.own_end && base.later_logs.iter().any(|later| later.path() == log.path())
            }),
        ),
        Some(log) if !log.is_archive() => return Ok(()),
        _ => (base.checkpoint.lsn, base.stretches.first()),
    };
    let Some((log, _)) = stretch else { return Ok(()) };
    let Some(first) = log.chain_before(lsn)?.first().copied() else { return Ok(()) };
    let (window, undo_spaces, mut last_changes) =
        (log.plain_window(first.start..lsn)?, spaces.fixed_spaces(), BTreeMap::new());
    for mini_transaction in parse_mmap(&window).verified_before() {
        for item in mini_transaction.items().flatten() {
            match item {
                Item::Run { kind: RunKind::Trim, .. } => last_changes.clear(),
                Item::Run { page, kind: RunKind::Free, .. } => _ = last_changes.remove(&page),
                Item::Run { page, .. } if undo_spaces.contains(&page.space) => {
                    last_changes.insert(page, mini_transaction.end);
                }
                _ => {}
            }
        }
    }
    let (survey, mut page) = (base.survey(), vec![0; spaces.page_size().bytes()]);
    for (id, expected) in last_changes {
        // The server may never have written a page that it was about to free.
        let is_void = !is_exact
            && (survey.resets.contains_key(&id)
                || survey.freed_later.contains_key(&id)
                || !survey.trims.is_empty());
        spaces.space(id.space)?.read_stored(id.number, &mut [&mut page])?;
        match PageHeader(&page).lsn() {
            found if is_void || found == expected || (found > expected && !is_exact) => {}
            _ if is_exact => return Err(Cause::OtherHistory { path: log.path().to_owned(), lsn }),
            found => return Err(Cause::FilesAreOlder { page: id, found, expected, checkpoint: lsn }),
        }
    }
    Ok(())
}
