//! Redoing an insert into an index page. The record is logged as its difference from its predecessor.

use recover_format::page::{IndexPage, PageHeader, PageType, RecordFormat};
use recover_format::{Malformed, ensure, slice, write};
use recover_log::Insert;

use crate::directory::{LARGEST_GROUP, SMALLEST_GROUP, check_position, find_owner, find_slot};

/// Where the last inserts went, each from the one before (`PAGE_LEFT`, `PAGE_RIGHT`).
const LEFT: u16 = 1;
const RIGHT: u16 = 2;
const DIRECTION_BITS: u16 = 7;
/// A heap number has 13 bits.
const HEAP_NUMBER_LIMIT: u16 = 8191;
/// The status of a COMPACT record above the leaves (`REC_STATUS_NODE_PTR`).
const NODE_POINTER: usize = 1;
/// How far before its origin a record has the word that ends with its shape.
const SHAPE_WORD: usize = 4;

pub(crate) fn insert(page: &mut [u8], operands: Insert<'_>) -> Result<(), Malformed> {
    let Insert { format, predecessor, header_code, shared_header, shared_data, literal, .. } = operands;
    check_position(page, format, predecessor)?;
    let fixed = format.header_size();
    let info_bits = header_code & 3;
    let flag = header_code >> 2 & 1;
    let count = header_code >> 3;
    // The low bits of the word that holds the heap number, and the length of the header's literal part.
    let (shape, literal_header) = match format {
        RecordFormat::Redundant => {
            (((count + 1) << 1) | flag, ((count + 1) * (2 - flag)).checked_sub(shared_header))
        }
        RecordFormat::Compact => {
            (if IndexPage(&*page).level() > 0 { NODE_POINTER } else { flag << 2 }, Some(count))
        }
    };
    let parts = literal_header.and_then(|length| literal.split_at_checked(length));
    let (literal_header, literal_data) =
        parts.ok_or(Malformed("an inserted record is shorter than its header"))?;
    let header_size = literal_header.len() + shared_header + fixed;
    let data_size = shared_data + literal_data.len();
    let header_source = (predecessor - fixed).wrapping_sub(shared_header);
    slice(page, header_source, shared_header + fixed + shared_data)?;

    let successor = format.next(page, predecessor)?;
    let (owner, owned) = find_owner(page, format, successor)?;
    let (origin, heap_number) = allocate(page, &operands, header_size, data_size)?;
    let start = origin - header_size;
    page[start..start + literal_header.len()].copy_from_slice(literal_header);
    page.copy_within(header_source..header_source + shared_header, start + literal_header.len());
    page.copy_within(predecessor..predecessor + shared_data, origin);
    page[origin + shared_data..origin + data_size].copy_from_slice(literal_data);
    page[origin - fixed..origin].fill(0);
    page[origin - fixed] = (info_bits << 4) as u8;
    write(page, origin - SHAPE_WORD, shape as u16)?;
    format.set_heap_number(page, origin, heap_number)?;
    format.set_next(page, origin, successor)?;
    format.set_next(page, predecessor, origin)?;

    note_insert(page, predecessor, origin, successor);
    if owned < LARGEST_GROUP {
        format.set_owned(page, owner, owned + 1)
    } else {
        split_group(page, format, owner)
    }
}

/// Finds room for the record, and returns its origin and its heap number.
fn allocate(
    page: &mut [u8],
    operands: &Insert<'_>,
    header_size: usize,
    data_size: usize,
) -> Result<(usize, u16), Malformed> {
    let format = operands.format;
    let mut index = IndexPage(page);
    let top = usize::from(index.heap_top());
    let size = header_size + data_size;
    let Some(shift) = operands.reuse else {
        let directory = index.slot_offset(usize::from(index.slot_count()) - 1);
        let heap_number = index.heap_count();
        ensure(
            top + size <= directory && heap_number < HEAP_NUMBER_LIMIT,
            "an inserted record does not fit",
        )?;
        index.set_heap_top((top + size) as u16);
        index.set_heap_word(index.heap_word() + 1);
        return Ok((top + header_size, heap_number));
    };
    let freed = usize::from(index.free_list());
    ensure((format.heap_start()..=top).contains(&freed), "there is no freed record to reuse")?;
    let origin = match format {
        RecordFormat::Redundant => {
            (freed + header_size).saturating_sub(RecordFormat::redundant_sizes(index.0, freed)?.header)
        }
        RecordFormat::Compact => freed.saturating_add_signed(shift),
    };
    let garbage = usize::from(index.garbage());
    let fits = origin >= format.heap_start() + header_size && origin + data_size <= top;
    ensure(fits && size <= garbage, "a reused record is too small")?;
    index.set_garbage((garbage - size) as u16);
    index.set_free_list(format.next(index.0, freed)? as u16);
    Ok((origin, format.heap_number(index.0, freed)?))
}

/// Updates the record count, and the statistics by which the server picks split points.
fn note_insert(page: &mut [u8], predecessor: usize, origin: usize, successor: usize) {
    let is_spatial = PageHeader(&*page).page_type() == PageType::SPATIAL;
    let mut index = IndexPage(page);
    let last = usize::from(index.last_insert());
    let word = index.direction_word();
    index.set_last_insert(origin as u16);
    index.set_record_count(index.record_count().wrapping_add(1));
    if is_spatial {
        return;
    }
    let longer = index.direction_count().wrapping_add(1);
    let (direction, count) = match word & DIRECTION_BITS {
        direction if last == predecessor && direction != LEFT => (RIGHT, longer),
        direction if last == successor && direction != RIGHT => (LEFT, longer),
        _ => (IndexPage::NO_DIRECTION, 0),
    };
    index.set_direction_word(word & !DIRECTION_BITS | direction);
    index.set_direction_count(count);
}

/// Divides a group that has reached nine records into four and five.
fn split_group(page: &mut [u8], format: RecordFormat, owner: usize) -> Result<(), Malformed> {
    let slot = find_slot(page, owner)?;
    let mut index = IndexPage(page);
    let count = usize::from(index.slot_count());
    let (new_end, at) = (index.slot_offset(count), index.slot_offset(slot));
    ensure(
        slot > 0 && new_end >= usize::from(index.heap_top()),
        "the directory has no room for another slot",
    )?;
    let mut fourth = index.slot(slot - 1)?;
    for _ in 0..SMALLEST_GROUP {
        fourth = format.next(index.0, fourth)?;
    }
    index.0.copy_within(new_end + 2..at + 2, new_end);
    index.set_slot(slot, fourth)?;
    index.set_slot_count(count as u16 + 1);
    format.set_owned(index.0, fourth, SMALLEST_GROUP)?;
    format.set_owned(index.0, owner, LARGEST_GROUP + 1 - SMALLEST_GROUP)
}
