//! Finding the undo tablespaces, which neither the log nor the dictionary names.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use recover_format::page::{SpaceHeader, SystemPage};
use recover_format::{PageNumber, PageSize, SpaceId};
use recover_storage::{Context, Storage};
use recover_tablespace::{Result, SourceFile, is_first_page};

/// What `innodb_undo_tablespaces` allows.
const NUMBERS: RangeInclusive<u32> = 1..=127;
const DIGITS: usize = 3;

struct UndoFile {
    /// 1 for `undo001`.
    number: u32,
    file: SourceFile,
}

/// The files `undo001`, `undo002`, … in `folder`, with their ids. `system` is the first file of the system
/// tablespace.
pub(crate) fn find_undo_files(
    storage: &Storage,
    folder: &Path,
    system: &SourceFile,
    page_size: PageSize,
) -> Result<Vec<(SpaceId, PathBuf)>> {
    let mut files = Vec::new();
    for (number, path) in list(folder)? {
        files.push(UndoFile { number, file: SourceFile::new(storage, &path)? });
    }
    let first = first_id(&files, system, page_size)?;
    let with_id =
        |undo: &UndoFile| (SpaceId(first.0.saturating_add(undo.number - 1)), undo.file.path().to_owned());
    Ok(files.iter().map(with_id).collect())
}

fn list(folder: &Path) -> Result<Vec<(u32, PathBuf)>> {
    let mut files = Vec::new();
    for entry in std::fs::read_dir(folder).context("list", folder)? {
        let path = entry.context("list", folder)?.path();
        if let Some(digits) = path.file_name().and_then(|name| name.to_str()?.strip_prefix("undo"))
            && digits.len() == DIGITS
            && let Ok(number) = digits.parse()
            && NUMBERS.contains(&number)
            && path.is_file()
        {
            files.push((number, path));
        }
    }
    files.sort();
    Ok(files)
}

/// The id of the tablespace that `undo001` is. The ids are consecutive, but need not start at 1, and
/// any one file may be in the middle of its truncation.
fn first_id(files: &[UndoFile], system: &SourceFile, page_size: PageSize) -> Result<SpaceId> {
    for UndoFile { number, file } in files {
        let page = file.read_page(PageNumber(0), page_size)?;
        let id = SpaceHeader(&page).space();
        if is_first_page(&page) && id.0 >= *number {
            return Ok(SpaceId(id.0 - (number - 1)));
        }
    }
    let page = system.read_page(SystemPage::ID.number, page_size)?;
    let system_page = SystemPage(&page[..]);
    let spaces = system_page.rollback_segments().flatten().map(|header| header.space);
    Ok(spaces.filter(|space| *space != SpaceId::SYSTEM).min().unwrap_or(SpaceId(1)))
}
