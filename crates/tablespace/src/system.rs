//! Finding the page size and the undo tablespaces.

use std::path::{Path, PathBuf};

use recover_format::page::{PageHeader, SpaceHeader, SystemPage};
use recover_format::{Malformed, PageSize, SpaceId};
use recover_storage::Context;

use crate::doublewrite::is_first_page;
use crate::source::SourceFile;
use crate::{Problem, Result};

const LARGEST_PAGE: usize = 65536;

pub(crate) fn find_page_size(system: &SourceFile) -> Result<PageSize> {
    let first_page = system.read_to_vec(0, LARGEST_PAGE)?;
    if let (true, Ok(flags)) = (is_first_page(&first_page), SpaceHeader(&first_page).flags()) {
        return Ok(flags.page_size());
    }
    // Page 0 is torn. Its copy is found through page 5, which is only where the right size puts it.
    for size in PageSize::ALL {
        let page =
            system.read_to_vec(u64::from(SystemPage::ID.number.0) * size.bytes() as u64, size.bytes())?;
        if PageHeader(&page).number() == SystemPage::ID.number
            && SystemPage(&page[..]).doublewrite_blocks().is_some()
        {
            return Ok(size);
        }
    }
    let problem = Malformed("its checksum or its flags are wrong");
    Err(Problem::BadHeader { path: system.path.clone(), problem }.into())
}

/// The files `undo001`, `undo002`, … in `folder`, with their numbers.
pub(crate) fn list_undo_files(folder: &Path) -> Result<Vec<(u32, PathBuf)>> {
    let mut files = Vec::new();
    for entry in std::fs::read_dir(folder).context("list", folder)? {
        let path = entry.context("list", folder)?.path();
        let digits = path.file_name().and_then(|name| name.to_str()?.strip_prefix("undo"));
        let number = digits.filter(|digits| digits.len() == 3).and_then(|digits| digits.parse::<u32>().ok());
        files.extend(
            number.filter(|number| (1..=127).contains(number) && path.is_file()).map(|number| (number, path)),
        );
    }
    files.sort();
    Ok(files)
}

/// The id of the tablespace that `undo001` is. The ids are consecutive, but need not start at 1, and
/// any one file may be in the middle of its truncation.
pub(crate) fn first_undo_space(
    files: &[(u32, SourceFile)],
    system: &SourceFile,
    page_size: PageSize,
) -> Result<SpaceId> {
    let size = page_size.bytes();
    for (number, file) in files {
        let page = file.read_to_vec(0, size)?;
        if is_first_page(&page) && SpaceHeader(&page).space().0 >= *number {
            return Ok(SpaceId(SpaceHeader(&page).space().0 - (number - 1)));
        }
    }
    let page = system.read_to_vec(u64::from(SystemPage::ID.number.0) * size as u64, size)?;
    let system_page = SystemPage(&page[..]);
    let spaces = system_page.rollback_segments().flatten().map(|header| header.space);
    Ok(spaces.filter(|space| *space != SpaceId::SYSTEM).min().unwrap_or(SpaceId(1)))
}
