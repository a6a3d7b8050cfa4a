//! The inside of one index page: its directory, its heap and its free list.

use recover_btree::{Node, Record, RecordLayout};
use recover_format::page::{IndexPage, RecordFormat, compact};
use recover_format::{Malformed, ensure};

/// How many records a slot of the directory stands for (`PAGE_DIR_SLOT_MIN_N_OWNED`, and `MAX`).
const FEWEST_OWNED: u8 = 4;
const MOST_OWNED: u8 = 8;

/// [`recover_btree::Tree::node`] has already followed the list of records and parsed each.
pub(crate) fn check_frame(node: &Node, layout: &RecordLayout) -> Result<(), Malformed> {
    let page = node.page();
    let format = layout.format;
    let mut origins = vec![format.infimum()];
    for position in 0..=node.len() {
        origins.push(format.next(page, origins[position])?);
    }
    ensure(format.next(page, format.supremum())? == 0, "its list of records goes on after the supremum")?;
    check_directory(IndexPage(page), &origins)?;
    check_heap_numbers(IndexPage(page), layout, &origins)?;
    check_extents(node, &origins[1..])
}

fn check_directory(index: IndexPage<&[u8]>, origins: &[usize]) -> Result<(), Malformed> {
    let format = index.format();
    let slots = usize::from(index.slot_count());
    let mut slot = 0;
    // The records since the last one that has a slot.
    let mut group = 0;
    for origin in origins.iter().copied() {
        group += 1;
        let owned = format.owned(index.0, origin)?;
        let is_boundary = origin == format.infimum() || origin == format.supremum();
        if owned == 0 && !is_boundary {
            continue;
        }
        ensure(usize::from(owned) == group, "a record's n_owned is not the size of its group")?;
        let fewest = if is_boundary { 1 } else { FEWEST_OWNED };
        ensure((fewest..=MOST_OWNED).contains(&owned), "a directory slot owns too few or too many records")?;
        ensure(slot < slots && index.slot(slot)? == origin, "its directory does not match its records")?;
        slot += 1;
        group = 0;
    }
    ensure(slot == slots, "its directory has surplus slots")?;
    ensure(usize::from(index.heap_top()) <= index.slot_offset(slots - 1), "its heap runs into its directory")
}

/// Each number below the heap count belongs to one record, live or freed.
fn check_heap_numbers(
    index: IndexPage<&[u8]>,
    layout: &RecordLayout,
    origins: &[usize],
) -> Result<(), Malformed> {
    let page = index.0;
    let format = index.format();
    let boundaries =
        [format.heap_number(page, format.infimum())?, format.heap_number(page, format.supremum())?];
    ensure(boundaries == [0, 1], "its infimum or supremum has a wrong heap number")?;
    let mut is_taken = vec![false; index.heap_count().into()];
    let mut take = |origin| {
        let slot = is_taken.get_mut(usize::from(format.heap_number(page, origin)?));
        ensure(
            slot.is_some_and(|slot| !std::mem::replace(slot, true)),
            "a heap number is too high or used twice",
        )
    };
    for origin in origins {
        take(*origin)?;
    }
    let mut origin = usize::from(index.free_list());
    let mut spans = Vec::new();
    while origin != 0 {
        let heap = format.heap_start() + format.header_size()..=index.heap_top().into();
        ensure(heap.contains(&origin), "its free list leaves its heap")?;
        take(origin).map_err(|_| Malformed("its free list holds a record that is live or listed twice"))?;
        let parsed = layout.split(Record { bytes: page, origin }, &mut spans);
        ensure(parsed.is_ok(), "a record on its free list cannot be parsed")?;
        origin = format.next(page, origin)?;
    }
    ensure(!is_taken.contains(&false), "its heap count is not that of its live and freed records")
}

fn check_extents(node: &Node, origins: &[usize]) -> Result<(), Malformed> {
    let index = IndexPage(node.page());
    let mut extents = Vec::with_capacity(node.len());
    for (record, origin) in node.records().zip(origins) {
        if index.format() == RecordFormat::Compact {
            let is_pointer = compact::status(node.page(), *origin)? == compact::NODE_POINTER;
            ensure(is_pointer == (node.level() > 0), "a record's status does not fit the page's level")?;
        }
        let start = origin - record.origin;
        extents.push(start..start + record.bytes.len());
    }
    extents.sort_unstable_by_key(|extent| (extent.start, extent.end));
    ensure(extents.array_windows().all(|[left, right]| left.end <= right.start), "two records overlap")?;
    let live: usize = extents.iter().map(|extent| extent.len()).sum();
    let top = index.format().heap_start() + live + usize::from(index.garbage());
    ensure(top == usize::from(index.heap_top()), "its garbage count is not what its records leave over")
}
