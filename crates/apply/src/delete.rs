//! Redoing the removal of a record from an index page.

use recover_format::page::{IndexPage, RecordFormat};
use recover_format::{Malformed, ensure};

use crate::directory::{SMALLEST_GROUP, check_position, find_owner, find_slot};

/// Removes the record after `predecessor`. `sizes` are its variable header and its data, if logged.
pub(crate) fn delete(
    page: &mut [u8],
    format: RecordFormat,
    predecessor: usize,
    sizes: Option<(usize, usize)>,
) -> Result<(), Malformed> {
    check_position(page, format, predecessor)?;
    let victim = format.next(page, predecessor)?;
    let (header_size, data_size) = match sizes {
        Some((header, data)) => (header + format.header_size(), data),
        None => RecordFormat::redundant_sizes(page, victim).map(|sizes| (sizes.header, sizes.data))?,
    };
    let top = usize::from(IndexPage(&*page).heap_top());
    let is_in_heap = victim >= format.heap_start() + header_size && victim + data_size <= top;
    ensure(
        is_in_heap && IndexPage(&*page).record_count() > 0,
        "there is no record to delete where the log says",
    )?;

    let (mut owner, owned) = find_owner(page, format, victim)?;
    let slot = find_slot(page, owner)?;
    let successor = format.next(page, victim)?;
    format.set_next(page, predecessor, successor)?;
    if owner == victim {
        owner = predecessor;
        IndexPage(&mut *page).set_slot(slot, owner)?;
    }
    format.set_owned(page, owner, owned - 1)?;
    release(page, format, victim, header_size, data_size)?;
    if owned - 1 < SMALLEST_GROUP && slot + 1 < usize::from(IndexPage(&*page).slot_count()) {
        balance(page, format, slot, owned - 1)?;
    }
    Ok(())
}

/// Gives the record's bytes back to the heap if it was the last one taken from it, else to the free list.
fn release(
    page: &mut [u8],
    format: RecordFormat,
    victim: usize,
    header_size: usize,
    data_size: usize,
) -> Result<(), Malformed> {
    let mut index = IndexPage(page);
    index.set_record_count(index.record_count() - 1);
    index.set_last_insert(0);
    let (start, end) = (victim - header_size, victim + data_size);
    if format.heap_number(index.0, victim)? + 1 == index.heap_count() {
        index.set_garbage(index.garbage().wrapping_sub(index.heap_top() - end as u16));
        index.set_heap_top(start as u16);
        index.set_heap_word(index.heap_word() - 1);
        index.0[start..end].fill(0);
    } else {
        let head = usize::from(index.free_list());
        format.set_next(index.0, victim, head)?;
        index.set_free_list(victim as u16);
        index.set_garbage(index.garbage().wrapping_add((end - start) as u16));
        index.0[victim..end].fill(0);
    }
    Ok(())
}

/// Merges a group that has become too small with the next one, or borrows a record from it.
fn balance(page: &mut [u8], format: RecordFormat, slot: usize, owned: u8) -> Result<(), Malformed> {
    let mut index = IndexPage(page);
    let (owner, next_owner) = (index.slot(slot)?, index.slot(slot + 1)?);
    let next_owned = format.owned(index.0, next_owner)?;
    format.set_owned(index.0, owner, 0)?;
    if next_owned > SMALLEST_GROUP {
        let borrowed = format.next(index.0, owner)?;
        format.set_owned(index.0, borrowed, owned + 1)?;
        format.set_owned(index.0, next_owner, next_owned - 1)?;
        return index.set_slot(slot, borrowed);
    }
    format.set_owned(index.0, next_owner, next_owned + owned)?;
    let last = usize::from(index.slot_count()) - 1;
    let (end, at) = (index.slot_offset(last), index.slot_offset(slot));
    index.0.copy_within(end..at, end + 2);
    index.set_slot_count(last as u16);
    index.set_slot(last, 0)
}
