//! What inserts and deletes share: finding their way on an index page.
//!
//! The records of a page form a list in key order, which is divided into groups. The last record of a group,
//! its owner, holds the size of the group (`n_owned`) and has a slot in the directory at the end of the page.
//!
//! ```text
//! list       infimum → a → b → c → d → e → f → supremum
//! n_owned    1         0   0   0   4   0   0   3
//! directory  slot 0                slot 1      slot 2
//! ```

use recover_format::page::{IndexPage, PageHeader, RecordFormat};
use recover_format::{Malformed, ensure, slice};

/// Only the first group and the last may have fewer records (`PAGE_DIR_SLOT_MIN_N_OWNED`).
pub(crate) const SMALLEST_GROUP: u8 = 4;
/// `PAGE_DIR_SLOT_MAX_N_OWNED`.
pub(crate) const LARGEST_GROUP: u8 = 8;
const SLOTS_AT_ONCE: usize = 16;

/// Checks that this is an index page, and `origin` can be a record on it.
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
pub(crate) fn find_owner(
    page: &[u8],
    format: RecordFormat,
    mut origin: usize,
) -> Result<(usize, u8), Malformed> {
    for _ in 0..=LARGEST_GROUP {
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
    let lacks_it =
        |group: &&[[u8; 2]; SLOTS_AT_ONCE]| !group.iter().fold(false, |has, slot| has | (*slot == wanted));
    let skipped = SLOTS_AT_ONCE * slots.as_chunks().0.iter().take_while(lacks_it).count();
    let position = (skipped..count).find(|position| slots[*position] == wanted);
    position.map(|position| count - 1 - position).ok_or(Malformed("an owner has no slot in the directory"))
}
