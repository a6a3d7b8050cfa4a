//! What each record does to a page.

use recover_format::page::{IndexPage, PageHeader, UndoPage};
use recover_format::{Malformed, PageId, slice, slice_mut};
use recover_log::{Change, Changes};

use crate::delete::delete;
use crate::insert::insert;

/// A tablespace starts with its header, a change buffer bitmap and a page of segment inodes.
const ALLOCATION_PAGES: u32 = 3;

/// Applies one run of records to `page`, which has its physical size, and returns how many there were.
/// The page's LSN is left to the caller.
pub fn apply_run(id: PageId, page: &mut [u8], run: &[u8]) -> Result<u64, Malformed> {
    let mut count = 0;
    for change in Changes::new(run) {
        apply(id, page, change?)?;
        count += 1;
    }
    Ok(count)
}

fn apply(id: PageId, page: &mut [u8], change: Change<'_>) -> Result<(), Malformed> {
    match change {
        Change::Write { offset, bytes } => slice_mut(page, offset, bytes.len())?.copy_from_slice(bytes),
        Change::Fill { offset, length, pattern: [byte] } => slice_mut(page, offset, length)?.fill(*byte),
        Change::Fill { offset, length, pattern } => {
            for piece in slice_mut(page, offset, length)?.chunks_mut(pattern.len()) {
                piece.copy_from_slice(&pattern[..piece.len()]);
            }
        }
        Change::Move { offset, length, source } => {
            slice(page, offset.max(source), length)?;
            page.copy_within(source..source + length, offset);
        }
        Change::Initialise => PageHeader(page).initialise(id),
        Change::Free | Change::Trim | Change::Option => {}
        _ if id.number.0 < ALLOCATION_PAGES => {
            return Err(Malformed("an allocation page is treated as an index or undo page"));
        }
        Change::CreateIndexPage(format) => IndexPage(page).create(format)?,
        Change::CreateUndoPage => UndoPage(page).create(),
        Change::AppendUndo(record) => UndoPage(page).append(record)?,
        Change::Insert(operands) => insert(page, operands)?,
        Change::Delete { format, predecessor, sizes } => delete(page, format, predecessor, sizes)?,
    }
    Ok(())
}
