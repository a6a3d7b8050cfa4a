//! Replacing torn pages with their copies in the doublewrite buffer, before redo reads them.

use recover_format::checksum::is_zero;
use recover_format::page::PageHeader;
use recover_format::{PageId, SpaceId};
use recover_log::Survey;
use recover_tablespace::Result;

use crate::space::Space;
use crate::tablespaces::Tablespaces;

/// Stages a copy of each torn page of the open tablespaces. Returns how many there were.
pub(crate) fn repair_torn_pages(spaces: &Tablespaces, survey: &Survey) -> Result<u64> {
    let mut repaired = spaces.take_repaired_headers();
    for space in spaces.open_spaces() {
        repaired += repair_space(spaces, &space, survey)?;
    }
    // Copies from beyond the end of recovery are blanked, lest a later crash bring one of them back.
    let system = spaces.space(SpaceId::SYSTEM)?;
    let blank = vec![0; spaces.page_size().bytes()];
    for slot in spaces.doublewrite().slots_after(survey.reached) {
        system.stage_stored(&[(slot, &blank)])?;
    }
    Ok(repaired)
}

fn repair_space(spaces: &Tablespaces, space: &Space, survey: &Survey) -> Result<u64> {
    let doublewrite = spaces.doublewrite();
    let log_end = spaces.shared().log_end;
    let usable = spaces.usable_copies(space.id());
    let mut repaired = 0;
    for (number, copy) in
        doublewrite.copies_of(space.on_disk(), &usable, |page| matters(spaces, survey, page))
    {
        let mut page = vec![0; copy.len()];
        space.read_stored(number, &mut [&mut page])?;
        // An LSN beyond the log is damage, unless the buffer too shows that the server went on.
        let is_garbled =
            PageHeader(&page).lsn() > log_end && doublewrite.slots_after(log_end).next().is_none();
        if is_zero(&page) || is_garbled || !space.is_intact(number, &mut page)? {
            tracing::info!(
                "repaired page {number} of {} from the doublewrite buffer",
                space.path().display()
            );
            space.stage_stored(&[(number, copy)])?;
            repaired += 1;
        }
    }
    Ok(repaired)
}

/// What a page holds does not matter if the log initialises it, frees it or cuts it off.
fn matters(spaces: &Tablespaces, survey: &Survey, page: PageId) -> bool {
    let is_reset = survey.resets.get(&page).is_some_and(|reset| reset.lsn > spaces.void_before(page.space));
    !is_reset && !survey.trims.iter().any(|trim| trim.end <= survey.reached && trim.voids(page))
}
