//! Whether the data files are those that a log was written for.
//!
//! The log before the checkpoint is not applied, but it tells what LSN the pages that it changed must have.

use std::collections::BTreeMap;

use recover_datadir::{TableFiles, Tablespaces};
use recover_format::{Lsn, SpaceId};
use recover_log::{Item, Log, RunKind};
use recover_tablespace::StoredPage;

use super::Base;
use crate::error::{Error, Result};

pub(super) fn check_pages(base: &Base, spaces: &Tablespaces) -> Result<()> {
    // A directory without redo of its own stands exactly at its end. Others may be ahead of their checkpoint.
    let is_exact = base.was_clean && base.earlier_stages.is_empty();
    let continuation = base.stretches.iter().rfind(|(log, range)| {
        range.start == base.own_end && base.later_logs.iter().any(|later| later.path() == log.path())
    });
    match (continuation, &base.log) {
        (Some((log, _)), _) if is_exact => compare(base, spaces, log, base.own_end, Claim::StandsAt),
        (_, Some(log)) if !log.is_archive() && base.marks.is_none() => {
            compare(base, spaces, log, base.checkpoint.lsn, Claim::OwnCheckpoint)
        }
        _ if base.has_own_ring() => Ok(()),
        _ => match base.stretches.first() {
            Some((log, _)) => compare(base, spaces, log, base.checkpoint.lsn, Claim::ChosenCheckpoint),
            None => Ok(()),
        },
    }
}

/// What an LSN is to the data files.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Claim {
    /// They have all changes before it, and none after it.
    StandsAt,
    /// Their own log says that they have all changes before it.
    OwnCheckpoint,
    /// The user or an archive says so.
    ChosenCheckpoint,
}

fn compare(base: &Base, spaces: &Tablespaces, log: &Log, lsn: Lsn, claim: Claim) -> Result<()> {
    let Some(first) = log.chain_before(lsn)?.first().copied() else { return Ok(()) };
    let window = log.plain_window(first.start..lsn)?;
    let mut last_changes = BTreeMap::new();
    let mut files = spaces.open_spaces();
    // Nothing else vouches for such a checkpoint, and the undo pages before it may all have been freed since.
    if claim == Claim::ChosenCheckpoint {
        files.extend(TableFiles::of(spaces).examine_all()?);
    }
    let files: BTreeMap<_, _> = files.into_iter().map(|space| (space.id(), space)).collect();
    for mini_transaction in window.mini_transactions().verified_before() {
        for item in mini_transaction.items().flatten() {
            match item {
                Item::Run { kind: RunKind::Trim, .. } => last_changes.clear(),
                Item::Run { page, kind: RunKind::Free, .. } => _ = last_changes.remove(&page),
                Item::Run { page, .. } if files.contains_key(&page.space) => {
                    last_changes.insert(page, mini_transaction.end);
                }
                _ => {}
            }
        }
    }
    let survey = base.survey();
    for (id, expected) in last_changes {
        // The server may never have written a page that it was about to free.
        let is_void = claim != Claim::StandsAt
            && (survey.resets.contains_key(&id)
                || survey.freed_later.contains_key(&id)
                || !survey.trims.is_empty());
        let space = &files[&id.space];
        let mut state = StoredPage::Blank;
        if is_void
            || space.flags().is_err()
            || (id.space == SpaceId::SYSTEM && spaces.is_doublewrite(id.number))
        {
            continue;
        }
        space.walk(id.number.0..id.number.0.saturating_add(1), |_, found| state = found)?;
        let found = match state {
            StoredPage::Intact(found) => found,
            // The doublewrite buffer may yet mend it.
            _ if claim == Claim::OwnCheckpoint => continue,
            // 10.5 logs the first pages of a new doublewrite buffer's segment, and never writes them.
            StoredPage::Blank if log.has_blocks() && id.space == SpaceId::SYSTEM => continue,
            StoredPage::Torn(found) => found.unwrap_or_default(),
            StoredPage::Blank => Lsn(0),
        };
        match claim {
            Claim::StandsAt if found != expected => {
                tracing::info!(
                    "{id} has LSN {found}, and the later log has last changed it at LSN {expected}"
                );
                return Err(Error::OtherHistory { path: log.path().to_owned(), lsn });
            }
            Claim::OwnCheckpoint if found < expected => {
                let evidence = format!(
                    "page {} has LSN {found}, and the log has changed it at LSN {expected}",
                    id.number
                );
                return Err(Error::ForeignSystem { path: space.path().to_owned(), evidence });
            }
            Claim::ChosenCheckpoint if found < expected => {
                return Err(Error::FilesAreOlder { page: id, found, expected, checkpoint: lsn });
            }
            _ => {}
        }
    }
    Ok(())
}
