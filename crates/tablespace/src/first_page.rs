//! What page 0 tells of a file before anything else is known. It is never compressed or encrypted.

use std::io::IoSliceMut;
use std::path::Path;

use recover_format::checksum::{is_intact, is_zero};
use recover_format::page::{PageHeader, SpaceHeader, SystemPage};
use recover_format::{Malformed, PageNumber, PageSize, SpaceId};
use recover_storage::Storage;

use crate::error::{BLANK_FIRST_PAGE, Problem, Result};
use crate::source::SourceFile;

/// This many bytes from the start of a file have the LSN of page 0, and the tablespace's id, size and flags.
pub const HEADERS_SIZE: usize = 64;
const LARGEST_PAGE: usize = 65536;

/// Whether `page` starts with an intact page 0 of some tablespace.
pub fn is_first_page(page: &[u8]) -> bool {
    let Ok(flags) = SpaceHeader(page).flags() else { return false };
    let Some(page) = page.get(..flags.physical_size()) else { return false };
    PageHeader(page).number().0 == 0 && !is_zero(page) && is_intact(page, flags)
}

/// The id that the start of a table's file has, without a look at the checksum. `None` if page 0 has not
/// been written yet, or is torn.
pub fn identify(storage: &Storage, path: &Path) -> Result<Option<SpaceId>> {
    let mut start = [0; HEADERS_SIZE];
    let count = storage.open_readable(path)?.read_vectored(0, &mut [IoSliceMut::new(&mut start)])?;
    let header = PageHeader(&start[..count]);
    let space = SpaceHeader(&start[..count]).space();
    let is_plausible = space != SpaceId::SYSTEM && space == header.space() && header.number().0 == 0;
    Ok(if is_plausible { Some(space) } else { None })
}

/// Page 0 of a file, which must be intact.
pub fn read_first_page(file: &SourceFile, page_size: PageSize) -> Result<Vec<u8>> {
    let page = file.read_page(PageNumber(0), page_size)?;
    if !is_first_page(&page) {
        return Err(Problem::BadHeader { path: file.path().to_owned(), problem: BLANK_FIRST_PAGE }.into());
    }
    Ok(page)
}

/// The `innodb_page_size` of the tablespace that starts with `file`. For the system tablespace this works
/// even if page 0 is torn.
pub fn find_page_size(file: &SourceFile) -> Result<PageSize> {
    let first_page = file.read_to_vec(0, LARGEST_PAGE)?;
    if is_first_page(&first_page)
        && let Ok(flags) = SpaceHeader(&first_page).flags()
    {
        return Ok(flags.page_size());
    }
    // The copy of page 0 is found through page 5, which is only where the right size puts it.
    for size in PageSize::ALL {
        let page = file.read_page(SystemPage::ID.number, size)?;
        if PageHeader(&page).number() == SystemPage::ID.number
            && SystemPage(&page[..]).doublewrite_blocks().is_some()
        {
            return Ok(size);
        }
    }
    let problem = Malformed("its checksum or its flags are wrong");
    Err(Problem::BadHeader { path: file.path().to_owned(), problem }.into())
}
