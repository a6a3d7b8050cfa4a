//! What each record does to a page.

use recover_format::page::{IndexPage, PageHeader, RecordFormat, UndoPage};
use recover_format::{Malformed, PageId, ensure, slice, slice_mut};
use recover_log::{Change, Changes};

use crate::delete::delete;
use crate::insert::insert;

/// Applies one run of records to `page`, which has its physical size, and returns how many there were.
/// The page's LSN is left to the caller.
#[inline]
pub(crate) fn apply_run(id: PageId, page: &mut [u8], run: &[u8]) -> Result<u64, Malformed> {
    let mut count = 0;
    for change in Changes::new(run) {
        apply(id, page, change?)?;
        count += 1;
    }
    Ok(count)
}

#[inline]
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
        _ if id.number.0 < 3 => {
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

/// The checks that insert and delete share: this is an index page, and `origin` can be a record on it.
#[inline]
pub(crate) fn check_position(page: &[u8], format: RecordFormat, origin: usize) -> Result<(), Malformed> {
    let index = IndexPage(page);
    let slots = usize::from(index.slot_count());
    ensure(
        PageHeader(page).page_type().is_index() && index.format() == format,
        "it is no index page of the logged format",
    )?;
    ensure(slots >= 2 && 2 * slots < page.len() / 2, "its directory has an impossible size")?;
    let top = usize::from(index.heap_top());
    ensure(
        (format.heap_start()..=index.slot_offset(slots - 1)).contains(&top),
        "its heap overlaps its directory",
    )?;
    ensure(
        origin == format.infimum() || (format.heap_start()..=top).contains(&origin),
        "no record is where the log says",
    )
}

/// The first record from `origin` on that owns a directory slot, and how many it owns.
#[inline]
pub(crate) fn find_owner(
    page: &[u8],
    format: RecordFormat,
    mut origin: usize,
) -> Result<(usize, u8), Malformed> {
    for _ in 0..=8 {
        match format.owned(page, origin)? {
            0 => origin = format.next(page, origin)?,
            count => return Ok((origin, count)),
        }
    }
    Err(Malformed("a record has no owner in the directory"))
}

/// The directory slot that points to `owner`.
pub(crate) fn find_slot(page: &[u8], owner: usize) -> Result<usize, Malformed> {
    let index = IndexPage(page);
    let count = usize::from(index.slot_count());
    let (slots, _) = slice(page, index.slot_offset(count - 1), 2 * count)?.as_chunks::<2>();
    let wanted = (owner as u16).to_be_bytes();
    // Without an early exit, whole groups of slots are compared at once.
    let lacks_it = |group: &&[[u8; 2]; 16]| !group.iter().fold(false, |has, slot| has | (*slot == wanted));
    let skipped = 16 * slots.as_chunks().0.iter().take_while(lacks_it).count();
    let position = (skipped..count).find(|position| slots[*position] == wanted);
    position.map(|position| count - 1 - position).ok_or(Malformed("an owner has no slot in the directory"))
}
