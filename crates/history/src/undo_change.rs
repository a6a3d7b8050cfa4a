//! A change of `innodb_undo_tablespaces`, which the first start of 11.0 or later makes by default. The server
//! deletes and creates undo files without logging that, so no earlier base can follow.

use recover_format::Lsn;
use recover_format::page::SystemPage;
use recover_log::{FileRecord, Item, MiniTransaction, RunKind, scan_stretch};

use crate::base::Base;
use crate::error::Result;

#[derive(Clone, Copy)]
enum Sign {
    /// The end of a checkpoint's marker, as a clean stop leaves one.
    Marker(Lsn),
    Change,
}

/// Whether this makes the page anew that lists the rollback segments.
pub(crate) fn is_change(mini_transaction: &MiniTransaction<'_>) -> bool {
    let mut items = mini_transaction.items().flatten();
    items.any(|item| matches!(item, Item::Run { page: SystemPage::ID, kind: RunKind::Initialise, .. }))
}

/// The last LSN before such a change, if there is one between the end of the directory's own log and the LSN reached.
pub fn find(base: &Base) -> Result<Option<Lsn>> {
    if base.survey().resets.get(&SystemPage::ID).is_none_or(|reset| reset.lsn < base.own_end) {
        return Ok(None);
    }
    let note = |signs: &mut Vec<Sign>, mini_transaction: &MiniTransaction<'_>| {
        let is_marker = |item| matches!(item, Item::File(_, FileRecord::Checkpoint(_)));
        if mini_transaction.start < base.own_end {
            return Ok(());
        }
        if is_change(mini_transaction) {
            signs.push(Sign::Change);
        } else if mini_transaction.items().flatten().any(is_marker) {
            signs.push(Sign::Marker(mini_transaction.end));
        }
        Ok(())
    };
    let mut before = base.own_end;
    let mut is_found = false;
    for (log, range) in &base.stretches {
        scan_stretch(log, range, base.settings.budget.log_chunk, note, |signs| {
            for sign in signs {
                match sign {
                    Sign::Marker(end) if !is_found => before = end,
                    Sign::Marker(_) => {}
                    Sign::Change => is_found = true,
                }
            }
            !is_found
        })?;
    }
    Ok(Some(before))
}
